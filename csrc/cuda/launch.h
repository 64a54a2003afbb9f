// Loading and launching variants. These functions may be called from any thread. They leave its
// current context as it was, and throw Failure if the driver reports an error.
#pragma once

#include <string>

#include "driver.h"
#include "plan.h"

namespace utp::cuda {

// The macros that go before the source to compile a variant. They also serve as its name.
std::string preamble(const Variant& variant);

// The preambles of the variants that the job needs, and that the device has not loaded.
std::vector<std::string> missing(const Job& job, Request request, int device);

// `image` is what NVRTC made of that preamble and the source.
void load(const std::string& preamble, const std::string& image, int device);

// The global memory that `launch` needs, or −1 if a variant is missing.
std::int64_t workspace_bytes(const Job& job, Request request, int device);

// Waits for nothing and allocates nothing. `workspace` outlives the kernels.
void launch(const Job& job, Request request, int device, void* stream, void* workspace,
            std::int64_t bytes);

}  // namespace utp::cuda
