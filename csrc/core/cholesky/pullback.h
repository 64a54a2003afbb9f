// The pullback of the Cholesky factor, in Taylor arithmetic.
//
// From dA = dL Lᴴ + L dLᴴ, the Hermitian A_bar is the one for which Lᴴ A_bar has the upper triangle
// of L_barᴴ / 2.
#pragma once

#include "recurrence.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct CholeskyPullback {
  using T = Part<S>;
  enum { kLAdjoint, kLBarAdjoint, kABar };

  int D, n;
  View<S> U, X;
  T* inverses;

  UTP_FN CholeskyPullback(Shape shape, Workspace<Team, S>& space)
      : D(shape.D),
        n(shape.N),
        U(space.fast.series(D, n, n)),
        X(space.fast.series(D, n, n)),
        inverses(space.fast.real_vector(n)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job&) const {
    for (int d = 0; d < D; ++d) {
      io.load(kLAdjoint, d, n, n, U[d]);
      io.load(kLBarAdjoint, d, n, n, X[d]);
      if (d == 0) team.each(n, [&](int j) { inverses[j] = reciprocal(real_part(U(j, j))); });
      team.strips(0, n, [X = X[d], n = n](auto strip) {
        for (int i = 0; i < n; ++i)
          strip.store(X.row(i), strip.load(X.row(i)) * all<UTP_PART(strip)>(0.5));
      });
      if (d > 0)
        subtract(team, X[d], X[d], {n, n, n, U[1], X[d - 1], kUpperLeft | kUpperResult, d});
      solve_hermitian(team, n, U, inverses, X[d]);
      io.store(kABar, d, n, n, X[d]);
    }
  }
};

}  // namespace utp::UTP_TARGET
