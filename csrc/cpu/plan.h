// What an instruction set's build of the kernels offers to the batch loop.
#pragma once

#include "../core/base/job.h"
#include "schedule.h"

namespace utp {

enum class Layout { kAcross, kWithin };

struct Plan {
  // Handles the items that the schedule deals out, in multiples of `group`.
  void (*run)(const Job& job, Schedule& schedule, void* fast, void* rare);
  int group;                            // items handled at once
  std::int64_t fast_bytes, rare_bytes;  // workspace for one thread
};

using Planner = Plan(const Job& job, Layout layout);

// The kernels are compiled in groups. One that lacks the job's kernel asks the next.
#define UTP_DECLARE_TARGET(target)                \
  namespace target {                              \
  template <class R, int Group>                   \
  Plan plan_group(const Job& job, Layout layout); \
  }
UTP_DECLARE_TARGET(baseline)
UTP_DECLARE_TARGET(avx2)
UTP_DECLARE_TARGET(avx512)
#undef UTP_DECLARE_TARGET

}  // namespace utp
