// The inverse of R[0], and the judgement of rank that comes with it.
#pragma once

#include "../base/entrywise.h"
#include "../base/thresholds.h"

namespace utp::UTP_TARGET {

// X = R⁻¹ by back substitution, for an upper triangular R. Two `rows` are scratch.
//
// Returns where the factored matrix of m rows is finite and rank-deficient. Row i of X times the
// norm of column i of R is the inverse for unit columns, so badly scaled columns pass. The diagonal
// alone would miss a column that is the difference of two nearly parallel ones.
template <class Team, class S, class T = Part<S>>
UTP_FN Mask<T> invert_upper(const Team& team, int m, int n, View<S> R, View<S> X, View<S> rows) {
  S* const pivots = rows.row(0);
  T *const scratch = parts(rows).row(0), *const norms = parts(rows).row(1);
  fill(team, n, n, X, all<S>(0));
  team.each(n, [&](int i) {
    X(i, i) = pivots[i] = kIsComplex<S> ? Divisor<S>(R(i, i)).inverse() : reciprocal(R(i, i));
  });
  team.strips(1, n, [=](auto strip) {
    using Value = UTP_VALUE(strip);
    for (int i = strip.end - 2; i >= 0; --i) {
      Value sum = all<Value>(0);
      for (int k = strip.end - 1; k > i; --k) sum = madd(Value(R(i, k)), strip.load(X.row(k)), sum);
      strip.store(X.row(i), madd(sum, Value(-pivots[i]), strip.load(X.row(i))));
    }
  });
  team.strips(0, n, [=](auto strip) {
    auto norm = all<UTP_PART(strip)>(0);
    for (int i = 0; i < strip.end; ++i) norm = norm + magnitude(strip.load(R.row(i)));
    strip.store(norms, norm);
  });
  team.strips(0, n, [=](auto strip) {
    using Value = UTP_PART(strip);
    Value growth = all<Value>(0);
    for (int i = 0; i < strip.end; ++i) {
      const Value norm(norms[i]);
      growth =
          select(norm < all<Value>(INFINITY), grow(growth, norm * strip.load(X.row(i))), growth);
    }
    strip.store(scratch, growth);
  });
  return largest(team, n, scratch) * T(Thresholds<T>::rank_rtol(m)) >= all<T>(1);
}

}  // namespace utp::UTP_TARGET
