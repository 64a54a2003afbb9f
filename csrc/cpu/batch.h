// The batch loop: the choice of instruction set and layout, the workspace, and the threads.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "plan.h"
#include "watch.h"

namespace utp {

// The instruction sets that this build and this processor share, best first.
const std::vector<std::string>& instruction_sets();

// Asks the system to back fresh memory with huge pages. Faulting in a large result page by page
// takes longer than computing it.
void prefer_huge_pages(std::uintptr_t address, std::int64_t bytes);

// Runs a job with the instruction set at that index. Without a layout, the faster one is chosen.
// Throws std::bad_alloc, before any work starts, if the workspace cannot be had.
// Returns false if `interrupted`, which a long call asks now and then, has ended it early.
bool run_batch(const Job& job, int instruction_set, std::optional<Layout> layout, int threads,
               Question interrupted);

}  // namespace utp
