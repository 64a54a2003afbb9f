// The calls into NVIDIA's driver, which is loaded at the first of them. Their types are those of
// cuda.h, so that the build needs no toolkit; a test compares the two.
#pragma once

#include <cstddef>
#include <stdexcept>

struct CUctx_st;
struct CUmod_st;
struct CUfunc_st;
struct CUstream_st;

// The name of each function in the library, and its parameters. An enum is an int here.
#define UTP_DRIVER_FUNCTIONS(F)                                                             \
  F(cuInit, unsigned)                                                                       \
  F(cuDeviceGet, int*, int)                                                                 \
  F(cuDeviceGetAttribute, int*, int, int)                                                   \
  F(cuDevicePrimaryCtxRetain, CUctx_st**, int)                                              \
  F(cuCtxPushCurrent_v2, CUctx_st*)                                                         \
  F(cuCtxPopCurrent_v2, CUctx_st**)                                                         \
  F(cuThreadExchangeStreamCaptureMode, int*)                                                \
  F(cuModuleLoadData, CUmod_st**, const void*)                                              \
  F(cuModuleGetFunction, CUfunc_st**, CUmod_st*, const char*)                               \
  F(cuFuncSetAttribute, CUfunc_st*, int, int)                                               \
  F(cuOccupancyMaxActiveBlocksPerMultiprocessor, int*, CUfunc_st*, int, std::size_t)        \
  F(cuLaunchKernel, CUfunc_st*, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, \
    unsigned, CUstream_st*, void**, void**)

namespace utp::cuda {

// The values of CUdevice_attribute, CUfunction_attribute and CUstreamCaptureMode that are used.
constexpr int kMultiprocessorCount = 16, kSharedBytesOnRequest = 97, kDynamicSharedLimit = 8;
constexpr int kRelaxedCapture = 2;

struct Failure : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// Throws Failure unless `result` is success.
void check(int result, const char* call);

template <class... Parameters>
struct Call {
  const char* name;
  int (*function)(Parameters...);

  void operator()(Parameters... arguments) const { check(function(arguments...), name); }
};

struct Driver {
#define UTP_MEMBER(name, ...) Call<__VA_ARGS__> name;
  UTP_DRIVER_FUNCTIONS(UTP_MEMBER)
#undef UTP_MEMBER
};

// Throws Failure if there is none.
const Driver& driver();

}  // namespace utp::cuda
