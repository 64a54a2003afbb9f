// The kernels for one type, UTP_REAL. The build compiles this file once for each.
#include "../core/kernels.h"
#include "io.h"

#define UTP_JOIN(a, b) a##b
#define UTP_ENTRY(type) UTP_JOIN(entry_, type)

namespace utp::cuda {

using namespace UTP_TARGET;

template <class T>
UTP_DEVICE T* shared_part(int spacing) {
  return reinterpret_cast<T*>(dynamic_shared_memory() + kMailboxBytes) + threadIdx.y * spacing;
}

template <class T>
UTP_DEVICE T* global_part(void* workspace, int spacing) {
  return static_cast<T*>(workspace) +
         (std::int64_t(blockIdx.x) * blockDim.y + threadIdx.y) * spacing;
}

// A thread for each N×N matrix. With N constant the loops unroll.
template <class Tag, class T, int N>
__global__ void __launch_bounds__(kWarp, 1) run_tiny(const __grid_constant__ Arguments arguments) {
  const Job& job = arguments.job;
  const std::int64_t step = std::int64_t(gridDim.x) * kWarp;
  for (std::int64_t first = std::int64_t(blockIdx.x) * kWarp; first < job.batch; first += step) {
    // Laid out before the loop, the workspace's addresses would fill the registers and spill.
    Workspace<ThreadTeam<T>, T> space = {
        {shared_part<T>(opaque(arguments.fast_spacing))},
        {global_part<T>(arguments.rare, opaque(arguments.rare_spacing))}};
    const typename Tag::template For<ThreadTeam<T>, T> kernel({opaque(job.shape.D), N, N, N},
                                                              space);
    kernel.run(ThreadTeam<T>(), WarpIo<T, N>{job, first, arguments.fast_spacing}, job);
  }
}

// A team for each matrix of any shape. A team that has no matrix left ends, and none waits for it.
template <class Tag, class T>
__global__ void __launch_bounds__(kLargestGroup, 1)
    run_group(const __grid_constant__ Arguments arguments) {
  const Job& job = arguments.job;
  T* const fast = arguments.fast ? global_part<T>(arguments.fast, arguments.fast_spacing)
                                 : shared_part<T>(arguments.fast_spacing);
  Workspace<GroupTeam<T>, T> space = {{fast},
                                      {global_part<T>(arguments.rare, arguments.rare_spacing)}};
  const typename Tag::template For<GroupTeam<T>, T> kernel(job.shape, space);
  const std::int64_t step = std::int64_t(gridDim.x) * blockDim.y;
  for (std::int64_t item = std::int64_t(blockIdx.x) * blockDim.y + threadIdx.y; item < job.batch;
       item += step)
    kernel.run(GroupTeam<T>(), GroupIo<T>{job, item}, job);
}

Entry UTP_ENTRY(UTP_REAL)(const Job& job, bool tiny) {
  using T = UTP_REAL;
  return with_kernel(job.kernel, [&](auto tag) -> Entry {
    using Tag = decltype(tag);
    const Shape s = job.shape;
    if (!tiny) {
      const auto space = measure<Tag, GroupTeam<T>, T>(s);
      return {run_group<Tag, T>, space.fast.used, space.rare.used};
    }
    const auto space = measure<Tag, ThreadTeam<T>, T>(s);
    Entry entry = {nullptr, space.fast.used, space.rare.used};
    if (s.M == s.N && s.K == s.N) {
      if (s.N == 2) entry.function = run_tiny<Tag, T, 2>;
      if (s.N == 3) entry.function = run_tiny<Tag, T, 3>;
      if (s.N == 4) entry.function = run_tiny<Tag, T, 4>;
    }
    return entry;
  });
}

}  // namespace utp::cuda
