// What csrc/cuda/device.h gives a kernel on a GPU. threads.cpp implements it.
//
// The variant is a variable here, so one build serves every shape.
#pragma once

#include <vector>

#include "cuda/variant.h"

#define __global__
#define __grid_constant__
#define __launch_bounds__(...)
#define __builtin_assume(condition) ((condition) ? void() : __builtin_trap())
#define __isGlobal(pointer) true
#define __clz __builtin_clz

// Calls take less time to compile.
#define UTP_FN inline
#define UTP_INLINE inline
#define UTP_RARE inline
#define UTP_FIXED
#define UTP_UNROLL
#define UTP_UNROLL_FOUR
#define UTP_NO_UNROLL
#define UTP_OVER_ENTRIES
#define UTP_OVER_COEFFICIENTS

struct dim3 {
  unsigned x, y, z;
};
inline thread_local dim3 threadIdx, blockIdx, blockDim, gridDim;

bool __isShared(const void* pointer);
inline int atomicOr(int* to, int bits) { return __atomic_fetch_or(to, bits, __ATOMIC_RELAXED); }
void __syncthreads();
void __syncwarp(unsigned mask = ~0u);

namespace utp::cuda {

inline Variant kVariant;

char* shared_memory();

// These start as NaN, which spreads to the results if one is used before it is written.
template <class T>
struct Registers {
  std::vector<T> store =
      std::vector<T>(kVariant.place == kRegisters ? kVariant.spacing : 0, T(__builtin_nan("")));
  T* data = store.data();
};

}  // namespace utp::cuda
