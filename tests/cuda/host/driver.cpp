// NVIDIA's driver with three imaginary GPUs, which refuse what it is documented to refuse.
//
// The image of a module is just the preamble, from which this reads the variant.
#include "cuda/driver.h"

#include <cstdlib>
#include <cstring>
#include <iterator>

#include "threads.h"

using namespace utp::cuda;

struct CUctx_st {
  int shared_limit, processors;
};

struct CUfunc_st {
  Variant variant;
  CUctx_st* context;
  std::size_t shared_limit = 48 << 10;
};

struct CUmod_st : CUfunc_st {};

extern "C" void utp_kernel(Arguments);

#pragma GCC visibility push(default)
// server.py reads and writes this.
extern "C" {
struct {
  long skipped_barrier;  // each thread ignores its barrier of this number
  long failing_call;     // counts calls down, and the one that reaches zero fails
  long launches, device, stream, blocks;
  long contexts, capture_mode;  // what a call must leave as it was
} host_state;
}

namespace {

enum { kSuccess, kInvalidValue, kInvalidDevice, kUnknown };

// The limits of compute capabilities 8.0 and 7.5. Few processors make each block take several
// turns; the last device is only planned for.
CUctx_st devices[] = {{163 << 10, 2}, {64 << 10, 1}, {163 << 10, 108}};
CUctx_st* current = nullptr;

int outcome(bool valid) {
  return --host_state.failing_call == 0 ? kUnknown : valid ? kSuccess : kInvalidValue;
}

}  // namespace

extern "C" {

#define UTP_DECLARE(name, ...) int name(__VA_ARGS__);
UTP_DRIVER_FUNCTIONS(UTP_DECLARE)

int cuGetErrorString(int error, const char** text) {
  const char* const names[] = {"no error", "invalid argument", "invalid device ordinal",
                               "unknown error"};
  *text = names[error];
  return kSuccess;
}

int cuInit(unsigned flags) { return outcome(flags == 0); }

int cuDeviceGet(int* device, int ordinal) {
  *device = ordinal;
  return ordinal < 0 || ordinal >= int(std::size(devices)) ? kInvalidDevice : outcome(true);
}

int cuDeviceGetAttribute(int* value, int which, int device) {
  *value =
      which == kMultiprocessorCount ? devices[device].processors : devices[device].shared_limit;
  return outcome(which == kMultiprocessorCount || which == kSharedBytesOnRequest);
}

int cuDevicePrimaryCtxRetain(CUctx_st** context, int device) {
  *context = devices + device;
  return outcome(true);
}

int cuCtxPushCurrent_v2(CUctx_st* context) {
  if (const int error = outcome(!current)) return error;
  current = context, ++host_state.contexts;
  return kSuccess;
}

int cuCtxPopCurrent_v2(CUctx_st** context) {
  *context = current, current = nullptr, --host_state.contexts;
  return kSuccess;
}

int cuThreadExchangeStreamCaptureMode(int* mode) {
  const int before = host_state.capture_mode;
  host_state.capture_mode = *mode, *mode = before;
  return kSuccess;
}

int cuModuleLoadData(CUmod_st** module, const void* image) {
  char* text = std::strchr(static_cast<char*>(const_cast<void*>(image)), '{');
  int fields[sizeof(Variant) / sizeof(int)];
  for (int& field : fields) field = std::strtol(text + 1, &text, 10);
  *module = new CUmod_st{{{}, current}};
  std::memcpy(&(*module)->variant, fields, sizeof fields);
  return outcome(current && host_state.capture_mode == kRelaxedCapture &&
                 (*module)->variant.is_double == (sizeof(UTP_REAL) == 8));
}

int cuModuleGetFunction(CUfunc_st** function, CUmod_st* module, const char* name) {
  *function = module;
  return outcome(std::strcmp(name, "utp_kernel") == 0);
}

int cuFuncSetAttribute(CUfunc_st* function, int which, int value) {
  function->shared_limit = value;
  return outcome(which == kDynamicSharedLimit && value <= function->context->shared_limit);
}

int cuOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, CUfunc_st* function, int,
                                                std::size_t shared) {
  *blocks = shared <= function->shared_limit;
  return outcome(function->context == current);
}

int cuLaunchKernel(CUfunc_st* function, unsigned blocks, unsigned grid_y, unsigned grid_z,
                   unsigned x, unsigned y, unsigned z, unsigned shared, CUstream_st* stream,
                   void** parameters, void** extra) {
  const bool fits = x * y > 0 && int(x * y) <= largest_block(function->variant) && blocks > 0 &&
                    blocks < 1u << 31 && shared <= function->shared_limit;
  if (const int error =
          outcome(fits && function->context == current && grid_y * grid_z * z == 1 && !extra))
    return error;
  ++host_state.launches;
  host_state.device = current - devices, host_state.blocks = blocks;
  host_state.stream = reinterpret_cast<long>(stream);
  kVariant = function->variant;
  run_grid({blocks, 1, 1}, {x, y, 1}, shared, host_state.skipped_barrier,
           [&] { utp_kernel(*static_cast<Arguments*>(parameters[0])); });
  return kSuccess;
}
}
#pragma GCC visibility pop
