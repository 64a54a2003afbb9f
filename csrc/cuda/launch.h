// The calls into the CUDA runtime. Both functions leave `device` current in the calling thread,
// wait for nothing, allocate nothing, and throw Failure if the runtime reports an error.
#pragma once

#include <stdexcept>

#include "plan.h"

namespace utp::cuda {

struct Failure : std::runtime_error {
  using std::runtime_error::runtime_error;
};

Plan plan(const Job& job, Request request, int device);

// `workspace` holds the bytes that the plan asks for, and outlives the kernel.
void launch(const Job& job, Request request, int device, void* stream, void* workspace,
            std::int64_t workspace_bytes);

// The version of the runtime that is linked in, as 1000 × major + 10 × minor.
int runtime_version();

}  // namespace utp::cuda
