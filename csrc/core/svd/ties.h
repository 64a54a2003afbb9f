// The second pass of the SVD and its pullback, for a team whose scalars are numbers.
//
// With one coefficient it takes every finite item, for ties then only drop terms of the pullback.
// Of longer series it takes those whose values turn out to be apart, and leaves the others marked.
// The rule is that of torch_utp/_linalg/svd/blocked.py.
#pragma once

#include "../eigh/blocks.h"
#include "../eigh/runs.h"
#include "forward.h"
#include "pullback.h"
#include "vanishing.h"

namespace utp::UTP_TARGET {

// Finds the runs of tied singular values. Place n − j of its vectors is for value j, and place 0 is
// for a zero with which values may be tied.
template <class Team, class S>
struct SingularRuns {
  using T = Part<S>;
  using Limits = Thresholds<T>;
  static constexpr int kZero = -1;  // the label of the values that vanish

  int D, m, n;
  T *labels, *lines, *w, *rounding, *error, *tight, *wide, *scratch;

  UTP_FN SingularRuns(Shape shape, Arena<Team, S>& arena)
      : D(shape.D),
        m(shape.M),
        n(shape.N),
        labels(arena.real_vector(n)),
        lines(arena.real_vector(m + n)),
        w(arena.real_vector(n + 1)),
        rounding(arena.real_vector(n + 1)),
        error(arena.real_vector(n + 1)),
        tight(arena.real_vector(n + 1)),
        wide(arena.real_vector(n + 1)),
        scratch(arena.real_vector(n + 1)) {}

  // Fills `labels`, and returns whether a value is tied with another, or with zero.
  UTP_FN bool find(const Team& team, View<S> A, View<S> U, const T* s, View<S> V,
                   double rtol) const {
    measure(team, A, U, s, V);
    const Range found = team.solo([&] {
      const Runs<T> all_runs = runs(0);
      if (rtol >= 0) {
        const auto within = [&](int j) { return all_runs.gap(j) <= w[n] * T(rtol); };
        const bool vanishes = w[1] <= 8 * Limits::rank_rtol(m) * w[n] || (n > 1 && within(2));
        all_runs.link(tight, [&](int j) { return within(j) && (j > 1 || vanishes); });
      } else {
        // A tie need not stand apart from zero.
        all_runs.find_ties(wide, [&](int j) { return is_near(j); });
        runs(1).find_ties(labels, [&](int j) { return is_near(j + 1); });
        all_runs.link(tight, [&](int j) {
          return wide[j] == wide[j - 1] || (j > 1 && labels[j - 1] == labels[j - 2]);
        });
      }
      // The vectors of a single zero of a real square matrix are smooth.
      const bool smooth = m == n && !kIsComplex<S> && (n == 1 || tight[2] != 0);
      for (int j = 0; j < n; ++j) labels[j] = tight[n - j] == 0 && !smooth ? kZero : tight[n - j];
      return Range{0, all_runs.has_ties(tight)};
    });
    return found.end;
  }

  // After `find`: whether the default rule would try a wider run as a tie. C is A[1] V.
  UTP_FN bool has_trial(const Team& team, View<S> U, View<S> C) const {
    const T shrink = inverse_power(scale_of(largest(team, 1, m, n, C, scratch))) / 2;
    team.each(n - 1, [&](int j) {
      const auto entry = [&](int row, int column) {
        return Jacobi<Team, S>::dot(m, U.block(0, row), C.block(0, column));
      };
      scratch[n - j] = magnitude(entry(j, j + 1) + conjugate(entry(j + 1, j))) * shrink;
    });
    const auto near = [&](int j) { return j > 1 && is_near(j); };
    return team.solo([&] { return Range{0, runs(0).find_trials(wide, tight, scratch, near)}; }).end;
  }

  // After `find`: whether a pullback cannot be trusted, by the rule of `_checked` in
  // torch_utp/_linalg/svd/rules.py. `left` and `right` say whether it passes U and V.
  UTP_FN bool is_doubtful(const Team& team, double rtol, bool left, bool right,
                          View<T> s_bar) const {
    const Range found = team.solo([&] {
      bool doubtful = false;
      for (int j = 1; j <= n; ++j) {
        const T noise = Runs<T>::width(2, larger(rounding[j], rounding[j - 1]), 0);
        const bool near = w[j] - w[j - 1] <= (rtol >= 0 ? w[n] * T(rtol) : noise);
        const bool linked =
            j > 1 ? near || labels[n - j] == labels[n - j + 1]
                  : labels[n - 1] == kZero || (near && rtol < 0 && (m > n || kIsComplex<S>));
        doubtful |= linked && (left || (right && j > 1) || weighs_unlike(s_bar, j));
      }
      return Range{0, doubtful};
    });
    return found.end;
  }

 private:
  // Whether the cotangent differs at places j and j − 1 by more than a smooth function explains.
  UTP_FN bool weighs_unlike(View<T> s_bar, int j) const {
    const T slope = w[j] > 0 ? smaller(4 * (w[j] - w[j - 1]) / w[j], T(0.5)) : 0;
    for (int d = 0; d < D; ++d) {
      const T own = s_bar[d](0, n - j), before = j > 1 ? s_bar[d](0, n - j + 1) : 0;
      T size = 0;
      for (int k = 0; k < n; ++k) size = larger(magnitude(s_bar[d](0, k)), size);
      const T explained = slope * larger(magnitude(own), magnitude(before));
      if (magnitude(own - before) > madd(root(Format<T>::kEps), size, explained)) return true;
    }
    return false;
  }

  UTP_FN Runs<T> runs(int from) const {
    return {D, n + 1 - from, w + from, rounding + from, error + from, scratch};
  }

  UTP_FN bool is_near(int j) const { return w[j] - w[j - 1] <= w[n] * Limits::kNearRtol; }

  // A value moves with the rows of A that its left vector meets, or with the columns, if less.
  UTP_FN void measure(const Team& team, View<S> A, View<S> U, const T* s, View<S> V) const {
    const T scale = scale_of(s[0]), shrink = inverse_power(scale);
    team.each(m + n, [&](int line) {
      lines[line] = 0;
      for (int k = 0; k < (line < m ? n : m); ++k)
        lines[line] = add_squared(lines[line], (line < m ? A(line, k) : A(k, line - m)) * shrink);
    });
    team.each(n, [&](int j) {
      T left = 0, right = 0;
      S along = all<S>(0);
      for (int i = 0; i < m; ++i) {
        S residual = U(i, j) * -s[j];
        for (int k = 0; k < n; ++k) residual = madd(A(i, k), V(k, j), residual);
        along = madd(conjugate(U(i, j)), residual, along);
        left = madd(squared(U(i, j)), lines[i], left);
      }
      for (int i = 0; i < n; ++i) right = madd(squared(V(i, j)), lines[m + i], right);
      w[n - j] = s[j], error[n - j] = magnitude(along);
      rounding[n - j] = larger(root(smaller(left, right)) * scale, s[j]) * Format<T>::kEps;
      if (j == 0) w[0] = error[0] = rounding[0] = 0;
    });
  }
};

// The first pass for a job that asks for labels, in `determined`.
template <class Team, class S>
struct LabelledSvd : Svd<Team, S> {
  using Svd<Team, S>::Svd;

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    Svd<Team, S>::run(team, io, job);
    if (!job.determined) return;
    team.each(this->n, [&](int j) { this->s(0, j) = j; });
    io.store_determined(this->n, this->s.data);
  }
};

// For Use::kSeries and Use::kFactors.
template <class Team, class S>
struct TiedSvd {
  Svd<Team, S> svd;
  SingularRuns<Team, S> runs;

  UTP_FN TiedSvd(Shape shape, Workspace<Team, S>& space)
      : svd(shape, space), runs(shape, space.rare) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    io.load(svd.kA, 0, svd.m, svd.n, svd.C);
    const ScaledJacobi<Team, S> jacobi = {svd.jacobi()};
    const bool failed = jacobi.decompose(team, svd.C) && jacobi.mend(team, svd.C);
    if (svd.pins(job)) svd.pin_signs(team);
    const bool tied = runs.find(team, svd.C, svd.U, svd.s.data, svd.Y, job.rtol);
    bool hard = svd.expand(team, io, job, failed || (tied && svd.D > 1));
    if (!hard && svd.D > 2 && job.rtol < 0) hard = runs.has_trial(team, svd.U, svd.C[1]);
    if (job.determined) io.store_determined(svd.n, runs.labels);
    io.store_info(flag<Part<S>>(hard, kHard));
  }
};

// This finds the ties again, as the forward pass did. torch_utp/_linalg/svd/rules.py has its terms.
// An item whose gradient deserves a warning gets kTied.
template <class Team, class S>
struct TiedSvdPullback {
  using T = Part<S>;

  SvdPullback<Team, S> pullback;
  SingularRuns<Team, S> runs;

  UTP_FN TiedSvdPullback(Shape shape, Workspace<Team, S>& space)
      : pullback(shape, space), runs(shape, space.rare) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    const SvdPullback<Team, S>& p = pullback;
    const bool turns = p.has_turns(job);
    p.load(team, io, job, turns);
    io.load(p.kA, 0, p.m, p.n, p.A);
    const bool tied = runs.find(team, p.A, p.U, p.s.data, p.V, job.rtol);
    const bool left = job.operands[p.kUBar].data, right = job.operands[p.kVBar].data;
    const bool doubtful = runs.is_doubtful(team, job.rtol, left, right, p.s_bar);
    if (turns) {
      p.frame.prepare(team);
      if (tied) drop_terms(team, job.rtol < 0);
      p.solve(team);
    }
    p.store(team, io, turns);
    io.store_info(flag(tied && p.D > 1, kHard, flag<T>(doubtful, kTied)));
  }

 private:
  // Nothing is divided by a vanishing value, or by a gap inside a tie. By default, a small tie
  // whose members can be told apart keeps its gaps, unless their numerators are `only_noise`.
  UTP_FN void drop_terms(const Team& team, bool by_default) const {
    using Limits = Thresholds<T>;
    const SvdPullback<Team, S>& p = pullback;
    const T *const labels = runs.labels, *const s = p.s.data;
    T* const spans = runs.scratch;
    const int m = p.m, n = p.n;
    team.each(n, [&](int j) {
      spans[j] = 0;
      for (int i = 0; i < n; ++i)
        if (labels[i] == labels[j]) spans[j] = larger(magnitude(s[i] - s[j]), spans[j]);
    });
    const T least = Limits::kResolvedWidths * Limits::gap_rtol(2);
    const auto is_resolved = [&](int i, int j) {
      return by_default && labels[i] == labels[j] && labels[j] != runs.kZero && s[i] != s[j] &&
             (spans[i] > least * s[i] || spans[j] > least * s[j]);
    };
    assign(team, p.G, {n, m, n, p.U.transposed(), p.X, kAdjoint});
    add(team, p.G, p.G, {n, n, n, p.V.transposed(), p.Y, kAdjoint});
    const bool noise = only_noise(team, n, p.G, parts(p.rows), is_resolved);
    team.each(n, n, [&](int i, int j) {
      const bool drops = labels[j] == runs.kZero || (i < j && (noise || !is_resolved(i, j)));
      if (labels[i] == labels[j] && drops) p.frame.H(i, j) = 0;
    });
  }
};

}  // namespace utp::UTP_TARGET
