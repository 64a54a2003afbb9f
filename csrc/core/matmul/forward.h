// The product of two matrix series.
#pragma once

#include "../base/job.h"
#include "../base/team.h"

namespace utp::UTP_TARGET {

template <class Team, class T>
struct Matmul {
  enum { kA, kB, kC };

  Shape s;
  View<T> A, B, C;

  UTP_FN Matmul(Shape shape, Workspace<Team, T>& space)
      : s(shape),
        A(space.fast.series(s.D, s.M, s.N)),
        B(space.fast.series(s.D, s.N, s.K)),
        C(space.fast.matrix(s.M, s.K)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job&) const {
    for (int d = 0; d < s.D; ++d) {
      io.load(kA, d, s.M, s.N, A[d]);
      io.load(kB, d, s.N, s.K, B[d]);
      assign(team, C, {s.M, s.N, s.K, A, B[d], kFull, d + 1});
      io.store(kC, d, s.M, s.K, C);
    }
  }
};

}  // namespace utp::UTP_TARGET
