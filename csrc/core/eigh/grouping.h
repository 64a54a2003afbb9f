// The default rule for which eigenvalues of coefficient 0 are tied: a tie may cost no more than
// rounding. torch_utp/_linalg/eigh/ties.py gives the reasons, and the same rule in torch.
//
// - A run of eigenvalues is a tie if rounding explains its width, and it is far from the others.
//   Its members become equal, which is how the derivatives know of it. With one coefficient, a
//   small tie whose members can be told apart keeps its values.
// - With three coefficients or more, a wider run is solved as a tie on trial. If its eigenvectors
//   then no longer satisfy their equations, the item is solved again without that run.
#pragma once

#include "runs.h"
#include "ties.h"

namespace utp::UTP_TARGET {

enum class Found { kNothing, kTies, kTrial };

template <class Team, class S>
struct Grouping {
  using T = Part<S>;
  using Limits = Thresholds<T>;

  int D;
  Relaxed<Team, S> whole;
  View<S> A;            // the input: coefficient 0 always, and the others during a trial
  View<S> V0;           // what `decompose` found, for solving again
  T *rounding, *error;  // for `Runs`
  T* allowed;           // per eigenvalue: the residual that a trial may leave
  T *tight, *wide;      // the labels without and with the runs on trial
  T* sizes;             // per coefficient of the input: its largest magnitude

  UTP_FN Grouping(int D, Relaxed<Team, S> whole, View<S> A, Arena<Team, S>& arena)
      : D(D),
        whole(whole),
        A(A),
        V0(arena.matrix(D > 2 ? whole.n : 0, whole.n)),
        rounding(arena.real_vector(whole.n)),
        error(arena.real_vector(whole.n)),
        allowed(arena.real_vector(whole.n)),
        tight(arena.real_vector(whole.n)),
        wide(arena.real_vector(whole.n)),
        sizes(arena.real_vector(D)) {}

  // A quick look at the runs of near eigenvalues in `whole.labels`, which most spectra that merely
  // decay fail. An isolated run ends in a gap far smaller than the next, unless it is all there is.
  UTP_FN bool may_tie(const Team& team) const {
    const int n = whole.n;
    const T *const near = whole.labels, zero = all<T>(0);
    const auto gap = [&](int j) { return runs().gap(j); };
    Mask<T> found = near[n - 1] == zero;
    for (int j = 1; j < n; ++j) {
      const T beside = larger(j > 1 ? gap(j - 1) : zero, j + 1 < n ? gap(j + 1) : zero);
      found = found || (near[j] == near[j - 1] && gap(j) * T(runs().isolation()) <= beside);
    }
    team.sync();
    if (!any(found)) team.each(n, [&](int j) { whole.labels[j] = all<T>(j); });
    return any(found);
  }

  // Narrows those runs to the ties, and the runs on trial.
  UTP_FN Found refine(const Team& team, const T* input_sizes) const {
    const int n = whole.n;
    T* const near = whole.labels;
    team.each(D, [&](int d) { sizes[d] = input_sizes[d]; });
    measure(team);
    const Range ties = team.solo([&] {
      runs().find_ties(tight, [&](int j) { return near[j] == near[j - 1]; });
      equalize();
      return Range{0, runs().has_ties(tight)};
    });
    const bool trial = D > 2 && widen(team);
    team.each(n, [&](int j) { near[j] = trial ? wide[j] : tight[j]; });
    if (!trial) return ties.end ? Found::kTies : Found::kNothing;
    copy(team, n, n, whole.B, V0);
    for (int d = 1; d < D; ++d) copy(team, n, n, whole.B[d], A[d]);
    return Found::kTrial;
  }

  // Judges the finished solution. If a run on trial has failed, restores the problem without it.
  UTP_RARE bool must_repeat(const Team& team, const T* determined) const {
    const int n = whole.n;
    const T size = norm(), shrink = inverse_power(scale_of(size));
    T* const failed = whole.scratch;
    residual(team, 0);
    team.each(n, [&](int j) { failed[j] = length(H(), j, shrink) - allowed[j]; });
    residual(team, 1);
    team.each(n, [&](int j) {
      // A trial accepts errors of the gap's size in the eigenvalue, which lie along its vector.
      S along = all<S>(0);
      T moves = all<T>(0), off = moves;
      for (int i = 0; i < n; ++i) along = madd(H()(i, j), conjugate(whole.B(i, j)), along);
      for (int i = 0; i < n; ++i) {
        off = grow(off, madd(-along, whole.B(i, j), H()(i, j)));
        moves = grow(moves, whole.B[1](i, j));
      }
      const T bound = madd(size, moves, sizes[1]) * T(Limits::gap_rtol(n));
      failed[j] = select(determined[j] > all<T>(1) && off > bound, all<T>(1), failed[j]);
      // A run that never splits may have been averaged, without a turn that the residual would
      // show. In a graded series its gaps are small only beside the norm, not on their own scale.
      if (j + 1 == n) return;
      const T near = rounding[j] * T(Limits::kTrialRoundings * Limits::kNearRtol / Format<T>::kEps);
      const Mask<T> stays = determined[j] == all<T>(0) && wide[j + 1] == wide[j];
      failed[j] = select(stays && runs().gap(j + 1) > near, all<T>(1), failed[j]);
    });
    const Range repeat = team.solo([&] {
      Range found = {0, 0};
      for (int j = 0; j < n; ++j) {
        Mask<T> lost = nowhere<T>();
        each_member(wide, j,
                    [&](int i, Mask<T> in) { lost = lost || (in && failed[i] > all<T>(0)); });
        whole.labels[j] = select(lost, tight[j], wide[j]);
        found.end |= any(whole.labels[j] > wide[j]);
      }
      return found;
    });
    if (!repeat.end) return false;
    copy(team, n, n, V0, whole.B);
    for (int d = 1; d < D; ++d) copy(team, n, n, A[d], whole.B[d]);
    return true;
  }

 private:
  UTP_FN Runs<T> runs() const { return {D, whole.n, whole.w.data, rounding, error, whole.scratch}; }

  UTP_FN View<S> H() const { return paired<S>(whole.H); }

  UTP_FN T norm() const {
    return larger(magnitude(whole.w(0, 0)), magnitude(whole.w(0, whole.n - 1)));
  }

  // The sum of the squares in column j of `shrink` times X.
  UTP_FN T squares(View<S> X, int j, T shrink) const {
    T sum = all<T>(0);
    for (int i = 0; i < whole.n; ++i) sum = add_squared(sum, X(i, j) * shrink);
    return sum;
  }

  UTP_FN T length(View<S> X, int j, T shrink) const {
    return root(squares(X, j, shrink)) * inverse_power(shrink);
  }

  // H = coefficient d of A V − V diag(w).
  UTP_FN void residual(const Team& team, int d) const {
    const int n = whole.n;
    assign(team, H(), {n, n, n, A, whole.B[d], kFull, d + 1});
    team.each(n, n, [&](int i, int j) {
      for (int k = 0; k <= d; ++k)
        H()(i, j) = madd(-whole.B[k](i, j), whole.w[d - k](0, j), H()(i, j));
    });
  }

  UTP_FN void measure(const Team& team) const {
    const int n = whole.n;
    const View<S> V = whole.B;
    const T shrink = inverse_power(scale_of(norm()));
    T* const rows = whole.scratch;
    residual(team, 0);
    team.each(n, [&](int i) { rows[i] = squares(A, i, shrink); });
    team.each(n, [&](int j) {
      T sum = all<T>(0);
      S along = all<S>(0);
      for (int i = 0; i < n; ++i) {
        sum = madd(squared(V(i, j)), rows[i], sum);
        along = madd(conjugate(V(i, j)), H()(i, j), along);
      }
      const T size = larger(root(sum) * inverse_power(shrink), magnitude(whole.w(0, j)));
      rounding[j] = size * T(Format<T>::kEps);
      error[j] = magnitude(along);
      if (D > 2) allowed[j] = madd(rounding[j], T(Limits::kTrialRoundings), length(H(), j, shrink));
    });
  }

  // Adds the runs that the direction A[1] would hardly turn. Returns whether there are any.
  UTP_FN bool widen(const Team& team) const {
    const int n = whole.n;
    const T* const near = whole.labels;
    T* const coupling = whole.scratch;
    assign(team, H(), {n, n, n, whole.B[1], whole.B});
    team.each(n - 1, [&](int j) {
      S sum = all<S>(0);
      for (int i = 0; i < n; ++i) sum = madd(conjugate(whole.B(i, j)), H()(i, j + 1), sum);
      coupling[j + 1] = magnitude(sum) * inverse_power(scale_of(sizes[1]));
    });
    const Range trial = team.solo([&] {
      const auto is_near = [&](int j) { return near[j] == near[j - 1]; };
      return Range{0, runs().find_trials(wide, tight, coupling, is_near)};
    });
    return trial.end;
  }

  // The rest are for one member of the team.

  // Calls f(i, lanes) in ascending order, for the lanes in which i is in the run of j.
  template <class F>
  UTP_FN void each_member(const T* labels, int j, F f) const {
    int i = j;
    while (i > 0 && any(labels[i - 1] == labels[j])) --i;
    for (; i < whole.n && any(labels[i] == labels[j]); ++i) f(i, labels[i] == labels[j]);
  }

  // Gives the members of each tie their mean, unless they are to stay apart.
  UTP_FN void equalize() const {
    const int n = whole.n;
    T *const w = whole.w.data, *const mean = whole.scratch;
    T first = all<T>(0), sum = first;
    for (int j = 0; j < n; ++j) {
      const Mask<T> starts = tight[j] == all<T>(j);
      first = select(starts, w[j], first);
      sum = select(starts, all<T>(0), sum + (w[j] - first));
      const T count = all<T>(j + 1) - tight[j], own = magnitude(first) * T(Format<T>::kEps);
      mean[j] = select(starts, w[j], first + sum / count);
      if (D > 1) continue;
      const T resolved = Runs<T>::width(count, own, all<T>(0)) * T(Limits::kResolvedWidths);
      mean[j] = select(w[j] - first > resolved, all<T>(NAN), mean[j]);
    }
    for (int j = n - 1; j >= 0; --j) {
      if (j + 1 < n) mean[j] = select(tight[j] == tight[j + 1], mean[j + 1], mean[j]);
      w[j] = select(is_finite(magnitude(mean[j])), mean[j], w[j]);
    }
  }
};

}  // namespace utp::UTP_TARGET
