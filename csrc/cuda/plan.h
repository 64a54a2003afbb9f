// How a job is spread over a GPU: the size of a team, where its workspace lies, and the grid.
#pragma once

#include "../core/base/job.h"

namespace utp::cuda {

constexpr int kWarp = 32;
constexpr int kLargestTiny = 4;  // square matrices from 2×2 up to this get one thread each
constexpr int kSmallestGroup = 4, kLargestGroup = 256;
constexpr int kTileRows = 4, kTileColumns = 2;  // a member's share of a product
constexpr int kMailboxBytes = 64;               // shared memory starts with the results of `solo`

// The one parameter of every kernel. Each team of the grid has its own part of both workspaces,
// `spacing` scalars after the last team's.
struct Arguments {
  Job job;
  void* fast;  // null if it lies in shared memory
  void* rare;
  int fast_spacing, rare_spacing;
};

// A kernel, and the workspace that it needs for one matrix, in scalars.
struct Entry {
  void (*function)(Arguments);
  std::int64_t fast, rare;
};

// With `tiny`, the kernel for teams of one thread; its function is null if the shape has none.
Entry entry_float(const Job& job, bool tiny);
Entry entry_double(const Job& job, bool tiny);

// What tests and benchmarks may ask for, in place of the best plan.
struct Request {
  int least_team;  // a power of two up to kLargestGroup
  bool global;     // keep the workspace out of shared memory
};

struct Plan {
  void (*function)(Arguments);
  int team, teams;  // the dimensions of a block
  int shared_bytes;
  int fast_spacing, rare_spacing;
  std::int64_t fast_bytes, rare_bytes;  // global memory for one block
  int blocks;

  std::int64_t workspace_bytes() const { return blocks * (fast_bytes + rare_bytes); }
};

// All but the number of blocks, for a device that gives a block up to `shared_limit` bytes.
// Throws std::bad_alloc if one matrix's workspace is too large to index.
Plan plan_block(const Job& job, Request request, int shared_limit);

// The number of blocks, for a device that runs `resident` of them at once. Each loops over its
// share of the batch, so neither the grid nor the workspace grows with it.
int plan_grid(const Job& job, const Plan& plan, int resident);

}  // namespace utp::cuda
