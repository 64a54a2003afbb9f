// Complex numbers over any scalar type, and the operations that let one kernel serve both fields.
//
// In a kernel, S is the type of a matrix's entries and T = Part<S> that of real numbers.
#pragma once

#include "scalar.h"

namespace utp::UTP_TARGET {

template <class T>
struct Complex {
  using Real = typename Format<T>::Real;

  T re, im;

  Complex() = default;
  UTP_FN Complex(T re, T im) : re(re), im(im) {}
  template <class Number>
  UTP_FN explicit Complex(Number x) : re(x), im(Real(0)) {}
};

template <class T>
struct Field<Complex<T>> {
  using Part = T;
  static constexpr bool kIsComplex = true;
};

// c − a b
template <class A, class B, class C>
UTP_FN C msub(A a, B b, C c) {
  return madd(-a, b, c);
}

template <class T>
UTP_FN T conjugate(T x) {
  return x;
}
template <class T>
UTP_FN T real_part(T x) {
  return x;
}
template <class T>
UTP_FN T imaginary_part(T) {
  return all<T>(0);
}
// |x|²
template <class T>
UTP_FN T squared(T x) {
  return x * x;
}
// sum + |x|²
template <class S>
UTP_FN Part<S> add_squared(Part<S> sum, S x) {
  if constexpr (kIsComplex<S>)
    return madd(x.re, x.re, madd(x.im, x.im, sum));
  else
    return madd(x, x, sum);
}
// For a complex x, |x|² must be in range.
template <class T>
UTP_FN T reciprocal(T x) {
  return all<T>(1) / x;
}
// `sum` if x is finite, and NaN otherwise.
template <class T>
UTP_FN T taint(T sum, T x) {
  return madd(x, all<T>(0), sum);
}

#define UTP_COMPLEX  \
  template <class T> \
  UTP_FN
// clang-format off
UTP_COMPLEX Complex<T> conjugate(Complex<T> z) { return {z.re, -z.im}; }
UTP_COMPLEX T real_part(Complex<T> z) { return z.re; }
UTP_COMPLEX T imaginary_part(Complex<T> z) { return z.im; }
UTP_COMPLEX T squared(Complex<T> z) { return madd(z.re, z.re, z.im * z.im); }
UTP_COMPLEX Complex<T> reciprocal(Complex<T> z) { return conjugate(z) * reciprocal(squared(z)); }
UTP_COMPLEX T taint(T sum, Complex<T> z) { return taint(taint(sum, z.re), z.im); }
// Up to √2 times the modulus, as in LAPACK's choice of pivots.
UTP_COMPLEX T magnitude(Complex<T> z) { return magnitude(z.re) + magnitude(z.im); }
UTP_COMPLEX T grow(T size, Complex<T> z) { return grow(grow(size, z.re), z.im); }

UTP_COMPLEX Complex<T> operator-(Complex<T> z) { return {-z.re, -z.im}; }
UTP_COMPLEX Complex<T> operator+(Complex<T> a, Complex<T> b) { return {a.re + b.re, a.im + b.im}; }
UTP_COMPLEX Complex<T> operator-(Complex<T> a, Complex<T> b) { return {a.re - b.re, a.im - b.im}; }
UTP_COMPLEX Complex<T> operator*(Complex<T> z, T x) { return {z.re * x, z.im * x}; }
UTP_COMPLEX Complex<T> operator*(T x, Complex<T> z) { return z * x; }
UTP_COMPLEX Complex<T> operator/(Complex<T> z, T x) { return {z.re / x, z.im / x}; }
UTP_COMPLEX Complex<T> operator*(Complex<T> a, Complex<T> b) {
  return {msub(a.im, b.im, a.re * b.re), madd(a.im, b.re, a.re * b.im)};
}
UTP_COMPLEX Complex<T> madd(Complex<T> a, Complex<T> b, Complex<T> c) {
  return {msub(a.im, b.im, madd(a.re, b.re, c.re)), madd(a.im, b.re, madd(a.re, b.im, c.im))};
}
UTP_COMPLEX Complex<T> msub(Complex<T> a, Complex<T> b, Complex<T> c) {
  return {madd(a.im, b.im, msub(a.re, b.re, c.re)), msub(a.im, b.re, msub(a.re, b.im, c.im))};
}
UTP_COMPLEX Complex<T> madd(Complex<T> z, T x, Complex<T> c) {
  return {madd(z.re, x, c.re), madd(z.im, x, c.im)};
}
UTP_COMPLEX Complex<T> madd(T x, Complex<T> z, Complex<T> c) { return madd(z, x, c); }
UTP_COMPLEX Complex<T> select(Mask<T> mask, Complex<T> a, Complex<T> b) {
  return {select(mask, a.re, b.re), select(mask, a.im, b.im)};
}
UTP_COMPLEX void scatter(Complex<T>* to, T index, Complex<T> z) {
  scatter(&to->re, index + index, z.re);
  scatter(&to->im, index + index, z.im);
}
// clang-format on
#undef UTP_COMPLEX

// Divides by x with products alone, also where 1/x or |x|² would be out of range.
template <class S>
struct Divisor {
  Part<S> shrink;
  S rest;

  UTP_FN explicit Divisor(S x)
      : shrink(inverse_power(scale_of(magnitude(x)))), rest(reciprocal(x * shrink)) {}
  UTP_FN S inverse() const { return rest * shrink; }
};

// The root whose real part is not negative. |z|² must be in range.
template <class T>
UTP_FN Complex<T> principal_root(Complex<T> z) {
  const T zero = all<T>(0), large = root((root(squared(z)) + magnitude(z.re)) * all<T>(0.5));
  const T small = select(large > zero, z.im / (large + large), zero);
  const Complex<T> left = {magnitude(small), select(z.im < zero, -large, large)};
  return select(z.re < zero, left, Complex<T>(large, small));
}

// re + i im, where a real S has no place for im.
template <class S>
UTP_FN S from_parts(Part<S> re, [[maybe_unused]] Part<S> im) {
  if constexpr (kIsComplex<S>)
    return {re, im};
  else
    return re;
}

}  // namespace utp::UTP_TARGET
