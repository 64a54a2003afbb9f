#include "launch.h"

#include <cuda_runtime_api.h>

#include <string>

namespace utp::cuda {
namespace {

// A kernel must opt in to more dynamic shared memory than this.
constexpr int kDefaultSharedLimit = 48 << 10;

void check(cudaError_t error, const char* call) {
  if (error != cudaSuccess)
    throw Failure(std::string(call) + " failed: " + cudaGetErrorString(error));
}

int attribute(cudaDeviceAttr which, int device) {
  int value = 0;
  check(cudaDeviceGetAttribute(&value, which, device), "cudaDeviceGetAttribute");
  return value;
}

}  // namespace

Plan plan(const Job& job, Request request, int device) {
  // torch may never have bound a context to this thread, even if it calls the device current.
  check(cudaSetDevice(device), "cudaSetDevice");
  const int shared_limit = attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin, device);
  Plan result = plan_block(job, request, shared_limit);
  const void* function = reinterpret_cast<const void*>(result.function);
  // Always to the device's limit, so that no thread lowers what another is about to use.
  if (result.shared_bytes > kDefaultSharedLimit)
    check(cudaFuncSetAttribute(function, cudaFuncAttributeMaxDynamicSharedMemorySize, shared_limit),
          "cudaFuncSetAttribute");
  int per_processor = 0;
  check(cudaOccupancyMaxActiveBlocksPerMultiprocessor(
            &per_processor, function, result.team * result.teams, result.shared_bytes),
        "cudaOccupancyMaxActiveBlocksPerMultiprocessor");
  result.blocks =
      plan_grid(job, result, per_processor * attribute(cudaDevAttrMultiProcessorCount, device));
  return result;
}

void launch(const Job& job, Request request, int device, void* stream, void* workspace,
            std::int64_t workspace_bytes) {
  const Plan p = plan(job, request, device);
  if (workspace_bytes < p.workspace_bytes()) throw Failure("the workspace is too small");
  char* const fast = static_cast<char*>(workspace);
  Arguments arguments = {job, p.fast_bytes > 0 ? fast : nullptr, fast + p.blocks * p.fast_bytes,
                         p.fast_spacing, p.rare_spacing};
  void* parameters[] = {&arguments};
  check(cudaLaunchKernel(reinterpret_cast<const void*>(p.function), dim3(p.blocks),
                         dim3(p.team, p.teams), parameters, p.shared_bytes,
                         static_cast<cudaStream_t>(stream)),
        "cudaLaunchKernel");
}

int runtime_version() { return CUDART_VERSION; }

}  // namespace utp::cuda
