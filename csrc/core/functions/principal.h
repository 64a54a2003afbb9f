// A principal power or the logarithm of a general series, or a derivative of it.
//
// The work is done in the Schur basis of A[0] = V T W. After k square roots, X^(1/2ᵏ) = I + Y is so
// near I that a polynomial gives
//
//   log X = 2ᵏ log(I + Y),    Xᵃ = ((I + Y)ᵃ)^(2ᵏ),
//
// where a is the fraction of the power. The job's rtol is the power, or 0 for the logarithm, and
// its option is the `Given` precision. Items that overflow in that, whose eigenvalues are extremely
// far apart, or whose high power would cancel, go to a second pass.
#pragma once

#include "../base/exponents.h"
#include "triangular.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct Principal {
  using T = Part<S>;
  enum { kA, kE, kT, kV, kW, kF };
  // The polynomial of this degree is exact to rounding while ‖Y‖ is below 1 / kNearness.
  static constexpr int kDegree = 12, kNearness = 24;
  // Squares of eigenvalues stay in range up to this spread, and no more roots are taken than this.
  static constexpr double kSpread = 0x1p250, kLeastShare = 0x1p-200;

  Triangular<Team, S> arithmetic;
  Multiseries series;
  int n;
  View<S> X, R, whole, V, W;  // R follows X, and `whole` is X or its inverse, for a power
  S* y;                       // the diagonal of a base, less 1
  T* scratch;

  UTP_FN Principal(Shape shape, Workspace<Team, S>& space)
      : arithmetic(shape, space),
        series(shape),
        n(shape.N),
        X(space.fast.series(series.terms(), n, n)),
        R(space.fast.series(series.terms(), n, n)),
        whole(space.rare.series(series.terms(), n, n)),
        V(space.fast.matrix(n, n)),
        W(space.fast.matrix(n, n)),
        y(space.fast.vector(n)),
        scratch(space.fast.real_vector(n)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    const double p = job.rtol, size = p < 0 ? -p : p;
    const std::int64_t count = std::int64_t(size);
    const double a = p < 0 ? p + double(count) : p - double(count);
    const T one = all<T>(1);
    Mask<T> hard = nowhere<T>();
    const T order = binary_order(load(team, io, job, hard));
    if (count > 0) {
      if (p < 0) arithmetic.invert(team, X, R);
      arithmetic.scale(team, X[p < 0 ? series.terms() : 0], one, whole);
    }

    const bool is_root = a == 0.5 || a == -0.5;
    const T share = take_roots(team, is_root);
    if (a == 0.5) arithmetic.scale(team, X, one, R);
    if (a == -0.5) arithmetic.invert(team, X, R);
    if (!is_root) polynomial(team, a);
    if (!is_root && p != 0) undo_roots(team, share);
    if (count > 0) arithmetic.scale(team, whole, one, X);
    for (std::int64_t rest = count; rest > 0; rest = rest % 2 ? rest - 1 : rest / 2)
      arithmetic.multiply(team, X, X[rest % 2 ? series.terms() : 0], !nowhere<T>());

    Scaled<T> factor = power(order, all<T>(0), a);
    factor.exponent = madd(order, all<T>(p - a), factor.exponent);
    if (p == 0) {
      factor.exponent = -binary_order(share);
      team.each(n, [&](int i) { R(i, i) = R(i, i) + S(order * all<T>(kLog2) * share); });
    }
    const T most = all<T>(Given(job.option) == Given::kSingle ? 0x1p127 : 0x1p1023);
    hard = hard || share <= all<T>(kLeastShare);
    for (int d = 0; d < series.D; ++d) {
      transform(team, V, R[series.terms() - series.D + d], W, X);
      team.each(n, n, [&](int i, int j) {
        X(i, j) = X(i, j) * factor.mantissa * factor.first_factor() * factor.second_factor();
      });
      hard = !(largest(team, 1, n, n, X, scratch) < most) || hard;
      io.store(kF, d, n, n, X);
    }
    io.store_info(flag<T>(hard, kHard));
  }

 private:
  UTP_FN void transform(const Team& team, View<S> left, View<S> Z, View<S> right,
                        View<S> result) const {
    assign(team, arithmetic.C, {n, n, n, left, Z});
    assign(team, result, {n, n, n, arithmetic.C, right});
  }

  // Brings all terms into the Schur basis, and divides them by the power of two that it returns.
  // The eigenvalues move towards 1 but not past it, so undoing that neither cancels nor overflows.
  template <class Io>
  UTP_FN T load(const Team& team, const Io& io, const Job& job, Mask<T>& hard) const {
    io.load(kT, 0, n, n, X);
    io.load(kV, 0, n, n, V);
    io.load(kW, 0, n, n, W);
    for (int term = 1; term < series.terms(); ++term) {
      const int bits = term / series.D;
      series.load(team, io, bits, term % series.D, X[term]);
      if ((bits & (bits - 1)) == 0) transform(team, W, X[term], V, X[term]);
    }
    const T one = all<T>(1);
    T low = all<T>(INFINITY), high = all<T>(0);
    for (int i = 0; i < n; ++i)
      low = smaller(grow(all<T>(0), X(i, i)), low), high = grow(high, magnitude(X(i, i)));
    const T scale = scale_of(larger(low, one)) * inverse_power(scale_of(larger(one / high, one)));
    hard = !(high * all<T>(1 / kSpread) < low && low > T(Format<T>::kTiny)) ||
           steep(job, binary_order(high) - binary_order(low));
    team.sync();
    arithmetic.scale(team, X, inverse_power(scale), X);
    team.each(n, n, [&](int i, int j) {
      X(i, j) = i > j ? all<S>(0) : select(hard, all<S>(i == j), X(i, j));
    });
    return scale;
  }

  // Where the product of a whole power and a fraction cancels by more than rounding the input would
  // cost, given the base 2 logarithm of the spread of the eigenvalues.
  UTP_FN Mask<T> steep(const Job& job, T spread) const {
    const double p = job.rtol, whole = double(std::int64_t(p)), order = series.order();
    const double excess =
        smaller(whole, order + whole - p) - smaller(larger(order + 1 - p, 0.0), 1.0);
    const bool single = Given(job.option) == Given::kSingle;
    const double allowed = single ? Thresholds<float>::kSteepBits : Thresholds<double>::kSteepBits;
    return spread * all<T>(p > 2 ? excess : 0) > all<T>(allowed);
  }

  // Takes one root, or as many as the polynomial needs. Returns the power that they make.
  UTP_FN T take_roots(const Team& team, bool only_one) const {
    const View<S> C = arithmetic.C;
    const T one = all<T>(1);
    // The terms of order d act like a base whose logarithm is larger by about log d.
    const T more = binary_order(all<T>(series.order() + 1));
    team.each(n, [&](int i) { y[i] = X(i, i) - S(one); });
    for (T share = one;;) {
      Mask<T> lanes = share == one;
      if (!only_one) {
        team.each(n, n, [&](int i, int j) { C(i, j) = i == j ? y[i] : X(i, j); });
        const T distance = madd(more, share, norm_bound(team, n, C, scratch));
        lanes = distance * all<T>(kNearness) > one && share > all<T>(kLeastShare);
      }
      if (!any(lanes)) return share;
      arithmetic.take_root(team, X, lanes);
      // √x − 1 = (x − 1) / (√x + 1) does not cancel.
      team.each(n, [&](int i) { y[i] = select(lanes, y[i] * reciprocal(X(i, i) + S(one)), y[i]); });
      share = select(lanes, share * all<T>(0.5), share);
    }
  }

  // R = Xᵃ − I, or for a = 0 the logarithm, by Horner's rule.
  UTP_FN void polynomial(const Team& team, double a) const {
    team.each(n, [&](int i) { X(i, i) = y[i]; });
    const auto coefficient = [a](int degree) {
      double above = a == 0 ? 1 : a, below = 1;
      for (int count = 1; count < degree; ++count) above *= a - count, below *= count + 1;
      return all<T>(above / below);
    };
    arithmetic.scale(team, X, coefficient(kDegree), R);
    for (int degree = kDegree - 1; degree > 0; --degree) {
      team.each(n, [&](int i) { R(i, i) = R(i, i) + S(coefficient(degree)); });
      arithmetic.multiply(team, X, R, !nowhere<T>());
    }
  }

  // Squares I + R. While an entry of its diagonal is near 1, that is squared as 1 + y.
  UTP_FN void undo_roots(const Team& team, T share) const {
    const S one = all<S>(1);
    team.each(n, [&](int i) { y[i] = R(i, i), R(i, i) = one + y[i]; });
    for (Mask<T> lanes; any(lanes = share < one.re); share = share + share) {
      arithmetic.multiply(team, R, R, lanes);
      team.each(n, [&](int i) {
        y[i] = madd(y[i], y[i], y[i] + y[i]);
        R(i, i) = select(lanes && magnitude(y[i]) < all<T>(0.5), one + y[i], R(i, i));
      });
    }
  }
};

}  // namespace utp::UTP_TARGET
