// Arithmetic on multiseries whose base is upper triangular. No step divides by a gap.
#pragma once

#include "../qr/triangular.h"
#include "multiseries.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct Triangular {
  using T = Part<S>;

  Multiseries series;
  int n;
  View<S> C, H, rows;  // scratch

  UTP_FN Triangular(Shape shape, Workspace<Team, S>& space)
      : series(shape),
        n(shape.N),
        C(space.fast.matrix(n, n)),
        H(space.fast.matrix(n, n)),
        rows(space.fast.matrix(2, n)) {}

  // Y = X times a number.
  UTP_FN void scale(const Team& team, View<S> X, T factor, View<S> Y) const {
    for (int term = 0; term < series.terms(); ++term)
      team.each(n, n, [&](int i, int j) { Y[term](i, j) = X[term](i, j) * factor; });
  }

  // Y = X Y in these lanes. X may be Y.
  UTP_FN void multiply(const Team& team, View<S> X, View<S> Y, Mask<T> lanes) const {
    for (int term = series.terms() - 1; term > 0; --term) {
      fill(team, n, n, C, all<S>(0));
      series.add_term<kFull, true>(team, C, X, Y, term / series.D, term % series.D);
      team.each(n, n, [&](int i, int j) { Y[term](i, j) = select(lanes, C(i, j), Y[term](i, j)); });
    }
    assign(team, C, {n, n, n, X, Y, kUpperLeft | kUpperRight | kUpperResult});
    each_upper(team, n, [&](int i, int j) { Y(i, j) = select(lanes, C(i, j), Y(i, j)); });
  }

  // Y = X⁻¹
  UTP_FN void invert(const Team& team, View<S> X, View<S> Y) const {
    invert_upper(team, n, n, X, Y, rows);
    for (int term = 1; term < series.terms(); ++term) {
      team.each(n, n, [&](int i, int j) { C(i, j) = Y[term](i, j) = all<S>(0); });
      series.add_term<kFull, true>(team, C, X, Y, term / series.D, term % series.D);
      subtract(team, Y[term], Y[term], {n, n, n, Y, C, kUpperLeft});
    }
  }

  // X = √X in these lanes. Each later term Z of the root R solves R_0 Z + Z R_0 = X_i − Σ R_a R_b.
  UTP_FN void take_root(const Team& team, View<S> X, Mask<T> lanes) const {
    team.each(n, [&](int i) { X(i, i) = select(lanes, principal_root(X(i, i)), X(i, i)); });
    each_upper(team, n, [&](int i, int j) { H(i, j) = H(j, i) = reciprocal(X(i, i) + X(j, j)); });
    for (int term = 0; term < series.terms(); ++term) {
      const View<S> Z = X[term];
      const bool is_base = term == 0;
      fill(team, n, n, C, all<S>(0));
      series.add_term<kFull, false>(team, C, X, X, term / series.D, term % series.D);
      // An entry needs those below it and to its left, so each diagonal is one step.
      for (int offset = is_base ? 1 : 1 - n; offset < n; ++offset)
        team.each(n, [&](int i) {
          const int j = i + offset;
          if (j < 0 || j >= n) return;
          S below = C(i, j), left = all<S>(0);
          for (int row = i + 1; row < (is_base ? j : n); ++row)
            below = madd(X(i, row), Z(row, j), below);
          for (int column = 0; column < (is_base ? 0 : j); ++column)
            left = madd(Z(i, column), X(column, j), left);
          Z(i, j) = select(lanes, (Z(i, j) - below - left) * H(i, j), Z(i, j));
        });
    }
  }
};

}  // namespace utp::UTP_TARGET
