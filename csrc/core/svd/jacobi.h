// The SVD of one m×n matrix, m >= n, by one-sided Jacobi rotations.
//
// Pairs of columns of A V are turned until all are orthogonal. Each is judged by its own length, so
// small singular values keep their digits. V starts from the eigenvectors of Aᴴ A, after which one
// sweep is usually enough. That would mix columns of very different sizes, so those start from I.
#pragma once

#include "../eigh/symmetric.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct Jacobi {
  using T = Part<S>;
  // With the largest entry near kLarge, fourth powers are in range for columns down to kVanishing.
  static constexpr Real<T> kEps = Format<T>::kEps, kLarge = 0x1p24;
  static constexpr Real<T> kVanishing = 4 * kEps * kEps * kLarge;

  int m, n;
  View<S> U, V;
  T* s;
  View<S> F, Q, Z, rows;  // scratch: m×n, two n×n, and the `scratch_rows`

  // Leaves the singular values of A in s, descending. Returns where that has failed: A is not
  // finite, or more values vanish than the last.
  UTP_FN Mask<T> decompose(const Team& team, View<S> A) const {
    column_sizes(team, 1, m, n, A, s);
    T least = s[0];
    for (int j = 1; j < n; ++j) least = smaller(s[j], least);
    const T size = largest(team, n, s), scale = scale_of(size);
    team.each(m, n, [&](int i, int j) { F(i, j) = A(i, j) * inverse_power(scale) * T(kLarge); });
    start(team, least * all<T>(32) < size);

    Mask<T> active = is_finite(size);
    for (int sweeps = 0; sweeps < 30 && any(active); ++sweeps) active = sweep(team, active);
    normalize(team);
    sort(team);
    Mask<T> failed = active || !is_finite(size);
    if (any(s[n - 1] == all<T>(0))) failed = spare(*this).complete(team, A, size) || failed;
    team.sync();
    team.each(n, [&](int j) { s[j] = s[j] * T(1 / kLarge) * scale; });
    return failed || !is_finite(s[0]);
  }

  // Finds the left vector of a last value that vanishes. Returns where there are more of those, or
  // where a row or a column is so small that it may account for the value.
  UTP_RARE Mask<T> complete(const Team& team, View<S> A, T size) const {
    const T zero = all<T>(0), small = size * T(root(kEps));
    const Mask<T> lanes = s[n - 1] == zero;
    Mask<T> failed = n > 1 ? s[n - 2] == zero : nowhere<T>();
    for (int line = 0; line < m + n; ++line) {
      T own = zero;
      for (int k = 0; k < (line < m ? n : m); ++k)
        own = grow(own, line < m ? A(line, k) : A(k, line - m));
      failed = failed || (zero < own && own < small);
    }
    team.each(1, [&](int) { extend(n - 1, lanes); });
    return lanes && failed;
  }

  // Makes column `count` of U a unit vector orthogonal to those before. This is for one member.
  UTP_FN void extend(int count, Mask<T> lanes) const {
    const T zero = all<T>(0);
    T least = all<T>(INFINITY), row = zero;
    for (int i = 0; i < m; ++i) {
      T sum = zero;
      for (int j = 0; j < count; ++j) sum = sum + squared(U(i, j));
      row = select(sum < least, all<T>(i), row), least = smaller(sum, least);
    }
    for (int i = 0; i < m; ++i) F(i, 0) = S(select(row == all<T>(i), all<T>(1), zero));
    for (int pass = 0; pass < 2; ++pass)
      for (int j = 0; j < count; ++j) {
        const S along = dot(m, U.block(0, j), F);
        for (int i = 0; i < m; ++i) F(i, 0) = msub(U(i, j), along, F(i, 0));
      }
    const T length = root(squares(m, F));
    for (int i = 0; i < m; ++i) U(i, count) = select(lanes, F(i, 0) / length, U(i, count));
  }

  // For the first columns of X and Y.
  UTP_FN static S dot(int count, View<S> X, View<S> Y) {
    const auto left = [&](int i) { return conjugate(X(i, 0)); };
    const auto right = [&](int i) { return Y(i, 0); };
    return add_terms(left(0) * right(0), 1, count, left, right);
  }
  UTP_FN static T squares(int count, View<S> X) { return real_part(dot(count, X, X)); }

  UTP_FN void start(const Team& team, Mask<T> graded) const {
    if (n > 2) {
      assign(team, V, {n, m, n, F.transposed(), F, kAdjoint | kUpperResult});
      each_upper(team, n, [&](int i, int j) { set_both(V, i, j, -V(i, j)); });
      UTP_TARGET::decompose(team, n, V, T(kLarge * kLarge), s, true, Q, Z, rows);
    }
    if (n <= 2 || any(graded))
      team.each(n, n, [&](int i, int j) {
        V(i, j) = n <= 2 ? all<S>(i == j) : select(graded, all<S>(i == j), V(i, j));
      });
    assign(team, U, {m, n, n, F, V});
  }

  // Turns each pair once, in rounds of pairs that share no column. Returns where the turns were so
  // large that they have disturbed each other.
  UTP_FN Mask<T> sweep(const Team& team, Mask<T> active) const {
    const int rounds = n - 1 + n % 2;
    team.each(n, [&](int k) { s[k] = all<T>(0); });
    for (int round = 0; round < rounds; ++round)
      team.each(n / 2, [&](int pair) {
        const int k = pair + n % 2, p = round + k, q = round - k;
        const Mask<T> large = turn(p < rounds ? p : p - rounds,
                                   k == 0  ? n - 1
                                   : q < 0 ? q + rounds
                                           : q,
                                   active);
        s[pair] = select(large, all<T>(1), s[pair]);
      });
    return largest(team, n, s) > all<T>(0);
  }

  UTP_FN Mask<T> turn(int p, int q, Mask<T> active) const {
    const T zero = all<T>(0), one = all<T>(1), slight = T(kEps / 16);
    const T alpha = squares(m, U.block(0, p)), beta = squares(m, U.block(0, q));
    const S gamma = dot(m, U.block(0, p), U.block(0, q));
    const T overlap = squared(gamma), difference = beta - alpha;
    const Mask<T> turns = active && overlap > alpha * beta * T(m * kEps * kEps / 4) &&
                          smaller(alpha, beta) > T(kVanishing * kVanishing);
    if (!any(turns)) return turns;

    const Mask<T> wide = turns && overlap > difference * difference * slight;
    T cosine = one, factor = reciprocal(difference);
    if (any(wide)) {
      const T half = magnitude(difference) * all<T>(0.5), radius = root(madd(half, half, overlap));
      const T inverse = reciprocal(root((radius + radius) * (radius + half)));
      cosine = select(wide, (radius + half) * inverse, one);
      factor = select(wide, select(difference < zero, -inverse, inverse), factor);
    }
    const S sine = select(turns, gamma * factor, all<S>(0));
    const auto rotate = [&](S& x, S& y) {
      const S old = x;
      x = msub(conjugate(sine), y, x * cosine), y = madd(sine, old, y * cosine);
    };
    for (int i = 0; i < m; ++i) rotate(U(i, p), U(i, q));
    for (int i = 0; i < n; ++i) rotate(V(i, p), V(i, q));
    return wide || (turns && overlap > alpha * beta * slight);
  }

  // Rounding has stretched each column of U as much as that of V.
  UTP_FN void normalize(const Team& team) const {
    team.each(n, [&](int j) {
      const T length = root(squares(m, U.block(0, j))), zero = all<T>(0);
      const T shrink = madd(squares(n, V.block(0, j)), all<T>(-0.5), all<T>(1.5));
      const Mask<T> vanishes = length <= T(2 * kVanishing);
      const T inverse = select(vanishes, zero, reciprocal(length));
      for (int i = 0; i < m; ++i) U(i, j) = U(i, j) * inverse;
      for (int i = 0; i < n; ++i) V(i, j) = V(i, j) * shrink;
      s[j] = select(vanishes, zero, length * shrink);
    });
  }

  // By exchanges of neighbours, for the order is nearly always right already.
  UTP_FN void sort(const Team& team) const {
    while (true)
      for (int odd = 0; odd < 2; ++odd) {
        Mask<T> unsorted = nowhere<T>();
        for (int j = 1; j < n; ++j) unsorted = unsorted || s[j - 1] < s[j];
        team.sync();
        if (!any(unsorted)) return;
        team.each((n - odd) / 2, [&](int pair) {
          const int j = 2 * pair + odd;
          const Mask<T> lanes = s[j] < s[j + 1];
          if (!any(lanes)) return;
          exchange_where(lanes, s[j], s[j + 1]);
          for (int i = 0; i < m; ++i) exchange_where(lanes, U(i, j), U(i, j + 1));
          for (int i = 0; i < n; ++i) exchange_where(lanes, V(i, j), V(i, j + 1));
        });
      }
  }
};

}  // namespace utp::UTP_TARGET
