// Products that stay in range, the logarithm and powers.
#pragma once

#include "complex.h"

namespace utp::UTP_TARGET {

constexpr double kLog2 = 0.6931471805599453094;

// The base 2 logarithm of a normal x > 0: exact at powers of two, and linear between them.
template <class T>
UTP_FN T binary_order(T x) {
  return (rough_log(x) - rough_log(all<T>(1))) * T(Format<T>::kEps);
}

// 2^e for an integer e, or the nearest power of two whose inverse is a normal number too.
template <class T>
UTP_FN T two_to(T e) {
  const T most = all<T>(Format<T>::kLargestOrder);
  e = smaller(larger(e, -most), most);
  return rough_exp(madd(e, T(1 / Format<T>::kEps), rough_log(all<T>(1))));
}

// exp(x) − 1, for |x| up to log(2) / 2.
template <class T>
UTP_FN T small_expm1(T x) {
  T sum = all<T>(0);
  for (int k = sizeof(Real<T>) == 4 ? 7 : 13; k > 0; --k) {
    const T term = x * all<T>(1.0 / k);
    sum = madd(sum, term, term);
  }
  return sum;
}

// The logarithm of a normal x > 0, as `order` log(2) + `rest`, where `order` is an integer.
template <class T>
struct Logarithm {
  T order, rest;

  UTP_FN explicit Logarithm(T x) {
    // With x within a factor √2 of 1, log x = 2 artanh z converges quickly.
    const T scale = scale_of(x * all<T>(1.4142135623730950488)), one = all<T>(1);
    x = x * inverse_power(scale);
    const T z = (x - one) / (x + one);
    T sum = all<T>(0);
    for (int k = sizeof(Real<T>) == 4 ? 9 : 21; k > 1; k -= 2)
      sum = (sum + all<T>(2.0 / k)) * (z * z);
    order = binary_order(scale), rest = madd(sum, z, z + z);
  }

  // That of x / 2^e.
  UTP_FN T over(T e) const { return madd(order - e, all<T>(kLog2), rest); }
};

// A number near 1, or zero, times a power of two.
template <class S>
struct Scaled {
  using T = Part<S>;

  S mantissa = all<S>(1);
  T exponent = all<T>(0);

  UTP_FN void multiply(S x) {
    mantissa = mantissa * shrunk(x);
    mantissa = shrunk(mantissa);
  }

  // The power of two as two factors, for it may be out of range where its product is not.
  UTP_FN T first_factor() const { return two_to(exponent); }
  UTP_FN T second_factor() const { return two_to(exponent - binary_order(first_factor())); }
  UTP_FN S value() const { return mantissa * first_factor() * second_factor(); }

  // The logarithm of the modulus.
  UTP_FN T logarithm() const {
    const T size = kIsComplex<S> ? root(squared(mantissa)) : magnitude(mantissa);
    return select(size == all<T>(0), all<T>(-INFINITY), Logarithm<T>(size).over(-exponent));
  }

 private:
  UTP_FN S shrunk(S x) {
    const T scale = scale_of(magnitude(x));
    exponent = exponent + binary_order(scale);
    return x * inverse_power(scale);
  }
};

// The power p of the number with the logarithm `order` log(2) + `rest`, for |p| < 16.
template <class T>
UTP_FN Scaled<T> power(T order, T rest, double p) {
  // The leading bits of p multiply the order exactly, so a large result is no less accurate.
  const double head = int(p * 256) / 256.0;
  const T whole = order * all<T>(head), shift = all<T>(1.5 / Format<T>::kEps);
  rest = madd(order, all<T>(p - head), rest * all<T>(p / kLog2));
  const T exponent = whole + rest + shift - shift;
  return {all<T>(1) + small_expm1((whole - exponent + rest) * all<T>(kLog2)), exponent};
}

}  // namespace utp::UTP_TARGET
