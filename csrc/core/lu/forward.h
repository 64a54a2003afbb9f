// Solving A X = B for K columns, coefficient by coefficient with the factors of A[0]:
//
//   A_0 X_d = B_d − A_1 X_(d−1) − ... − A_d X_0.
//
// Without B, X is the inverse. In place of X, the sign and the logarithm of the determinant may be
// asked for. The slope of that logarithm is tr(A⁻¹ A'). The option is a `Form`.
//
// With kSign but no kLogarithm, and one coefficient, that operand gets the determinant itself. An
// item whose pivots differ so much that its rows may need scaling then goes to a second pass.
#pragma once

#include "../base/exponents.h"
#include "factors.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct Lu {
  using T = Part<S>;
  enum { kA, kB, kX, kSign, kLogarithm };

  int D, n, K;
  Factors<Team, S> factors;
  View<S> A, X, F, extra, slopes, sign;
  View<T> rows;

  UTP_FN Lu(Shape shape, Workspace<Team, S>& space)
      : D(shape.D),
        n(shape.N),
        K(shape.K),
        factors(n, space.fast),
        A(space.fast.series(D, n, n)),
        X(space.fast.series(D, n, K)),
        F(space.fast.matrix(D > 1 ? n : 0, K)),
        extra(space.rare.matrix(n, n)),
        slopes(space.fast.series(D, 1, 1)),
        sign(space.fast.series(D, 1, 1)),
        rows(space.fast.real_matrix(2, n)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    const int form = job.option;
    const bool triangular = form & (kLowerTriangle | kUpperTriangle);
    const bool has_B = job.operands[kB].data != nullptr, wants_X = job.operands[kX].data != nullptr;
    for (int d = 0; d < D; ++d) {
      io.load(kA, d, n, n, A[d]);
      if (triangular) keep_triangle(team, form, d);
    }
    const Mask<T> bad = not_finite(team, 1, n, n, A, rows.data);
    Mask<T> singular = nowhere<T>();
    copy(team, n, n, A, factors.LU);
    if (triangular) {
      factors.keep(team);
      for (int k = 0; k < n; ++k) singular = singular || magnitude(A(k, k)) == all<T>(0);
    } else {
      factors.factor(team);
      if (form & kJudged) singular = factors.singular(team, A, extra, rows);
    }

    for (int d = 0; d < (wants_X ? D : D - 1); ++d) {
      if (has_B || d == 0) {
        if (has_B)
          io.load(kB, d, n, K, X[d]);
        else
          team.each(n, n, [&](int i, int j) { X(i, j) = all<S>(i == j); });
        if (d > 0) subtract(team, X[d], X[d], {n, n, K, A[1], X[d - 1], kFull, d});
        factors.solve(team, K, X[d], form);
      } else {
        fill(team, n, n, X[d], all<S>(0));
        subtract(team, F, X[d], {n, n, n, A[1], X[d - 1], kFull, d});
        assign(team, X[d], {n, n, n, X, F});
      }
    }
    Mask<T> hard = nowhere<T>();
    if (wants_X) {
      spoil(team, bad || singular, D, n, K, X);
      for (int d = 0; d < D; ++d) io.store(kX, d, n, K, X[d]);
    }
    if (job.operands[kSign].data != nullptr) {
      Scaled<S> value = {S(factors.parity())};
      for (int k = 0; k < n; ++k) value.multiply(factors.LU(k, k));
      const bool wants_logarithm = job.operands[kLogarithm].data != nullptr;
      if (wants_logarithm)
        log_determinant(team, value, bad || singular);
      else
        hard = determinant(team, value) || bad;
      for (int d = 0; d < D; ++d) {
        io.store(kSign, d, 1, 1, sign[d]);
        if (wants_logarithm) io.store(kLogarithm, d, 1, 1, parts(slopes[d]));
      }
    }
    io.store_info(flag(hard, kHard, flag(bad, kNotFinite, flag<T>(singular, kRankDeficient))));
  }

  UTP_FN Mask<T> determinant(const Team& team, Scaled<S> value) const {
    T least = all<T>(INFINITY), most = all<T>(0);
    for (int k = 0; k < n; ++k)
      least = smaller(magnitude(factors.LU(k, k)), least), most = grow(most, factors.LU(k, k));
    team.each(1, [&](int) { sign(0, 0) = value.value(); });
    return !(least > most * T(Thresholds<T>::kGradedPivots));
  }

  UTP_FN void keep_triangle(const Team& team, int form, int d) const {
    const View<S> lower = form & kUpperTriangle ? A[d] : A[d].transposed();
    team.each_lower(n, [&](int i, int j) { lower(i, j) = all<S>(0); });
    if (form & kUnitDiagonal) team.each(n, [&](int i) { A[d](i, i) = all<S>(d == 0); });
  }

  // Leaves the logarithm in the real parts of `slopes`.
  UTP_FN void log_determinant(const Team& team, Scaled<S> value, Mask<T> lost) const {
    team.each(D - 1, [&](int before) {
      S sum = all<S>(0);
      for (int k = 0; k <= before; ++k) {
        S trace = all<S>(0);
        for (int i = 0; i < n; ++i) {
          S row = all<S>(0);
          for (int j = 0; j < n; ++j) row = madd(X[before - k](i, j), A[k + 1](j, i), row);
          trace = trace + row;
        }
        sum = madd(trace, all<T>(k + 1), sum);
      }
      slopes[before + 1](0, 0) = sum;
    });
    team.each(1, [&](int) {
      const T size = kIsComplex<S> ? root(squared(value.mantissa)) : magnitude(value.mantissa);
      sign(0, 0) = select(size == all<T>(0), all<S>(0), value.mantissa / size);
      slopes(0, 0) = S(value.logarithm());
      for (int d = 1; d < D; ++d) {
        S sum = all<S>(0);
        for (int k = 1; kIsComplex<S> && k <= d; ++k)
          sum = madd(from_parts<S>(all<T>(0), imaginary_part(slopes[k](0, 0))), sign[d - k](0, 0),
                     sum);
        sign[d](0, 0) = sum * all<T>(1.0 / d);
        parts(slopes[d])(0, 0) = real_part(slopes[d](0, 0)) / all<T>(d);
      }
    });
    spoil(team, lost, D, 1, 1, sign);
    spoil(team, lost, D, 1, 1, slopes);
  }
};

}  // namespace utp::UTP_TARGET
