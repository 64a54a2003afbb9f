// The operations that the core asks of its scalar type T, here for float and double.
//
// A SIMD pack offers the same ones, with a mask in place of bool. So the core never branches on a
// value: it selects, and uses `any` only to skip work that would change no lane. Counts and indices
// that differ between matrices are held in T too. Fused multiply-adds are spelled out and the
// compiler adds none, so a matrix meets the same roundings whatever runs beside it.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>

#include "config.h"

namespace utp::UTP_TARGET {

template <class T>
struct Format : Format<typename T::Real> {};

template <>
struct Format<double> {
  using Real = double;
  using Bits = std::int64_t;
  static constexpr double kEps = 0x1p-52, kTiny = 0x1p-1022, kLargestOrder = 1022;
  static constexpr Bits kExponent = 0x7ff0000000000000, kOne = 0x3ff0000000000000;
};

template <>
struct Format<float> {
  using Real = float;
  using Bits = std::int32_t;
  static constexpr float kEps = 0x1p-23f, kTiny = 0x1p-126f, kLargestOrder = 126;
  static constexpr Bits kExponent = 0x7f800000, kOne = 0x3f800000;
};

template <class T>
using Real = typename Format<T>::Real;

template <class S>
struct Field {
  using Part = S;
  static constexpr bool kIsComplex = false;
};

// The type of the real and imaginary parts.
template <class S>
using Part = typename Field<S>::Part;
template <class S>
constexpr bool kIsComplex = Field<S>::kIsComplex;
template <class S>
using Mask = decltype(Part<S>() < Part<S>());

template <class To, class From>
UTP_FN To bit_cast(const From& from) {
  static_assert(sizeof(To) == sizeof from);
  // To need not have a default constructor.
  union Copy {
    To to;
    UTP_FN Copy() {}
  } copy;
  memcpy(static_cast<void*>(&copy.to), &from, sizeof from);
  return copy.to;
}

#if defined(__FMA__) || defined(__aarch64__) || defined(__CUDA_ARCH__)
UTP_FN double madd(double a, double b, double c) { return ::fma(a, b, c); }
UTP_FN float madd(float a, float b, float c) { return ::fmaf(a, b, c); }
#else
UTP_FN double madd(double a, double b, double c) { return a * b + c; }
UTP_FN float madd(float a, float b, float c) { return a * b + c; }
#endif

UTP_FN double root(double x) { return ::sqrt(x); }
UTP_FN float root(float x) { return ::sqrtf(x); }
UTP_FN double magnitude(double x) { return ::fabs(x); }
UTP_FN float magnitude(float x) { return ::fabsf(x); }
UTP_FN bool any(bool mask) { return mask; }

#define UTP_SCALAR_OPERATIONS(R)                                                               \
  UTP_FN R select(bool mask, R a, R b) { return mask ? a : b; }                                \
  /* Both give b if either argument is NaN. */                                                 \
  UTP_FN R larger(R a, R b) { return a > b ? a : b; }                                          \
  UTP_FN R smaller(R a, R b) { return a < b ? a : b; }                                         \
  /* The largest power of two up to x, and the inverse of a power of two. */                   \
  UTP_FN R floor_power(R x) {                                                                  \
    return bit_cast<R>(bit_cast<Format<R>::Bits>(x) & Format<R>::kExponent);                   \
  }                                                                                            \
  UTP_FN R inverse_power(R x) {                                                                \
    return bit_cast<R>(2 * Format<R>::kOne - bit_cast<Format<R>::Bits>(x));                    \
  }                                                                                            \
  /* The bits of x >= 0 as a number: a logarithm up to scale, linear between powers of two. */ \
  UTP_FN R rough_log(R x) { return R(bit_cast<Format<R>::Bits>(x)); }                          \
  UTP_FN R rough_exp(R x) { return bit_cast<R>(Format<R>::Bits(x)); }
UTP_SCALAR_OPERATIONS(double)
UTP_SCALAR_OPERATIONS(float)
#undef UTP_SCALAR_OPERATIONS

// to[index] = x. The index is below the largest dimension of the job's shape, so a backend that
// keeps `to` in registers can overload this.
template <class R>
UTP_FN void scatter(R* to, R index, R x) {
  to[int(index)] = x;
}

// A constant in every lane.
template <class T, class Number>
UTP_FN T all(Number value) {
  return T(Real<T>(value));
}

template <class T>
UTP_FN Mask<T> nowhere() {
  return all<Part<T>>(0) > all<Part<T>>(0);
}

template <class T>
UTP_FN Mask<T> is_finite(T size) {
  return size < all<T>(INFINITY);
}

// The larger of `size` and |x|, where NaN counts as infinite.
template <class T>
UTP_FN T grow(T size, T x) {
  return larger(smaller(magnitude(x), all<T>(INFINITY)), size);
}

// A power of two near `size` whose inverse is a normal number too.
template <class T>
UTP_FN T scale_of(T size) {
  constexpr Real<T> kTiny = Format<T>::kTiny;
  return floor_power(smaller(larger(size, T(kTiny)), T(1 / kTiny)));
}

}  // namespace utp::UTP_TARGET
