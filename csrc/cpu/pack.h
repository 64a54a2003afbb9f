// A SIMD register as the core's scalar type, for the instruction set of this translation unit.
//
// It rests on the vector extensions of GCC and Clang, with intrinsics for the few operations that
// they lack. A SIMD library would add a build dependency and save only these lines.
// Streaming stores are left out: they gain 5% or less.
#pragma once

#if defined(__SSE2__)
// GCC 12 warns about its own _mm512_undefined_pd.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#if !defined(__clang__)
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#if defined(__AVX__)
#include <immintrin.h>
#else
#include <emmintrin.h>  // seconds less to read
#endif
#pragma GCC diagnostic pop
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "../core/base/scalar.h"

namespace utp::UTP_TARGET {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#define UTP_INTRINSIC(name) _mm512_##name
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#define UTP_INTRINSIC(name) _mm256_##name
#elif defined(__SSE2__)
constexpr int kVectorBytes = 16, kRegisters = 16;
#define UTP_INTRINSIC(name) _mm_##name
#else
constexpr int kVectorBytes = 16, kRegisters = 32;
#endif

// Calls the _pd or the _ps form of an intrinsic, whichever suits R.
#define UTP_BY_TYPE(name, suffix, ...)                      \
  [&] {                                                     \
    if constexpr (sizeof(R) == 8)                           \
      return UTP_INTRINSIC(name##_pd##suffix)(__VA_ARGS__); \
    else                                                    \
      return UTP_INTRINSIC(name##_ps##suffix)(__VA_ARGS__); \
  }()

// Likewise for the _f64 and _f32 forms of NEON. The operands are cast to `Neon`.
#define UTP_NEON(name, ...)                  \
  [&] {                                      \
    if constexpr (sizeof(R) == 8) {          \
      using Neon = float64x2_t;              \
      return (Reals)name##_f64(__VA_ARGS__); \
    } else {                                 \
      using Neon = float32x4_t;              \
      return (Reals)name##_f32(__VA_ARGS__); \
    }                                        \
  }()

template <class R>
struct Vectors;
template <>
struct Vectors<double> {
  using Reals = double __attribute__((vector_size(kVectorBytes)));
  using Bits = std::int64_t __attribute__((vector_size(kVectorBytes)));
};
template <>
struct Vectors<float> {
  using Reals = float __attribute__((vector_size(kVectorBytes)));
  using Bits = std::int32_t __attribute__((vector_size(kVectorBytes)));
};

template <class R>
struct Lanes {
#if defined(__AVX512F__)
  unsigned short bits;
  friend bool any(Lanes a) { return (sizeof(R) == 8 ? a.bits & 0xff : a.bits) != 0; }
#else
  typename Vectors<R>::Bits bits;
  friend bool any(Lanes a) {
#if defined(__SSE2__)
    return UTP_BY_TYPE(movemask, , (typename Vectors<R>::Reals)a.bits) != 0;
#elif defined(__aarch64__)
    return vmaxvq_u32((uint32x4_t)a.bits) != 0;
#else
    bool found = false;
    for (unsigned lane = 0; lane < kVectorBytes / sizeof(R); ++lane) found |= a.bits[lane] != 0;
    return found;
#endif
  }
#endif
  friend Lanes operator&&(Lanes a, Lanes b) { return {decltype(bits)(a.bits & b.bits)}; }
  friend Lanes operator||(Lanes a, Lanes b) { return {decltype(bits)(a.bits | b.bits)}; }
  friend Lanes operator!(Lanes a) { return {decltype(bits)(~a.bits)}; }
};

template <class R>
struct Pack {
  using Real = R;
  using Reals = typename Vectors<R>::Reals;
  using Bits = typename Vectors<R>::Bits;
  typedef Reals Unaligned __attribute__((aligned(sizeof(R))));
  static constexpr int kWidth = kVectorBytes / sizeof(R);

  Reals v;

  Pack() = default;
  Pack(Reals v) : v(v) {}
  explicit Pack(R x) : v(x - Reals{}) {}

  static Pack load(const R* from) { return *reinterpret_cast<const Unaligned*>(from); }
  void store(R* to) const { *reinterpret_cast<Unaligned*>(to) = v; }

  // These touch only the first `count` elements of memory. The other lanes load as zero.
  static Pack load(const R* from, int count) {
#if defined(__AVX512F__)
    return UTP_BY_TYPE(maskz_loadu, , (1u << count) - 1, from);
#elif defined(__AVX2__)
    return UTP_BY_TYPE(maskload, , from, (__m256i)(lane_numbers() < Pack(R(count))).bits);
#else
    Reals v = {};
    for (int lane = 0; lane < kWidth; ++lane)
      if (lane < count) v[lane] = from[lane];
    return v;
#endif
  }
  void store(R* to, int count) const {
#if defined(__AVX512F__)
    UTP_BY_TYPE(mask_storeu, , to, (1u << count) - 1, v);
#elif defined(__AVX2__)
    UTP_BY_TYPE(maskstore, , to, (__m256i)(lane_numbers() < Pack(R(count))).bits, v);
#else
    for (int lane = 0; lane < kWidth; ++lane)
      if (lane < count) to[lane] = v[lane];
#endif
  }

  void store_integers(std::int32_t* to) const {
    typedef std::int32_t Integers __attribute__((vector_size(4 * kWidth), aligned(4)));
    *reinterpret_cast<Integers*>(to) = __builtin_convertvector(v, Integers);
  }

  static Pack lane_numbers() {
    static constexpr R kNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load(kNumbers);
  }

  friend Pack operator+(Pack a, Pack b) { return a.v + b.v; }
  friend Pack operator-(Pack a, Pack b) { return a.v - b.v; }
  friend Pack operator*(Pack a, Pack b) { return a.v * b.v; }
  friend Pack operator/(Pack a, Pack b) { return a.v / b.v; }
  friend Pack operator-(Pack a) { return -a.v; }

#if defined(__AVX512F__)
  friend Lanes<R> operator<(Pack a, Pack b) {
    return {UTP_BY_TYPE(cmp, _mask, a.v, b.v, _CMP_LT_OQ)};
  }
  friend Lanes<R> operator<=(Pack a, Pack b) {
    return {UTP_BY_TYPE(cmp, _mask, a.v, b.v, _CMP_LE_OQ)};
  }
  friend Lanes<R> operator==(Pack a, Pack b) {
    return {UTP_BY_TYPE(cmp, _mask, a.v, b.v, _CMP_EQ_OQ)};
  }
  friend Pack select(Lanes<R> m, Pack a, Pack b) {
    return UTP_BY_TYPE(mask_blend, , m.bits, b.v, a.v);
  }
#else
#if defined(__SSE2__) && !defined(__AVX2__)
  // GCC 12 crashes on the plain comparisons of doubles without SSE4.
  friend Lanes<R> operator<(Pack a, Pack b) { return {(Bits)UTP_BY_TYPE(cmplt, , a.v, b.v)}; }
  friend Lanes<R> operator<=(Pack a, Pack b) { return {(Bits)UTP_BY_TYPE(cmple, , a.v, b.v)}; }
  friend Lanes<R> operator==(Pack a, Pack b) { return {(Bits)UTP_BY_TYPE(cmpeq, , a.v, b.v)}; }
#else
  friend Lanes<R> operator<(Pack a, Pack b) { return {(Bits)(a.v < b.v)}; }
  friend Lanes<R> operator<=(Pack a, Pack b) { return {(Bits)(a.v <= b.v)}; }
  friend Lanes<R> operator==(Pack a, Pack b) { return {(Bits)(a.v == b.v)}; }
#endif
  friend Pack select(Lanes<R> m, Pack a, Pack b) {
#if defined(__AVX2__)
    return UTP_BY_TYPE(blendv, , b.v, a.v, (Reals)m.bits);
#else
    return (Reals)((m.bits & (Bits)a.v) | (~m.bits & (Bits)b.v));
#endif
  }
#endif
  friend Lanes<R> operator>(Pack a, Pack b) { return b < a; }
  friend Lanes<R> operator>=(Pack a, Pack b) { return b <= a; }

  friend Pack madd(Pack a, Pack b, Pack c) {
#if defined(__FMA__)
    return UTP_BY_TYPE(fmadd, , a.v, b.v, c.v);
#elif defined(__aarch64__)
    return UTP_NEON(vfmaq, (Neon)c.v, (Neon)a.v, (Neon)b.v);
#else
    return a * b + c;
#endif
  }

  // c − a b
  friend Pack msub(Pack a, Pack b, Pack c) {
#if defined(__FMA__)
    return UTP_BY_TYPE(fnmadd, , a.v, b.v, c.v);
#elif defined(__aarch64__)
    return UTP_NEON(vfmsq, (Neon)c.v, (Neon)a.v, (Neon)b.v);
#else
    return c - a * b;
#endif
  }

#if defined(__SSE2__)
  friend Pack root(Pack a) { return UTP_BY_TYPE(sqrt, , a.v); }
  friend Pack larger(Pack a, Pack b) { return UTP_BY_TYPE(max, , a.v, b.v); }
  friend Pack smaller(Pack a, Pack b) { return UTP_BY_TYPE(min, , a.v, b.v); }
#else
  friend Pack root(Pack a) {
#if defined(__aarch64__)
    return UTP_NEON(vsqrtq, (Neon)a.v);
#else
    for (int lane = 0; lane < kWidth; ++lane) a.v[lane] = root(R(a.v[lane]));
    return a;
#endif
  }
  friend Pack larger(Pack a, Pack b) { return select(a > b, a, b); }
  friend Pack smaller(Pack a, Pack b) { return select(a < b, a, b); }
#endif

  friend Pack magnitude(Pack a) { return (Reals)((Bits)a.v & ~sign_mask()); }
  friend Pack floor_power(Pack a) { return (Reals)((Bits)a.v & Format<R>::kExponent); }
  friend Pack inverse_power(Pack a) { return (Reals)(2 * Format<R>::kOne - (Bits)a.v); }
  friend Pack rough_log(Pack a) { return __builtin_convertvector((Bits)a.v, Reals); }
  friend Pack rough_exp(Pack a) { return (Reals) __builtin_convertvector(a.v, Bits); }

  friend void scatter(Pack* to, Pack index, Pack x) {
#if defined(__AVX512F__)
    const Bits offsets =
        __builtin_convertvector(madd(index, Pack(R(kWidth)), lane_numbers()).v, Bits);
    if constexpr (sizeof(R) == 8)
      _mm512_i64scatter_pd(to, (__m512i)offsets, x.v, 8);
    else
      _mm512_i32scatter_ps(to, (__m512i)offsets, x.v, 4);
#else
    for (int lane = 0; lane < kWidth; ++lane) to[int(index.v[lane])].v[lane] = x.v[lane];
#endif
  }

 private:
  static Bits sign_mask() { return (Bits)Pack(R(-0.0)).v; }
};

}  // namespace utp::UTP_TARGET
