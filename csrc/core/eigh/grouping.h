// The default rule for which eigenvalues of coefficient 0 are tied: a tie may cost no more than
// rounding. torch_utp/_linalg/eigh/ties.py gives the reasons, and the same rule in torch.
//
// - A run of eigenvalues is a tie if rounding explains its width, and it is far from the others.
//   Its members become equal, which is how the derivatives know of it. With one coefficient, a
//   small tie whose members can be told apart keeps its values.
// - With three coefficients or more, a wider run is solved as a tie on trial. If its eigenvectors
//   then no longer satisfy their equations, the item is solved again without that run.
#pragma once

#include "ties.h"

namespace utp::UTP_TARGET {

enum class Found { kNothing, kTies, kTrial };

template <class Team, class T>
struct Grouping {
  using Limits = Thresholds<T>;

  int D;
  Relaxed<Team, T> whole;
  View<T> A;        // the input: coefficient 0 always, and the others during a trial
  View<T> V0;       // what `decompose` found, for solving again
  T* rounding;      // per eigenvalue: its change when the entries of A[0] are rounded
  T* error;         // per eigenvalue: its distance from the Rayleigh quotient
  T* allowed;       // per eigenvalue: the residual that a trial may leave
  T *tight, *wide;  // the labels without and with the runs on trial
  T* sizes;         // per coefficient of the input: its largest magnitude

  UTP_FN Grouping(int D, Relaxed<Team, T> whole, View<T> A, Arena<Team, T>& arena)
      : D(D),
        whole(whole),
        A(A),
        V0(arena.matrix(D > 2 ? whole.n : 0, whole.n)),
        rounding(arena.vector(whole.n)),
        error(arena.vector(whole.n)),
        allowed(arena.vector(whole.n)),
        tight(arena.vector(whole.n)),
        wide(arena.vector(whole.n)),
        sizes(arena.vector(D)) {}

  // A quick look at the runs of near eigenvalues in `whole.labels`, which most spectra that merely
  // decay fail. An isolated run ends in a gap far smaller than the next, unless it is all there is.
  UTP_FN bool may_tie(const Team& team) const {
    const int n = whole.n;
    const T *const near = whole.labels, zero = all<T>(0);
    Mask<T> found = near[n - 1] == zero;
    for (int j = 1; j < n; ++j) {
      const T beside = larger(j > 1 ? gap(j - 1) : zero, j + 1 < n ? gap(j + 1) : zero);
      found = found || (near[j] == near[j - 1] && gap(j) * T(isolation()) <= beside);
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
      link(tight, [&](int j) { return near[j] == near[j - 1] && gap(j) <= noise(j); });
      prune(tight, true, [&](int j) { return near[j] == near[j - 1] && gap(j) == all<T>(0); });
      equalize();
      return Range{0, has_ties(tight)};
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
    team.each(n, [&](int j) { failed[j] = length(whole.H, j, shrink) - allowed[j]; });
    residual(team, 1);
    team.each(n, [&](int j) {
      // A trial accepts errors of the gap's size in the eigenvalue, which lie along its vector.
      T along = all<T>(0), moves = along, off = along;
      for (int i = 0; i < n; ++i) along = madd(whole.H(i, j), whole.B(i, j), along);
      for (int i = 0; i < n; ++i) {
        off = grow(off, madd(-along, whole.B(i, j), whole.H(i, j)));
        moves = grow(moves, whole.B[1](i, j));
      }
      const T bound = madd(size, moves, sizes[1]) * T(Limits::gap_rtol(n));
      failed[j] = select(determined[j] > all<T>(1) && off > bound, all<T>(1), failed[j]);
      // A run that never splits may have been averaged, without a turn that the residual would
      // show. In a graded series its gaps are small only beside the norm, not on their own scale.
      if (j + 1 == n) return;
      const T near = rounding[j] * T(Limits::kTrialRoundings * Limits::kNearRtol / Format<T>::kEps);
      const Mask<T> stays = determined[j] == all<T>(0) && wide[j + 1] == wide[j];
      failed[j] = select(stays && gap(j + 1) > near, all<T>(1), failed[j]);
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
  UTP_FN Real<T> isolation() const {
    return D == 1 ? Limits::kIsolation : Limits::kSeriesIsolation;
  }

  UTP_FN T gap(int j) const { return whole.w(0, j) - whole.w(0, j - 1); }

  UTP_FN T norm() const {
    return larger(magnitude(whole.w(0, 0)), magnitude(whole.w(0, whole.n - 1)));
  }

  // The width that rounding gives a tie of m eigenvalues.
  UTP_FN static T width(T m, T rounding, T error) {
    return madd(madd(root(m), all<T>(2), T(Limits::kTieRoundings)), rounding, error + error);
  }

  UTP_FN T noise(int j) const {
    return width(all<T>(2), larger(rounding[j], rounding[j - 1]), larger(error[j], error[j - 1]));
  }

  // The sum of the squares in column j of `shrink` times X.
  UTP_FN T squares(View<T> X, int j, T shrink) const {
    T sum = all<T>(0);
    for (int i = 0; i < whole.n; ++i) sum = madd(X(i, j) * shrink, X(i, j) * shrink, sum);
    return sum;
  }

  UTP_FN T length(View<T> X, int j, T shrink) const {
    return root(squares(X, j, shrink)) * inverse_power(shrink);
  }

  // H = coefficient d of A V − V diag(w).
  UTP_FN void residual(const Team& team, int d) const {
    const int n = whole.n;
    assign(team, whole.H, {n, n, n, A, whole.B[d], kFull, d + 1});
    team.each(n, n, [&](int i, int j) {
      for (int k = 0; k <= d; ++k)
        whole.H(i, j) = madd(-whole.B[k](i, j), whole.w[d - k](0, j), whole.H(i, j));
    });
  }

  UTP_FN void measure(const Team& team) const {
    const int n = whole.n;
    const View<T> V = whole.B;
    const T shrink = inverse_power(scale_of(norm()));
    T* const rows = whole.scratch;
    residual(team, 0);
    team.each(n, [&](int i) { rows[i] = squares(A, i, shrink); });
    team.each(n, [&](int j) {
      T sum = all<T>(0), along = sum;
      for (int i = 0; i < n; ++i) {
        sum = madd(V(i, j) * V(i, j), rows[i], sum);
        along = madd(V(i, j), whole.H(i, j), along);
      }
      const T size = larger(root(sum) * inverse_power(shrink), magnitude(whole.w(0, j)));
      rounding[j] = size * T(Format<T>::kEps);
      error[j] = magnitude(along);
      if (D > 2)
        allowed[j] = madd(rounding[j], T(Limits::kTrialRoundings), length(whole.H, j, shrink));
    });
  }

  // Adds the runs that the direction A[1] would hardly turn. Returns whether there are any.
  UTP_FN bool widen(const Team& team) const {
    const int n = whole.n;
    const T* const near = whole.labels;
    T* const coupling = whole.scratch;
    assign(team, whole.H, {n, n, n, whole.B[1], whole.B});
    team.each(n - 1, [&](int j) {
      T sum = all<T>(0);
      for (int i = 0; i < n; ++i) sum = madd(whole.B(i, j), whole.H(i, j + 1), sum);
      coupling[j + 1] = magnitude(sum) * inverse_power(scale_of(sizes[1]));
    });
    const Range trial = team.solo([&] {
      const auto tied = [&](int j) { return tight[j] == tight[j - 1]; };
      link(wide, [&](int j) {
        return tied(j) || (near[j] == near[j - 1] && coupling[j] * gap(j) <= noise(j));
      });
      prune(wide, false, tied);
      Range found = {0, 0};
      for (int j = 1; j < n; ++j) found.end |= any(wide[j] < tight[j]);
      return found;
    });
    return trial.end;
  }

  // The rest are for one member of the team.

  // Labels the runs in which linked(j) joins j to j − 1.
  template <class F>
  UTP_FN void link(T* labels, F linked) const {
    labels[0] = all<T>(0);
    for (int j = 1; j < whole.n; ++j) labels[j] = select(linked(j), labels[j - 1], all<T>(j));
  }

  UTP_FN bool has_ties(const T* labels) const {
    bool found = false;
    for (int j = 1; j < whole.n; ++j) found |= any(labels[j] < all<T>(j));
    return found;
  }

  // Calls f(i, lanes) in ascending order, for the lanes in which i is in the run of j.
  template <class F>
  UTP_FN void each_member(const T* labels, int j, F f) const {
    int i = j;
    while (i > 0 && any(labels[i - 1] == labels[j])) --i;
    for (; i < whole.n && any(labels[i] == labels[j]); ++i) f(i, labels[i] == labels[j]);
  }

  // Breaks up the runs that are not `isolation` times their width from their neighbours or, with
  // `narrow`, are wider than rounding. The links that `stays` names are left.
  template <class F>
  UTP_FN void prune(T* labels, bool narrow, F stays) const {
    const int n = whole.n;
    const T zero = all<T>(0), far = all<T>(INFINITY);
    T* const keeps = whole.scratch;
    T first = zero, before = far, most_rounding = zero, most_error = zero;
    // The verdict that counts is that of a run's last member.
    for (int j = 0; j < n; ++j) {
      const Mask<T> starts = labels[j] == all<T>(j);
      first = select(starts, whole.w(0, j), first);
      before = select(starts, j > 0 ? gap(j) : far, before);
      most_rounding = larger(select(starts, zero, most_rounding), rounding[j]);
      most_error = larger(select(starts, zero, most_error), error[j]);
      const T span = whole.w(0, j) - first, count = all<T>(j + 1) - labels[j];
      Mask<T> good = span * T(isolation()) <= smaller(before, j + 1 < n ? gap(j + 1) : far);
      if (narrow) good = good && span <= width(count, most_rounding, most_error);
      keeps[j] = select(good, all<T>(1), zero);
    }
    for (int j = n - 2; j >= 0; --j)
      keeps[j] = select(labels[j] == labels[j + 1], keeps[j + 1], keeps[j]);
    link(labels, [&](int j) { return (labels[j] < all<T>(j) && keeps[j] > zero) || stays(j); });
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
      const T resolved = width(count, own, all<T>(0)) * T(Limits::kResolvedWidths);
      mean[j] = select(w[j] - first > resolved, all<T>(NAN), mean[j]);
    }
    for (int j = n - 1; j >= 0; --j) {
      if (j + 1 < n) mean[j] = select(tight[j] == tight[j + 1], mean[j + 1], mean[j]);
      w[j] = select(is_finite(magnitude(mean[j])), mean[j], w[j]);
    }
  }
};

}  // namespace utp::UTP_TARGET
