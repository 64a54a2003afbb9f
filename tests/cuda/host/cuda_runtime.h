// The part of the CUDA language that the kernels use. threads.cpp implements it.
#pragma once

#include "cuda_runtime_api.h"

#define __global__
#define __host__
#define __device__
#define __forceinline__ inline
#define __grid_constant__
#define __launch_bounds__(...)

inline thread_local dim3 threadIdx, blockIdx, blockDim, gridDim;

void __syncthreads();
void __syncwarp(unsigned mask = ~0u);
char* dynamic_shared_memory();
