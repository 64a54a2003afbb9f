// How a job is spread over a GPU: the size of a team, where its workspace lies, and the grid.
#pragma once

#include <vector>

#include "variant.h"

namespace utp::cuda {

struct Request {
  // Tests and benchmarks may ask for these two, in place of the best plan.
  int least_team;  // a power of two up to kLargestGroup
  bool global;     // keep the workspace out of registers and shared memory
  // No host will look at the status. So an item whose input is not finite gets kNotFinite, none
  // gets kUnsymmetric, and the results of one with any status but kTied are NaN.
  bool is_final;
};

// One launch.
struct Plan {
  Variant variant;
  int lanes, teams;  // the dimensions of a block
  int shared_bytes;
  int fast_spacing, rare_spacing;
  std::int64_t fast_bytes, rare_bytes;  // global memory for one block
};

// The launches of a job, for a device that gives a block up to `shared_limit` bytes. They do not
// depend on the batch. Throws std::bad_alloc if one matrix's workspace is too large to index.
std::vector<Plan> plan_passes(const Job& job, Request request, int shared_limit);

// The number of blocks, for a device that runs `resident` of them at once. Each loops over its
// share of the batch, so neither the grid nor the workspace grows with it.
int plan_grid(const Job& job, const Plan& plan, int resident);

}  // namespace utp::cuda
