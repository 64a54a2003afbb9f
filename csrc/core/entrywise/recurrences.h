// Entrywise functions of a short series, and their pullbacks, as in torch_utp/_series/terms.py.
//
// A function y = f(x) is given by y' = u x', with an equation for its slope u = f'(x). Term k of y
// depends on term j of x through u[k - j], so the pullback needs only u, which it computes again.
#pragma once

#include "../base/config.h"

namespace utp::UTP_TARGET::entrywise {

constexpr int MOST_TERMS = 8;

enum class Equation {
  EXPONENTIAL,  // u = y
  OSCILLATION,  // u' = b y x'
  RICCATI,      // u = c + a y + b y^2
};

// T is a number, or a register of numbers. A term that is known to be zero is never read.
template <class T>
struct Series {
  T terms[MOST_TERMS];
  unsigned present;

  UTP_INLINE bool has(int k) const { return present >> k & 1; }
  UTP_INLINE T& operator[](int k) { return terms[k]; }
  UTP_INLINE const T& operator[](int k) const { return terms[k]; }
};

// u[0], where it follows from y[0].
template <class Real, class T>
UTP_INLINE T first_slope(Equation equation, Real a, Real b, Real c, const T& y) {
  return equation == Equation::RICCATI ? c + (a + b * y) * y : y;
}

// f''(x) / 2.
template <class Real, class T>
UTP_INLINE T half_curvature(Equation equation, Real a, Real b, const T& y, const T& u) {
  if (equation == Equation::RICCATI) return (a / 2 + b * y) * u;
  return (equation == Equation::OSCILLATION ? b / 2 : Real(0.5)) * y;
}

// Term k of the integral of u x'.
template <class Real, class T>
UTP_INLINE void integrate(int k, const Series<T>& x, const Series<T>& u, T& term) {
  T sum = {};
  for (int j = 1; j < k; ++j)
    if (x.has(j)) sum += Real(j) / Real(k) * x[j] * u[k - j];
  if (x.has(k)) sum += x[k] * u[0];
  term = sum;
}

// Given y[0] and u[0], finds the D terms of y, and the first `slopes` of u, which are D - 1 or D.
template <class Real, class T>
UTP_INLINE void lift(Equation equation, Real a, Real b, int D, int slopes, const Series<T>& x,
                     Series<T>& y, Series<T>& u) {
  for (int k = 1; k < D; ++k) {
    integrate<Real>(k, x, u, y[k]);
    if (k == slopes) break;
    if (equation == Equation::EXPONENTIAL) {
      u[k] = y[k];
    } else if (equation == Equation::OSCILLATION) {
      integrate<Real>(k, x, y, u[k]);
      u[k] *= b;
    } else {
      T sum = (a + 2 * b * y[0]) * y[k];
      for (int j = 1; 2 * j <= k; ++j) sum += (2 * j == k ? b : 2 * b) * y[j] * y[k - j];
      u[k] = sum;
    }
  }
}

// Term k of x y.
template <class T>
UTP_INLINE void convolve(int k, const Series<T>& x, const Series<T>& y, T& term) {
  T sum = {};
  for (int j = 0; j <= k; ++j)
    if (x.has(j) && y.has(k - j)) sum += x[j] * y[k - j];
  term = sum;
}

// The cotangent of term j of x, where a series with the cotangent `bar` has the slope u in x.
template <class T>
UTP_INLINE void correlate(int j, int D, const Series<T>& bar, const Series<T>& u, T& term) {
  T sum = {};
  for (int k = j; k < D; ++k)
    if (bar.has(k) && u.has(k - j)) sum += bar[k] * u[k - j];
  term = sum;
}

}  // namespace utp::UTP_TARGET::entrywise
