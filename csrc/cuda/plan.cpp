#include "plan.h"

#include <algorithm>
#include <limits>
#include <new>

namespace utp::cuda {
namespace {

// Fewer blocks run if their global workspaces would pass this.
constexpr std::int64_t kWorkspaceBudget = std::int64_t(256) << 20;

std::int64_t divide_up(std::int64_t a, std::int64_t b) { return (a + b - 1) / b; }

// A member for each tile of a product, and for each column.
int group_size(Shape s) {
  const std::int64_t tiles = divide_up(s.M, kTileRows) * divide_up(s.K, kTileColumns);
  int team = kSmallestGroup;
  while (team < kLargestGroup && team < std::max<std::int64_t>(tiles, s.K)) team *= 2;
  return team;
}

}  // namespace

Plan plan_block(const Job& job, Request request, int shared_limit) {
  const auto entry_for = job.is_double ? entry_double : entry_float;
  const std::int64_t scalar = job.is_double ? sizeof(double) : sizeof(float);

  const auto spacing = [](const Entry& entry, int team) {
    // An odd multiple of the team's size puts the teams of a warp on different banks.
    return team < kWarp ? (divide_up(entry.fast, team) | 1) * team : entry.fast;
  };
  const auto teams = [](int team) { return std::max(kWarp / team, 1); };
  const auto block_bytes = [&](const Entry& entry, int team) {
    return teams(team) * spacing(entry, team) * scalar;
  };
  const auto fits = [&](const Entry& entry, int team) {
    return !request.global && kMailboxBytes + block_bytes(entry, team) <= shared_limit;
  };

  int team = 1;
  Entry entry = entry_for(job, true);
  if (!entry.function || request.least_team > 1 || !fits(entry, team)) {
    entry = entry_for(job, false);
    team = std::max(group_size(job.shape), request.least_team);
    // A warp of fewer, larger teams needs less shared memory.
    while (team < kWarp && !fits(entry, team)) team *= 2;
  }
  if (entry.fast + entry.rare > std::numeric_limits<int>::max() / 2) throw std::bad_alloc();

  const bool shared = fits(entry, team);
  return {entry.function,
          team,
          teams(team),
          kMailboxBytes + (shared ? int(block_bytes(entry, team)) : 0),
          int(spacing(entry, team)),
          int(entry.rare),
          shared ? 0 : block_bytes(entry, team),
          teams(team) * entry.rare * scalar,
          0};
}

int plan_grid(const Job& job, const Plan& plan, int resident) {
  const std::int64_t affordable = kWorkspaceBudget / (plan.fast_bytes + plan.rare_bytes + 1);
  const std::int64_t wanted = divide_up(job.batch, plan.teams);
  return int(std::max<std::int64_t>(std::min<std::int64_t>({wanted, resident, affordable}), 1));
}

}  // namespace utp::cuda
