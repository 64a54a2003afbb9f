// The eigendecomposition of a complex Hermitian series. Items with near eigenvalues are left to a
// second pass. V may be left out.
#pragma once

#include "phases.h"
#include "relaxed.h"
#include "symmetric.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct HermitianEigh {
  using T = Part<S>;
  enum { kA, kW, kV };

  int D, n;
  View<S> Q, rows, phases;
  Relaxed<Team, S> problem;

  UTP_FN HermitianEigh(Shape shape, Workspace<Team, S>& space)
      : D(shape.D),
        n(shape.N),
        Q(space.fast.matrix(n, n)),
        rows(space.fast.matrix(scratch_rows(n), n)),
        phases(space.fast.series(D, 2, n)),
        problem{n,
                space.fast.series(D, n, n),
                space.fast.series(D, n, n),
                parts(Q),
                space.fast.real_series(D, 1, n),
                {},
                space.fast.real_vector(n),
                space.fast.real_vector(n)} {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    const View<S> V = problem.B;
    const View<T> w = problem.w;
    const bool wants_vectors = job.operands[kV].data != nullptr, vectors = wants_vectors || D > 1;

    HermitianReader<T> reader = {Read(job.option)};
    T size = all<T>(0);
    for (int d = 0; d < D; ++d) {
      io.load(kA, d, n, n, V[d]);
      const T own = reader.take(team, n, V[d], parts(rows));
      if (d == 0) size = own;
    }
    Mask<T> hard = decompose(team, n, V, size, w.data, vectors, Q, problem.U, rows);
    const T threshold =
        first_threshold(n, w.data, job.rtol < 0 ? Thresholds<T>::kNearRtol : job.rtol);
    for (int j = 1; j < n; ++j) hard = hard || w(0, j) - w(0, j - 1) <= threshold;

    team.each(n, [&](int j) { problem.labels[j] = all<T>(j); });
    if (vectors) problem.template lift<false>(team, D, false);
    hard = not_finite(team, 1, 1, n, w[D - 1], problem.scratch) || hard;
    if (wants_vectors) {
      problem.assemble(team, D);
      pin_phases(team, D, n, V, phases);
      hard = not_finite(team, 1, n, n, V[D - 1], problem.scratch) || hard;
    }
    for (int d = 0; d < D; ++d) {
      io.store(kW, d, 1, n, w[d]);
      if (wants_vectors) io.store(kV, d, n, n, V[d]);
    }
    team.each(n, [&](int j) { problem.labels[j] = all<T>(D); });
    if (job.determined) io.store_determined(n, problem.labels);
    io.store_info(flag(hard || reader.bad(), kHard, reader.status(all<T>(0))));
  }
};

}  // namespace utp::UTP_TARGET
