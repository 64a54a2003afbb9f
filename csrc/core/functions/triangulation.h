// The complex Schur form X = Qᴴ B Q, by the QR iteration with one shift.
//
// Every step is a rotation of two neighbouring rows and columns. In each sweep a lane works on its
// own lowest unreduced block, and turns by no angle outside it.
#pragma once

#include "../base/entrywise.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct Triangulation {
  using T = Part<S>;
  static constexpr Real<T> kEps = Format<T>::kEps, kLeast = Format<T>::kTiny / kEps;
  // Sweeps for each eigenvalue: the most, and those after which another shift is tried.
  static constexpr int kMostSweeps = 30, kPatience = 10;

  int n;
  View<S> X, Q;
  View<T> reach;  // scratch, like `ranks`
  T* ranks;

  // X holds B, whose norm is at most about 1. Returns where the iteration did not converge.
  UTP_FN Mask<T> run(const Team& team) const {
    team.each(n, n, [&](int i, int j) { Q(i, j) = all<S>(i == j); });
    sort(team);
    for (int column = 0; column + 2 < n; ++column)
      for (int row = n - 2; row > column; --row)
        rotate(team, row, clearing(X(row, column), X(row + 1, column)), column, n);
    return iterate(team);
  }

 private:
  // The matrix [c, s; −s̄, c].
  struct Rotation {
    T c;
    S s;
  };

  // One that clears g. It is near the identity if g is small.
  UTP_FN static Rotation clearing(S f, S g) {
    const T shrink = inverse_power(scale_of(larger(magnitude(f), magnitude(g))));
    const Mask<T> turns = magnitude(g) > all<T>(0);
    f = f * shrink, g = g * shrink;
    const Mask<T> has_phase = squared(f) > T(kLeast / kEps / kEps);
    const S phase = select(has_phase, f, all<S>(1));
    const T inverse = reciprocal(root(squared(phase) * add_squared(squared(f), g)));
    return {select(turns, select(has_phase, squared(f) * inverse, all<T>(0)), all<T>(1)),
            select(turns, phase * conjugate(g) * inverse, all<S>(0))};
  }

  // Turns k and k + 1: the rows from the column `cleared` on, and the first `rows` of the columns.
  UTP_FN void rotate(const Team& team, int k, Rotation r, int cleared, int rows) const {
    const auto turn = [&](S& a, S& b, S s) {
      const S old = a;
      a = madd(s, b, a * r.c), b = msub(conjugate(s), old, b * r.c);
    };
    team.sync();
    team.each(n, [&](int j) {
      if (j >= cleared) turn(X(k, j), X(k + 1, j), r.s);
      if (j == cleared) X(k + 1, j) = all<S>(0);
    });
    team.each(n, [&](int i) {
      if (i < rows) turn(X(i, k), X(i, k + 1), conjugate(r.s));
      turn(Q(i, k), Q(i, k + 1), conjugate(r.s));
    });
  }

  // Gives equal ranks to the indices that reach each other along entries which are not zero.
  // Descending ranks make the matrix block triangular.
  UTP_FN void find_ranks(const Team& team) const {
    const T zero = all<T>(0), one = all<T>(1);
    team.each(n, n, [&](int i, int j) {
      reach(i, j) = i == j ? one : select(magnitude(X(i, j)) > zero, one, zero);
    });
    for (int via = 0; via < n; ++via)
      team.each(n, n, [&](int i, int j) {
        if (i != via && j != via) reach(i, j) = larger(reach(i, via) * reach(via, j), reach(i, j));
      });
    team.each(n, [&](int i) {
      T count = zero, last = zero;
      for (int j = 0; j < n; ++j)
        count = count + reach(i, j), last = larger(reach(i, j) * reach(j, i) * all<T>(j), last);
      ranks[i] = count * all<T>(n) - last;
    });
  }

  // Rounding then stays within each block. And the iteration finds the small eigenvalues of a
  // graded block only if its large entries come first.
  UTP_FN void sort(const Team& team) const {
    find_ranks(team);
    for (int last = n - 1; last > 0; --last)
      for (int row = 0; row < last; ++row) {
        const Mask<T> grows = magnitude(X(row, row)) < magnitude(X(row + 1, row + 1));
        const Mask<T> lanes =
            ranks[row] < ranks[row + 1] || (ranks[row] == ranks[row + 1] && grows);
        if (!any(lanes)) continue;
        const T s = select(lanes, all<T>(1), all<T>(0));
        rotate(team, row, {all<T>(1) - s, S(s)}, -1, n);
        team.each(1, [&](int) { exchange_where(lanes, ranks[row], ranks[row + 1]); });
      }
  }

  // An entry below the diagonal goes if it is small, and changes neither eigenvalue beside it.
  UTP_FN void deflate(const Team& team) const {
    team.sync();
    team.each(n - 1, [&](int i) {
      const T a = magnitude(X(i, i)), b = magnitude(X(i, i + 1));
      const T c = magnitude(X(i + 1, i)), d = magnitude(X(i + 1, i + 1));
      const Mask<T> goes = c <= T(kLeast) || (c <= (a + d) * T(kEps) && b * c <= a * d * T(kEps));
      X(i + 1, i) = select(goes, all<S>(0), X(i + 1, i));
    });
  }

  // The eigenvalue of [a, b; c, d] that is nearer to d.
  UTP_FN static S nearer_eigenvalue(S a, S b, S c, S d) {
    const S half = (a - d) * all<T>(0.5);
    const T scale = scale_of(magnitude(half) + root(magnitude(b)) * root(magnitude(c)));
    const S x = half * inverse_power(scale), bc = b * inverse_power(scale) * c;
    const S y = principal_root(madd(x, x, bc * inverse_power(scale)));
    const S sum = x + select(real_part(conjugate(x) * y) < all<T>(0), -y, y);
    return select(squared(sum) > T(kLeast), msub(bc, reciprocal(sum), d), d);
  }

  UTP_FN Mask<T> iterate(const Team& team) const {
    const T zero = all<T>(0), one = all<T>(1);
    T bottom = zero, stalls = zero;
    for (int sweeps = 0;; ++sweeps) {
      deflate(team);
      const T before = bottom;
      T start = zero, top = bottom = zero;
      S a = all<S>(0), b = a, c = a, d = a;
      for (int row = 0; row + 1 < n; ++row) {
        const Mask<T> coupled = magnitude(X(row + 1, row)) > zero;
        start = select(coupled, start, all<T>(row + 1));
        top = select(coupled, start, top), bottom = select(coupled, all<T>(row + 1), bottom);
        a = select(coupled, X(row, row), a), b = select(coupled, X(row, row + 1), b);
        c = select(coupled, X(row + 1, row), c), d = select(coupled, X(row + 1, row + 1), d);
      }
      team.sync();
      if (!any(bottom > zero) || sweeps == kMostSweeps * n) return bottom > zero;

      // The usual shift leaves a cyclic permutation as it is.
      stalls = select(bottom == before && stalls < all<T>(kPatience), stalls + one, zero);
      const S odd = d + S(magnitude(c) * all<T>(0.75), magnitude(c) * all<T>(0.25));
      const S shift = select(stalls == all<T>(kPatience), odd, nearer_eigenvalue(a, b, c, d));
      for (int row = 0; row + 1 < n; ++row) {
        const Mask<T> active = top <= all<T>(row) && all<T>(row) < bottom,
                      first = top == all<T>(row);
        if (!any(active)) continue;
        const int left = row > 0 ? row - 1 : 0;
        const S f = select(first, X(row, row) - shift, X(row, left));
        const S g = select(active, select(first, X(row + 1, row), X(row + 1, left)), all<S>(0));
        rotate(team, row, clearing(f, g), row - 1, row + 3);
      }
    }
  }
};

}  // namespace utp::UTP_TARGET
