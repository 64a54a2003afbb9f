// The LU factors of one matrix, with partial pivoting by lane masks.
#pragma once

#include "../base/entrywise.h"
#include "../base/sums.h"
#include "../base/thresholds.h"

namespace utp::UTP_TARGET {

// Exchanges row k of X with the row that each lane names, in the columns [begin, end).
template <class Team, class S, class T>
UTP_FN void exchange_rows(const Team& team, int n, int k, T other, int begin, int end, View<S> X) {
  for (int i = k + 1; i < n; ++i) {
    const Mask<T> lanes = other == all<T>(i);
    // Among few rows, a test would cost more than it saves.
    if ((n > 4 || sizeof(T) == sizeof(Real<T>)) && !any(lanes)) continue;
    team.each(end - begin, [&](int j) { exchange_where(lanes, X(k, begin + j), X(i, begin + j)); });
  }
}

template <class Team, class S>
struct Factors {
  using T = Part<S>;
  static constexpr int kPanel = 16;  // a multiple of every granule

  int n;
  View<S> LU;
  S* rests;  // with `shrinks`, the `Divisor` of each pivot
  T *shrinks, *others;

  UTP_FN Factors(int n, Arena<Team, S>& arena)
      : n(n),
        LU(arena.matrix(n, n)),
        rests(arena.vector(n)),
        shrinks(arena.real_vector(n)),
        others(arena.real_vector(n)) {}

  // Factors LU in place, by panels of columns. A column of zeros is passed over, as in LAPACK.
  UTP_FN void factor(const Team& team) const {
    for (int begin = 0, end; begin < n; begin = end) {
      end = n - begin < 2 * kPanel ? n : begin + kPanel;
      for (int k = begin; k < end; ++k) eliminate(team, k, end);
      if (end == n) return;
      team.strips(end, n, [LU = LU, begin, end](auto strip) {
        for (int i = begin + 1; i < end; ++i)
          strip.store(LU.row(i), remainder(strip, LU, LU, i, begin, i));
      });
      // The diagonal takes the panel's terms as one sum, for the reason in sums.h.
      const View<S> rest = LU.block(end, end);
      team.each(n - end, [&](int i) { rests[end + i] = rest(i, i), rest(i, i) = all<S>(0); });
      subtract(team, rest, rest,
               {n - end, kPanel, n - end, LU.block(end, begin), LU.block(begin, end)});
      team.each(n - end, [&](int i) { rest(i, i) = rest(i, i) + rests[end + i]; });
    }
  }

  // Row i of X, less those from `begin` to `end` times their entries in row i of LU.
  template <class Strip>
  UTP_INLINE static auto remainder(Strip strip, View<S> LU, View<S> X, int i, int begin, int end) {
    const auto left = [&](int k) { return typename Strip::Value(-LU(i, k)); };
    const auto right = [&](int k) { return strip.load(X.row(k)); };
    return add_terms<kPanel>(right(i), begin, end, left, right);
  }

  UTP_FN void exchange(const Team& team, int k, T other, int columns, View<S> X) const {
    if constexpr (Team::kGranule == 1) {
      exchange_rows(team, n, k, other, 0, columns, X);
    } else {
      team.strips(0, columns, [upper = X.row(k), lower = X.row(int(other))](auto strip) {
        const auto old = strip.load(upper);
        strip.store(upper, strip.load(lower)), strip.store(lower, old);
      });
    }
  }

  // Finds pivot k, and takes its row out of those below, in the columns before `end`.
  UTP_FN void eliminate(const Team& team, int k, int end) const {
    T size = magnitude(LU(k, k)), other = all<T>(k);
    for (int i = k + 1; i < n; ++i) {
      const T entry = magnitude(LU(i, k));
      other = select(entry > size, all<T>(i), other), size = larger(entry, size);
    }
    team.sync();
    exchange(team, k, other, n, LU);
    const Divisor<S> pivot(LU(k, k));
    const S rest = select(size == all<T>(0), all<S>(0), pivot.rest);
    team.each(n - k, [&](int i) {
      if (i == 0)
        rests[k] = rest, shrinks[k] = pivot.shrink, others[k] = other;
      else
        LU(k + i, k) = LU(k + i, k) * pivot.shrink * rest;
    });
    team.strips(k + 1, end, [LU = LU, n = n, k](auto strip) {
      using Value = UTP_VALUE(strip);
      const Value row = strip.own(strip.load(LU.row(k)));
      for (int i = k + 1; i < n; ++i)
        strip.store(LU.row(i), madd(Value(-LU(i, k)), row, strip.load(LU.row(i))));
    });
  }

  // Takes LU as a triangular matrix, which is its own factor.
  UTP_FN void keep(const Team& team) const {
    team.each(n, [&](int k) {
      const Divisor<S> pivot(LU(k, k));
      rests[k] = pivot.rest, shrinks[k] = pivot.shrink;
    });
  }

  // Overwrites the K columns of X with the solution. `form` names the triangle after `keep`.
  UTP_FN void solve(const Team& team, int K, View<S> X, int form = 0) const {
    const bool lower = form & kLowerTriangle, upper = form & kUpperTriangle;
    if (!lower && !upper)
      for (int k = 0; k + 1 < n; ++k) exchange(team, k, others[k], K, X);
    team.strips(0, K, [*this, X, lower, upper](auto strip) {
      using Value = UTP_VALUE(strip);
      const auto substitute = [&](int i, int begin, int end, bool divides) {
        const Value sum = remainder(strip, LU, X, i, begin, end);
        strip.store(X.row(i), divides ? sum * Part<Value>(shrinks[i]) * Value(rests[i]) : sum);
      };
      if (!upper)
        for (int i = 0; i < n; ++i) substitute(i, 0, i, lower);
      if (!lower)
        for (int i = n - 1; i >= 0; --i) substitute(i, i + 1, n, true);
    });
  }

  // 1 or −1, the determinant of the exchanges.
  UTP_FN T parity() const {
    T sign = all<T>(1);
    for (int k = 0; k + 1 < n; ++k) sign = select(others[k] == all<T>(k), sign, -sign);
    return sign;
  }

  // Where A, which was factored, is singular to working precision. X and two rows are scratch.
  //
  // A small pivot says nothing, as in diag(1, 1e-200), and a singular matrix seldom gives a zero.
  // Relative errors δ in row i change det A by up to δ Σⱼ |Aᵢⱼ| |A⁻¹ⱼᵢ| of itself. A is singular
  // once rounding makes that 1. This is measured only where a pivot has lost half its digits.
  UTP_FN Mask<T> singular(const Team& team, View<S> A, View<S> X, View<T> rows) const {
    T *const sizes = rows.row(0), *const sums = rows.row(1);
    team.each(n, [&](int j) {
      T cancelled = all<T>(0);
      for (int k = 0; k < j; ++k)
        cancelled = madd(magnitude(LU(j, k)), magnitude(LU(k, j)), cancelled);
      sums[j] = cancelled;
    });
    const Real<T> eps = Format<T>::kEps;
    Mask<T> lost = nowhere<T>(), suspect = lost;
    for (int j = 0; j < n; ++j) {
      lost = lost || magnitude(LU(j, j)) <= sums[j] * T(2 * eps);
      suspect = suspect || magnitude(LU(j, j)) <= sums[j] * T(root(eps));
    }
    team.sync();
    if (!any(suspect && !lost)) return lost;

    team.each(n, [&](int i) {
      T size = all<T>(0);
      for (int j = 0; j < n; ++j) size = grow(size, A(i, j));
      sizes[i] = scale_of(size);
      for (int j = 0; j < n; ++j) X(i, j) = S(i == j ? sizes[i] : all<T>(0));
    });
    solve(team, n, X);
    team.each(n, [&](int i) {
      T sum = all<T>(0);
      for (int j = 0; j < n; ++j)
        sum = madd(magnitude(A(i, j)) * inverse_power(sizes[i]), magnitude(X(j, i)), sum);
      sums[i] = sum;
    });
    return lost ||
           (suspect && largest(team, n, sums) * T(Thresholds<T>::rank_rtol(n)) >= all<T>(1));
  }
};

}  // namespace utp::UTP_TARGET
