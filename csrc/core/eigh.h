// The eigendecomposition of a symmetric series. V may be left out.
#pragma once

#include "ties.h"

namespace utp::UTP_TARGET {

template <class Team, class T>
struct Eigh {
  enum { kA, kW, kV };

  int D, n;
  View<T> rows;
  T *determined, *sizes;
  Relaxed<Team, T> problem;
  Ties<Team, T> ties;

  UTP_FN Eigh(Shape shape, Workspace<Team, T>& space)
      : D(shape.D),
        n(shape.N),
        rows(space.fast.matrix(4, n)),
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
        ties(D, problem, rows, determined, sizes, space.rare) {}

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

    Mask<T> failed =
        decompose(team, n, V, sizes[0], w.data, wants_vectors || D > 1, problem.H, problem.U, rows);
    const T threshold = select(bad, all<T>(-1), first_threshold(n, w.data, job.rtol));
    const bool tied = label_blocks(team, n, w.data, threshold, problem.labels);
    team.each(n, [&](int j) {
      determined[j] = select(bad || is_tied(n, problem.labels, j), zero, all<T>(D));
    });
    if (tied)
      for (int d = 1; d < D; ++d) fill(team, n, n, problem.L[d], zero);
    problem.lift(team, D, tied);
    if (wants_vectors || tied) problem.assemble(team, D);
    if (tied && D > 1) {
      failed = spare(ties).split_all(team, job.rtol) || failed;
      pin_signs(team, D, n, V);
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
    const T status = flag(failed, kNotConverged, flag<T>(overflow, kNotFinite));
    io.store_info(flag(bad, kNotFinite, status + flag<T>(unsymmetric, kUnsymmetric)));
  }
};

}  // namespace utp::UTP_TARGET
