// The pullback of the reduced QR decomposition, in Taylor arithmetic:
//
//   A_bar Rᴴ = Q_bar + Q Y,
//
// where Y is the Hermitian matrix with the upper triangle of R_bar Rᴴ − Qᴴ Q_bar.
//
// For a square Q this is the paper's formula. For a tall one it includes (I − Q Qᴴ) Q_bar R⁻ᴴ.
#pragma once

#include "triangular.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct QrPullback {
  using T = Part<S>;
  enum { kQ, kRAdjoint, kQBar, kRBar, kABar };

  int D, m, n;
  View<S> Q, Rt, X, Y, G, inverse, rows;  // X is Q_bar and then A_bar; Y starts as R_bar

  UTP_FN QrPullback(Shape shape, Workspace<Team, S>& space)
      : D(shape.D),
        m(shape.M),
        n(shape.N),
        Q(space.fast.series(D, m, n)),
        Rt(space.fast.series(D, n, n)),
        X(space.fast.series(D, m, n)),
        Y(space.fast.series(D, n, n)),
        G(space.fast.matrix(m, n)),
        inverse(space.fast.matrix(n, n)),
        rows(space.fast.matrix(2, n)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job&) const {
    for (int d = 0; d < D; ++d) {
      io.load(kQ, d, m, n, Q[d]);
      io.load(kRAdjoint, d, n, n, Rt[d]);
      io.load(kQBar, d, m, n, X[d]);
      io.load(kRBar, d, n, n, Y[d]);
      team.each_lower(n, [&](int i, int j) { Rt[d](j, i) = Y[d](i, j) = all<S>(0); });
    }
    transpose(team, n, Rt, inverse);
    const Mask<T> deficient = invert_upper(team, m, n, inverse, G, rows);
    transpose(team, n, G, inverse);
    for (int d = D - 1; d >= 0; --d) {
      assign(team, G, {n, n, n, Y, Rt[d], kUpperLeft | kLowerRight | kUpperResult, d + 1});
      subtract(team, Y[d], G, {n, m, n, Q.transposed(), X[d], kAdjoint | kUpperResult, d + 1});
      mirror(team, n, Y[d]);
    }
    for (int d = 0; d < D; ++d) {
      add(team, G, X[d], {m, n, n, Q, Y[d], kFull, d + 1});
      if (d > 0) subtract(team, G, G, {m, n, n, X, Rt[d], kLowerRight, d});
      assign(team, X[d], {m, n, n, G, inverse, kLowerRight});
    }
    spoil(team, deficient, D, m, n, X);
    for (int d = 0; d < D; ++d) io.store(kABar, d, m, n, X[d]);
    io.store_info(flag<T>(deficient, kRankDeficient));
  }
};

}  // namespace utp::UTP_TARGET
