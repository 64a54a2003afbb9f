// The eigendecomposition of a symmetric series. V may be left out.
#pragma once

#include "grouping.h"

namespace utp::UTP_TARGET {

// Such a team only marks the items with ties, as kTied, and its backend does them again.
template <class Team>
constexpr bool kLeavesTies = false;

template <class Team, class T>
struct Eigh {
  enum { kA, kW, kV };

  int D, n;
  View<T> rows;
  T *determined, *sizes;
  Relaxed<Team, T> problem;
  View<T> input;        // a copy, for `Grouping`
  Arena<Team, T> rare;  // for `TieSolver`

  UTP_FN Eigh(Shape shape, Workspace<Team, T>& space)
      : D(shape.D),
        n(shape.N),
        rows(space.fast.matrix(scratch_rows(n), n)),
        determined(space.fast.vector(n)),
        sizes(space.fast.vector(D)),
        problem{n,
                space.fast.series(D, n, n),
                space.fast.series(D, n, n),
                space.fast.matrix(n, n),
                space.fast.series(D, 1, n),
                space.rare.series(D, n, n),
                space.fast.vector(n),
                space.fast.vector(n)},
        input(space.rare.series(D > 2 ? D : 1, n, n)),
        rare(space.rare) {
    TieSolver(*this, space.rare);
  }

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    const View<T> V = problem.B, w = problem.w;
    const T zero = all<T>(0);
    const bool wants_vectors = job.operands[kV].data != nullptr;

    T size = zero, skew = zero;
    Mask<T> unsymmetric = nowhere<T>();
    for (int d = 0; d < D; ++d) {
      io.load(kA, d, n, n, V[d]);
      const T own = symmetrize(team, n, V[d], Read(job.option), rows, skew);
      team.each(1, [&](int) { sizes[d] = own; });
      size = larger(own, size);
      unsymmetric = unsymmetric || skew > size * T(Thresholds<T>::kAsymmetry);
    }
    const Mask<T> bad = !is_finite(size);

    const bool vectors = wants_vectors || D > 1, by_default = job.rtol < 0;
    const double rtol = by_default ? Thresholds<T>::kNearRtol : job.rtol;
    if (by_default && !kLeavesTies<Team>) copy(team, n, n, V, input);
    Mask<T> failed = decompose(team, n, V, sizes[0], w.data, vectors, problem.H, problem.U, rows);
    const T threshold = select(bad, all<T>(-1), first_threshold(n, w.data, rtol));
    bool tied = label_blocks(team, n, w.data, threshold, problem.labels), left = false;
    if constexpr (kLeavesTies<Team>) {
      Arena<Team, T> arena = rare;
      left = tied && (!by_default || TieSolver(*this, arena).grouping.may_tie(team));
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
        pin_signs(team, D, n, V);
      }
    }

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

  UTP_FN void lift(const Team& team, Mask<T> bad, bool tied, bool wants_vectors) const {
    team.each(n, [&](int j) {
      determined[j] = select(bad || is_tied(n, problem.labels, j), all<T>(0), all<T>(D));
    });
    if (tied)
      for (int d = 1; d < D; ++d) fill(team, n, n, problem.L[d], all<T>(0));
    problem.lift(team, D, tied);
    if (wants_vectors || tied) problem.assemble(team, D);
  }

  // Laid out on demand. As members, these would make the kernel too large to live in registers.
  struct TieSolver {
    Ties<Team, T> ties;
    Grouping<Team, T> grouping;

    UTP_FN TieSolver(const Eigh& e, Arena<Team, T>& arena)
        : ties(e.D, e.problem, e.rows, e.determined, e.sizes, arena),
          grouping(e.D, e.problem, e.input, arena) {}
  };

  UTP_RARE Found group(const Team& team, bool has_vectors) const {
    Arena<Team, T> arena = rare;
    const Grouping<Team, T> grouping = TieSolver(*this, arena).grouping;
    if (!grouping.may_tie(team)) return Found::kNothing;
    // The rule needs the vectors, and the eigenvalues must not depend on whether the caller does.
    if (!has_vectors) {
      copy(team, n, n, input, problem.B);
      decompose(team, n, problem.B, sizes[0], problem.w.data, true, problem.H, problem.U, rows);
    }
    return grouping.refine(team, sizes);
  }

  // Solves the tied blocks after `lift`. Returns where an iteration failed.
  UTP_RARE Mask<T> split(const Team& team, Mask<T> bad, double rtol, bool trial) const {
    Arena<Team, T> arena = rare;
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
