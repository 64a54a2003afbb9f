// Mending an SVD that `Jacobi` has given up, for a team whose scalars are numbers.
//
// The columns that it took for zero are formed again. Each column is then held as a unit vector and
// a length, so rotations reach values of any size. One that is only rounding noise inside the span
// of the others shrinks with each sweep, until its length underflows.
#pragma once

#include "jacobi.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct ScaledJacobi : Jacobi<Team, S> {
  using T = Part<S>;
  using Base = Jacobi<Team, S>;
  using Base::kEps, Base::m, Base::n, Base::s, Base::U, Base::V;
  static constexpr int kMostSweeps = 100;

  // Returns whether that has failed too: A is not finite, or a value overflows.
  UTP_FN bool mend(const Team& team, View<S> A) const {
    if (not_finite(team, 1, m, n, A, parts(this->rows).data)) return true;
    team.each(n, [&](int j) {
      if (s[j] != 0) return;
      for (int i = 0; i < m; ++i) {
        U(i, j) = all<S>(0);
        for (int k = 0; k < n; ++k) U(i, j) = madd(A(i, k), V(k, j), U(i, j));
      }
      s[j] = normalize(j);
    });
    const Range failed = team.solo([&] {
      bool turned = true;
      for (int sweeps = 0; sweeps < kMostSweeps && turned; ++sweeps) {
        turned = false;
        for (int q = 1; q < n; ++q)
          for (int p = 0; p < q; ++p) turned |= s[p] < s[q] ? turn(q, p) : turn(p, q);
      }
      return Range{0, turned};
    });
    this->sort(team);
    team.each(1, [&](int) {
      for (int j = 0; j < n; ++j)
        if (s[j] == 0) this->extend(j, true);
    });
    return !is_finite(largest(team, n, s)) || failed.end;
  }

 private:
  // Makes column j of U a unit vector, unless it is zero. Returns the length that it had.
  UTP_FN T normalize(int j) const {
    T size = 0;
    for (int i = 0; i < m; ++i) size = grow(size, U(i, j));
    if (size == 0) return 0;
    const T scale = scale_of(size);
    for (int i = 0; i < m; ++i) U(i, j) = U(i, j) * inverse_power(scale);
    const T length = root(Base::squares(m, U.block(0, j)));
    for (int i = 0; i < m; ++i) U(i, j) = U(i, j) / length;
    return length * scale;
  }

  // Column p is the longer. Returns whether the two were further from orthogonal than rounding.
  UTP_FN bool turn(int p, int q) const {
    const S gamma = Base::dot(m, U.block(0, p), U.block(0, q));
    const T overlap = squared(gamma), noise = m * kEps * kEps;
    if (!(s[q] > 0 && overlap > noise)) return false;
    // The tangent of the angle is `ratio` times `slope`.
    const T ratio = s[q] / s[p], half = (1 - ratio) * (1 + ratio) / 2;
    const S slope = gamma / (half + root(madd(half, half, ratio * ratio * overlap)));
    const T cosine = reciprocal(root(add_squared(T(1), slope * ratio)));
    const auto rotate = [&](S& x, S& y, T from_y, T from_x) {
      const S old = x;
      x = madd(conjugate(slope) * from_y, y, x) * cosine, y = msub(slope * from_x, old, y) * cosine;
    };
    for (int i = 0; i < m; ++i) rotate(U(i, p), U(i, q), ratio * ratio, 1);
    for (int i = 0; i < n; ++i) rotate(V(i, p), V(i, q), ratio, ratio);
    if (ratio > kEps) s[p] *= normalize(p);
    s[q] *= normalize(q);
    return overlap > 16 * noise;
  }
};

}  // namespace utp::UTP_TARGET
