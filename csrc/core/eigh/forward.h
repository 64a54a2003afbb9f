// The eigendecomposition of a Hermitian series, with its ties. V may be left out.
#pragma once

#include "grouping.h"
#include "phases.h"

namespace utp::UTP_TARGET {

// Such a team only marks the items with ties, as kTied, and its backend does them again.
// If it `is_prepared`, the results already hold coefficient 0, or NaN where that has failed.
template <class Team>
constexpr bool kLeavesTies = false;

template <class Team, class S>
struct Eigh {
  using T = Part<S>;
  enum { kA, kW, kV };

  int D, n;
  View<S> rows;
  T *determined, *sizes;
  Relaxed<Team, S> problem;
  View<S> input;        // a copy, for `Grouping`
  Arena<Team, S> rare;  // for `TieSolver`

  UTP_FN Eigh(Shape shape, Workspace<Team, S>& space)
      : D(shape.D),
        n(shape.N),
        rows(space.fast.matrix(scratch_rows(n), n)),
        determined(space.fast.real_vector(n)),
        sizes(space.fast.real_vector(D)),
        problem{n,
                space.fast.series(D, n, n),
                space.fast.series(D, n, n),
                parts(space.fast.matrix(shares() ? 0 : n, n)),
                space.fast.real_series(D, 1, n),
                space.rare.series(D, n, n),
                space.fast.real_vector(n),
                space.fast.real_vector(n)},
        input(space.rare.series(D > 2 ? D : 1, n, n)),
        rare(space.rare) {
    if (shares()) problem.H = parts(problem.U[D - 1]);
    TieSolver(*this, space.rare);
  }

  // Without ties, the last use of H is the product, entry by entry, that gives the last U.
  UTP_FN bool shares() const { return kIsCramped<Team> && kLeavesTies<Team> && D > 1; }

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    const View<S> V = problem.B;
    const View<T> w = problem.w;
    const T zero = all<T>(0);
    const bool wants_vectors = job.operands[kV].data != nullptr;

    T size = zero, skew = zero;
    Mask<T> unsymmetric = nowhere<T>();
    for (int d = 0; d < D; ++d) {
      io.load(kA, d, n, n, V[d]);
      const T own = symmetrize(team, n, V[d], Read(job.option), parts(rows), skew);
      team.each(1, [&](int) { sizes[d] = own; });
      size = larger(own, size);
      unsymmetric = unsymmetric || skew > size * T(Thresholds<T>::kAsymmetry);
    }
    const Mask<T> bad = !is_finite(size);

    const bool vectors = wants_vectors || D > 1, by_default = job.rtol < 0;
    const double rtol = by_default ? Thresholds<T>::kNearRtol : job.rtol;
    if (by_default && !kLeavesTies<Team>) copy(team, n, n, V, input);
    bool prepared = false;
    if constexpr (kLeavesTies<Team>)
      if ((prepared = team.is_prepared())) io.load(kW, 0, 1, n, w), io.load(kV, 0, n, n, V);
    Mask<T> failed = prepared ? nowhere<T>() : factor(team, vectors);
    const T threshold = select(bad, all<T>(-1), first_threshold(n, w.data, rtol));
    bool tied = label_blocks(team, n, w.data, threshold, problem.labels), left = false;
    if constexpr (kLeavesTies<Team>) {
      Arena<Team, S> arena = rare;
      left = tied && (!by_default || TieSolver(*this, arena).grouping.may_tie(team));
      left = left || (prepared && !(w(0, 0) == w(0, 0)));
      if (vectors) lift(team, bad, false, wants_vectors);
    } else {
      bool trial = false;
      if (tied && by_default) {
        const auto found = spare(*this).group(team, vectors);
        tied = found != Found::kNothing, trial = found == Found::kTrial;
      }
      if (vectors) lift(team, bad, tied, wants_vectors);
      if (tied && D > 1) {
        failed = spare(*this).split(team, bad, rtol, trial) || failed;
        if constexpr (!kIsComplex<S>) pin_signs(team, D, n, V);
      }
    }
    if constexpr (kIsComplex<S>)
      if (wants_vectors) pin_phases(team, D, n, V, Arena<Team, S>(rare).series(D, 2, n));

    Mask<T> overflow = check_overflow(team, D, 1, n, w, problem.scratch);
    if (wants_vectors) overflow = check_overflow(team, D, n, n, V, problem.scratch) || overflow;
    const Mask<T> lost = bad || failed;
    if (any(lost)) team.each(n, [&](int j) { determined[j] = select(lost, zero, determined[j]); });
    spoil(team, lost, D, 1, n, w);
    spoil(team, lost, D, n, n, V);
    for (int d = 0; d < D; ++d) {
      io.store(kW, d, 1, n, w[d]);
      if (wants_vectors) io.store(kV, d, n, n, V[d]);
    }
    if (job.determined) io.store_determined(n, determined);
    T status = flag(failed, kNotConverged, flag<T>(overflow, kNotFinite));
    if (left) status = all<T>(int(kTied));
    io.store_info(flag(bad, kNotFinite, status + flag<T>(unsymmetric, kUnsymmetric)));
  }

  UTP_INLINE Mask<T> factor(const Team& team, bool vectors) const {
    return decompose(team, n, problem.B, sizes[0], problem.w.data, vectors, paired<S>(problem.H),
                     problem.U, rows);
  }

  UTP_FN void lift(const Team& team, Mask<T> bad, bool tied, bool wants_vectors) const {
    team.each(n, [&](int j) {
      determined[j] = select(bad || is_tied(n, problem.labels, j), all<T>(0), all<T>(D));
    });
    if (tied)
      for (int d = 1; d < D; ++d) fill(team, n, n, problem.L[d], all<S>(0));
    problem.template lift<!kLeavesTies<Team>>(team, D, tied);
    if (wants_vectors || tied) problem.assemble(team, D);
  }

  // Laid out on demand. As members, these would make the kernel too large to live in registers.
  struct TieSolver {
    Ties<Team, S> ties;
    Grouping<Team, S> grouping;

    UTP_FN TieSolver(const Eigh& e, Arena<Team, S>& arena)
        : ties(e.D, e.problem, e.rows, e.determined, e.sizes, arena),
          grouping(e.D, e.problem, e.input, arena) {}
  };

  UTP_RARE Found group(const Team& team, bool has_vectors) const {
    Arena<Team, S> arena = rare;
    const Grouping<Team, S> grouping = TieSolver(*this, arena).grouping;
    if (!grouping.may_tie(team)) return Found::kNothing;
    // The rule needs the vectors, and the eigenvalues must not depend on whether the caller does.
    if (!has_vectors) {
      copy(team, n, n, input, problem.B);
      factor(team, true);
    }
    return grouping.refine(team, sizes);
  }

  // Solves the tied blocks after `lift`. Returns where an iteration failed.
  UTP_RARE Mask<T> split(const Team& team, Mask<T> bad, double rtol, bool trial) const {
    Arena<Team, S> arena = rare;
    const TieSolver solver(*this, arena);
    for (;; trial = false) {
      const Mask<T> failed = solver.ties.split_all(team, rtol);
      if (!trial || !solver.grouping.must_repeat(team, determined)) return failed;
      team.each(D, [&](int d) { sizes[d] = solver.grouping.sizes[d]; });
      lift(team, bad, true, true);
    }
  }
};

}  // namespace utp::UTP_TARGET
