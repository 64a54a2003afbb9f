// What the host and a kernel agree on. A kernel is compiled on the user's machine, as one variant.
#pragma once

#include "../core/base/job.h"

namespace utp::cuda {

constexpr int kWarp = 32, kLargestGroup = 256;
constexpr int kLargestTile = 4;       // a member of a team holds up to this many rows and columns
constexpr int kLargestUnrolled = 16;  // the largest size whose loops are written out
constexpr int kLargestMoved = 65;     // the most that `tile` can be

// Where the workspace of a matrix lies. With registers, the team is one thread.
enum Place { kRegisters, kShared, kGlobal };

// passes.h says which kernels take two launches.
enum Pass { kFirst, kSecond };

// The loops that are written out: none, those over rows and columns, or also over coefficients.
enum Unrolled { kNothing, kEntries, kEverything };

// All that is constant in a compiled kernel. What is zero from `lanes` on is read at run time.
struct Variant {
  int kernel, is_double, is_complex, pass, place, unrolled;
  int is_final;      // as in `Request`
  int is_prepared;   // a launch before has found coefficient 0
  int is_padded;     // as in `row_stride`
  int blocks;        // the least number that the registers must let a multiprocessor run
  int lanes, teams;  // the dimensions of a block
  int spacing;       // scalars from one team's workspace to the next
  int D, M, N, K;
  int operands;  // a bit for each that is there
  int option;    // constant if `operands` is
  int rtol;      // a code for `common_rtol`
  int tile;      // scalars of shared memory through which a lone thread moves a matrix
};

// The default rule, and the powers that have code of their own: −1, −½, 0 and ½.
constexpr int kCommonRtols = 4;
constexpr double common_rtol(int code) { return 0.5 * (code - 3); }

constexpr int largest_block(const Variant& v) {
  return v.lanes ? v.lanes * v.teams : kLargestGroup;
}

// The one parameter of every kernel. Each team of the grid has its own part of both workspaces.
struct Arguments {
  Job job;
  void *fast, *rare;  // in global memory, where the variant has them there
  int fast_spacing, rare_spacing;
};

// The distance between rows. In shared memory, an odd one spreads a column over the banks.
constexpr int row_stride(bool is_padded, int columns) { return columns | is_padded; }

// Shared memory starts with the results of `solo`, two ints for each team.
constexpr int mailbox_bytes(int teams) { return 8 * teams; }

}  // namespace utp::cuda
