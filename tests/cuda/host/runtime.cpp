// Three imaginary GPUs, which refuse what the CUDA runtime is documented to refuse.
#include <iterator>
#include <map>

#include "cuda/plan.h"
#include "threads.h"

// server.py reads and writes this.
extern "C" {
__attribute__((visibility("default"))) struct {
  long skipped_barrier;  // each thread ignores its barrier of this number
  long failing_call;     // counts calls down, and the one that reaches zero fails
  long launches, device, stream;
} host_state;
}

namespace {

struct Device {
  int shared_limit, processors;
};
// The limits of compute capabilities 8.0 and 7.5. Few processors make each block take several
// turns; the last device is only planned for.
constexpr Device kDevices[] = {{163 << 10, 2}, {64 << 10, 1}, {163 << 10, 108}};

thread_local int current = 0;
std::map<const void*, std::size_t> opted_in[std::size(kDevices)];

bool allowed(const void* function, std::size_t shared) {
  return shared <= 48 << 10 || shared <= opted_in[current][function];
}

cudaError_t outcome(bool valid) {
  if (--host_state.failing_call == 0) return cudaErrorUnknown;
  return valid ? cudaSuccess : cudaErrorInvalidValue;
}

}  // namespace

const char* cudaGetErrorString(cudaError_t error) {
  const char* const names[] = {"no error", "invalid argument", "invalid device ordinal",
                               "unknown error"};
  return names[error];
}

cudaError_t cudaSetDevice(int device) {
  if (device < 0 || device >= int(std::size(kDevices))) return cudaErrorInvalidDevice;
  current = device;
  return outcome(true);
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr which, int device) {
  const Device& found = kDevices[device];
  *value = which == cudaDevAttrMultiProcessorCount ? found.processors : found.shared_limit;
  return outcome(true);
}

cudaError_t cudaFuncSetAttribute(const void* function, cudaFuncAttribute, int value) {
  if (value > kDevices[current].shared_limit) return cudaErrorInvalidValue;
  opted_in[current][function] = value;
  return outcome(true);
}

cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, const void* function, int,
                                                          std::size_t shared) {
  *blocks = allowed(function, shared);
  return outcome(true);
}

cudaError_t cudaLaunchKernel(const void* function, dim3 grid, dim3 block, void** parameters,
                             std::size_t shared, cudaStream_t stream) {
  using utp::cuda::Arguments;
  const unsigned threads = block.x * block.y * block.z;
  const unsigned bound = block.x == 1 ? utp::cuda::kWarp : utp::cuda::kLargestGroup;
  const cudaError_t error = outcome(allowed(function, shared) && threads > 0 && threads <= bound &&
                                    grid.x > 0 && grid.x < 1u << 31);
  if (error != cudaSuccess) return error;
  ++host_state.launches;
  host_state.device = current;
  host_state.stream = reinterpret_cast<long>(stream);
  const auto kernel = reinterpret_cast<void (*)(Arguments)>(const_cast<void*>(function));
  run_grid(grid, block, shared, host_state.skipped_barrier,
           [&] { kernel(*static_cast<Arguments*>(parameters[0])); });
  return cudaSuccess;
}
