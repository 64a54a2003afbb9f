// Roots, powers and the logarithm of a Hermitian multiseries whose base is diagonal and positive.
//
// No step divides by a gap. A square root solves diag(s) S_i + S_i diag(s) = X_i − Σ S_a S_b for
// each term. After k of them, X^(1/2ᵏ) = I + Y is so near I that a polynomial gives
//
//   log X = 2ᵏ log(I + Y),    Xᵃ = ((I + Y)ᵃ)^(2ᵏ).
//
// For a power above 1 the squarings would cancel. So only its fraction is found in this way.
#pragma once

#include "../base/exponents.h"
#include "multiseries.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct Fractional {
  using T = Part<S>;
  // The polynomial of this degree is exact to rounding while ‖Y‖ is below 1 / kNearness.
  static constexpr int kDegree = sizeof(Real<T>) == 4 ? 6 : 12, kNearness = 26;

  Multiseries series;
  View<S> X, R, original, C;  // the bases of the first three are not used
  View<T> H;
  T *x, *r, *y;  // the bases of X and R, and scratch

  UTP_FN Fractional(Shape shape, Workspace<Team, S>& space)
      : series(shape),
        X(space.fast.series(series.terms(), shape.N, shape.N)),
        R(space.fast.series(series.terms(), shape.N, shape.N)),
        original(space.rare.series(series.terms(), shape.N, shape.N)),
        C(space.fast.matrix(shape.N, shape.N)),
        H(space.fast.real_matrix(shape.N, shape.N)),
        x(space.fast.real_vector(shape.N)),
        r(space.fast.real_vector(shape.N)),
        y(space.fast.real_vector(shape.N)) {}

  // Returns the power p of X, or for p = 0 its logarithm over a power of two, whose order is added
  // to `exponent`. The base is diag(w) / `scale`, ascending, and has the logarithms `logs`.
  UTP_FN View<S> apply(const Team& team, double p, const T* w, T scale, const T* logs,
                       T& exponent) const {
    const int n = series.n, whole = p > 1 ? int(p) : 0;
    const double a = p - whole;
    const bool is_root = a == 0.5 || a == -0.5;
    const T one = all<T>(1), shrink = inverse_power(scale);
    team.each(n, [&](int i) { x[i] = w[i] * shrink; });
    for (int term = 1; whole > 0 && term < series.terms(); ++term)
      copy(team, n, n, X[term], original[term]);

    // The terms of order d act like a base whose logarithm is larger by about log d.
    T distance = all<T>(2), share = one;
    if (!is_root)
      distance = (larger(-logs[0], logs[n - 1]) + one + binary_order(all<T>(series.order()))) *
                 all<T>(kNearness * (a < -1 ? -a : 1));
    for (Mask<T> lanes; any(lanes = distance * share > one);) {
      take_root(team, lanes);
      share = select(lanes, share * all<T>(0.5), share);
    }
    if (a == -0.5) invert(team);
    if (!is_root) {
      polynomial(team, a, logs, share);
      p == 0 ? void(exponent = exponent - binary_order(share)) : undo_roots(team, a, logs, share);
    }

    const View<S> result = a == 0.5 ? X : R;
    T* const base = a == 0.5 ? x : r;
    if (whole > 0) team.each(n, [&](int i) { y[i] = w[i] * shrink; });
    for (int k = 0; k < whole; ++k) multiply(team, original, y, result, base, all<T>(0));
    return result;
  }

 private:
  // Sets entry (i, j) of each term of Z to f(term, i, j, c), where c is that of A B without the
  // bases. Upwards, A and B may be Z as it is found, and downwards, as it was.
  template <class F>
  UTP_FN void update(const Team& team, View<S> Z, View<S> A, View<S> B, bool upwards, F f) const {
    const int n = series.n, D = series.D, sets = series.sets();
    for (int outer = 0; outer < sets; ++outer)
      for (int inner = 0; inner < D; ++inner) {
        const int bits = upwards ? outer : sets - 1 - outer, d = upwards ? inner : D - 1 - inner;
        const int term = bits * D + d;
        if (term == 0) continue;
        team.each(n, n, [&](int i, int j) { C(i, j) = all<S>(0); });
        series.add_term<kUpperResult, false>(team, C, A, B, bits, d);
        each_upper(team, n, [&](int i, int j) { set_both(Z[term], i, j, f(term, i, j, C(i, j))); });
      }
  }

  UTP_FN void take_root(const Team& team, Mask<T> lanes) const {
    team.each(series.n, [&](int i) { x[i] = select(lanes, root(x[i]), x[i]); });
    each_upper(team, series.n, [&](int i, int j) { H(i, j) = reciprocal(x[i] + x[j]); });
    update(team, X, X, X, true, [&](int term, int i, int j, S c) {
      return select(lanes, (X[term](i, j) - c) * H(i, j), X[term](i, j));
    });
  }

  // R = X⁻¹
  UTP_FN void invert(const Team& team) const {
    team.each(series.n, [&](int i) { r[i] = reciprocal(x[i]); });
    // In this triangle the row has the smaller eigenvalue, so R is the left factor.
    update(team, R, R, X, true,
           [&](int term, int i, int j, S c) { return madd(X[term](i, j), r[i], c) * -r[j]; });
  }

  // B = A B + constant. In the triangle that is computed the row has the smaller eigenvalue, so an
  // A with a small base shrinks large terms of B, and nothing cancels.
  UTP_FN void multiply(const Team& team, View<S> A, const T* a, View<S> B, T* b, T constant) const {
    update(team, B, A, B, false, [&](int term, int i, int j, S c) {
      return madd(B[term](i, j), a[i], madd(A[term](i, j), b[j], c));
    });
    team.each(series.n, [&](int i) { b[i] = madd(a[i], b[i], constant); });
  }

  // R = Xᵃ, or for a = 0 the logarithm, where X is the power `share` of the input.
  UTP_FN void polynomial(const Team& team, double a, const T* logs, T share) const {
    const int n = series.n;
    T coefficients[kDegree + 1];
    double coefficient = a == 0 ? 1 : a;
    coefficients[0] = all<T>(a != 0);
    for (int k = 1; k <= kDegree; ++k)
      coefficients[k] = all<T>(coefficient), coefficient *= (a - k) * (1.0 / (k + 1));
    const T last = coefficients[kDegree], before = coefficients[kDegree - 1];
    team.each(n,
              [&](int i) { x[i] = small_expm1(logs[i] * share), r[i] = madd(x[i], last, before); });
    for (int term = 1; term < series.terms(); ++term)
      team.each(n, n, [&](int i, int j) { R[term](i, j) = X[term](i, j) * last; });
    for (int k = kDegree - 2; k >= 0; --k) multiply(team, X, x, R, r, coefficients[k]);
  }

  // Squares R until it is the power a. While its base is near 1, that is squared as 1 + y.
  UTP_FN void undo_roots(const Team& team, double a, const T* logs, T share) const {
    const T one = all<T>(1);
    team.each(series.n,
              [&](int i) { y[i] = small_expm1(logs[i] * share * all<T>(a)), r[i] = one + y[i]; });
    for (Mask<T> lanes; any(lanes = share < one); share = share + share) {
      update(team, R, R, R, false, [&](int term, int i, int j, S c) {
        return select(lanes, madd(R[term](i, j), r[i] + r[j], c), R[term](i, j));
      });
      team.each(series.n, [&](int i) {
        y[i] = madd(y[i], y[i], y[i] + y[i]);
        r[i] = select(lanes, select(r[i] < all<T>(0.7), r[i] * r[i], one + y[i]), r[i]);
      });
    }
  }
};

}  // namespace utp::UTP_TARGET
