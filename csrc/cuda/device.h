// The execution model that the kernels assume. A block is blockDim.y teams of blockDim.x threads:
// either one warp that holds whole teams, or one team of several warps.
//
// The tests compile this directory for the host, against a cuda_runtime.h of their own.
#pragma once

#include <cuda_runtime.h>

#define UTP_DEVICE __device__ __forceinline__
// For long code with many callers. One copy keeps a kernel small.
#define UTP_CALLED __device__ inline __attribute__((noinline))

#ifdef __CUDACC__
#define UTP_UNROLL _Pragma("unroll")
#define UTP_NO_UNROLL _Pragma("unroll 1")

UTP_DEVICE char* dynamic_shared_memory() {
  extern __shared__ __align__(16) char memory[];
  return memory;
}

// x, as a new value to the compiler, which so cannot move work on it out of a loop.
UTP_DEVICE int opaque(int x) {
  asm volatile("" : "+r"(x));
  return x;
}
#else
inline int opaque(int x) { return x; }
#define UTP_UNROLL
#define UTP_NO_UNROLL
#endif
