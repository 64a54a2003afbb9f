#pragma once

#include <functional>

#include "language.h"

// Runs `kernel` in one thread for each thread of the grid, all at once. Each of them ignores its
// barrier number `skipped`, counted from 1.
void run_grid(dim3 grid, dim3 block, std::size_t shared_bytes, int skipped,
              const std::function<void()>& kernel);
