// The language and the execution model that a kernel assumes. This comes before the core.
//
// A block is blockDim.y teams of blockDim.x threads: whole warps that hold whole teams, or one team
// of several warps. `preamble` in launch.cpp defines UTP_REAL, UTP_VARIANT, UTP_UNROLLED and
// UTP_GENERAL.
//
// The tests compile the same source for the host, where the variant is a variable. They bring their
// own version of what stands under __CUDACC__.
#pragma once

#ifdef __CUDACC__
// NVRTC has no standard library, and this is all that the core needs of one.
namespace std {
using int32_t = int;
using int64_t = long long;
using uint32_t = unsigned;
using uint64_t = unsigned long long;
}  // namespace std
#define INFINITY __int_as_float(0x7f800000)
#define NAN __int_as_float(0x7fc00000)
#endif

#include "variant.h"

#ifdef __CUDACC__
// The constants of a variant reach the core's loops and addresses only if all of it is inlined. A
// general variant has few constants, and calls its long functions, so that it compiles soon.
#define UTP_INLINE __device__ __forceinline__
#if UTP_GENERAL
#define UTP_FN __device__ inline
#define UTP_RARE __device__ __noinline__
#else
#define UTP_FN UTP_INLINE
#define UTP_RARE UTP_INLINE
#endif

#define UTP_FIXED constexpr
#define UTP_UNROLL _Pragma("unroll")
#define UTP_UNROLL_FOUR _Pragma("unroll 4")
#define UTP_NO_UNROLL _Pragma("unroll 1")

// embed.py puts these before the core's loops. Left to itself, the compiler unrolls too few of them
// for a workspace to stay in registers, and too many where their bounds are not constants.
#if UTP_UNROLLED >= 1
#define UTP_OVER_ENTRIES UTP_UNROLL
#elif UTP_GENERAL
#define UTP_OVER_ENTRIES UTP_NO_UNROLL
#else
#define UTP_OVER_ENTRIES
#endif
#if UTP_UNROLLED >= 2
#define UTP_OVER_COEFFICIENTS UTP_UNROLL
#else
#define UTP_OVER_COEFFICIENTS UTP_NO_UNROLL
#endif

namespace utp::cuda {

constexpr Variant kVariant = UTP_VARIANT;

UTP_INLINE char* shared_memory() {
  extern __shared__ __align__(16) char memory[];
  return memory;
}

// An array of one thread, which stays in registers if every index is a constant.
template <class T>
struct Registers {
  T data[kVariant.place == kRegisters ? kVariant.spacing : 1];
};

}  // namespace utp::cuda
#endif

#include "../core/base/complex.h"

namespace utp::UTP_TARGET {

using namespace cuda;

UTP_INLINE int fixed_or(int fixed, int value) { return fixed ? fixed : value; }
UTP_INLINE int least(int a, int b) { return a < b ? a : b; }
UTP_INLINE int most(int a, int b) { return a > b ? a : b; }
UTP_INLINE int divide_up(int a, int b) { return unsigned(a + b - 1) / unsigned(b); }

// The smallest power of two from n on.
UTP_INLINE int power_from(int n) { return n <= 1 ? 1 : 1 << (32 - __clz(n - 1)); }

UTP_INLINE UTP_FIXED bool alone() { return kVariant.place == kRegisters; }
UTP_INLINE int lanes() { return fixed_or(kVariant.lanes, blockDim.x); }
UTP_INLINE int teams() { return fixed_or(kVariant.teams, blockDim.y); }

// The mask changes nothing, but tells the compiler the range.
UTP_INLINE unsigned member() { return threadIdx.x & (lanes() - 1); }

#ifdef __CUDACC__
// Each rotation of a QL sweep waits for the last. The hardware's estimate of the inverse root and
// one step of Newton's method replace a root and a division, in half the instructions.
UTP_INLINE void root_and_inverse(UTP_REAL square, UTP_REAL& length, UTP_REAL& inverse) {
  const UTP_REAL half = 0.5, guess = rsqrt(square);
  const UTP_REAL rough = square * guess, error = fma(-rough, half * guess, half);
  length = fma(rough, error, rough), inverse = fma(guess, error, guess);
}
#endif

// An index that is not a constant would move the whole workspace out of the registers.
template <class S>
UTP_INLINE void put(S* to, UTP_REAL index, S x) {
  if UTP_FIXED (alone()) {
    UTP_UNROLL for (int i = 0; i < kVariant.N; ++i) to[i] = select(index == UTP_REAL(i), x, to[i]);
  } else {
    to[int(index)] = x;
  }
}
UTP_INLINE void scatter(UTP_REAL* to, UTP_REAL index, UTP_REAL x) { put(to, index, x); }
UTP_INLINE void scatter(Complex<UTP_REAL>* to, UTP_REAL index, Complex<UTP_REAL> x) {
  put(to, index, x);
}

}  // namespace utp::UTP_TARGET
