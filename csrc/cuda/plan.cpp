#include "plan.h"

#include <algorithm>
#include <iterator>
#include <limits>
#include <new>

#include "passes.h"

namespace utp::UTP_TARGET {

// Lays out a workspace as the team of a GPU does.
template <bool kIsPadded, class T>
struct Layout : SerialTeam<T> {
  static int stride(int columns) { return cuda::row_stride(kIsPadded, columns); }
};

template <bool kIsPadded, class T>
constexpr bool kIsCramped<Layout<kIsPadded, T>> = true;

}  // namespace utp::UTP_TARGET

namespace utp::cuda {
namespace {

using namespace UTP_TARGET;

// Fewer blocks run if their global workspaces would pass this.
constexpr std::int64_t kWorkspaceBudget = std::int64_t(256) << 20;
// Beyond these a size is not made a constant: it gains little, and each value costs a compilation.
constexpr int kMostFixedCoefficients = 8, kMostFixedSize = 64;
// The largest workspace of a lone thread that 128 registers hold. Not all of it is live at once.
constexpr int kLeanScalars = 160;
// The shared memory that the driver keeps for each block.
constexpr int kReservedBytes = 1 << 10;

std::int64_t divide_up(std::int64_t a, std::int64_t b) { return (a + b - 1) / b; }

// What a block takes of the shared memory, which is handed out in units of 128 bytes.
std::int64_t occupied(std::int64_t bytes) { return divide_up(bytes + kReservedBytes, 128) * 128; }

// The workspace of one matrix, in scalars.
struct Needs {
  std::int64_t fast, rare;
};

template <class Tag, class Team, class T>
Needs measured(Shape shape) {
  const auto space = measure<Tag, Team, T>(shape);
  if (space.fast.used + space.rare.used > std::numeric_limits<int>::max() / 2)
    throw std::bad_alloc();
  return {space.fast.used, space.rare.used};
}

template <bool kIsPadded, class T>
Needs needs_in(const Job& job, Pass pass) {
  const auto of = [&](auto tag) {
    using Own = Passes<decltype(tag)>;
    using Team = Layout<kIsPadded, T>;
    if (pass == kSecond) return measured<typename Own::Second, Team, T>(job.shape);
    Needs first =
        measured<typename Own::First, typename Own::template FirstTeam<Team>, T>(job.shape);
    if (Own::kMark) first.rare = 0;
    return first;
  };
  return job.is_complex ? with_kernel<true>(job.kernel, of) : with_kernel(job.kernel, of);
}

template <bool kIsPadded>
Needs needs_of(const Job& job, Pass pass) {
  return job.is_double ? needs_in<kIsPadded, double>(job, pass)
                       : needs_in<kIsPadded, float>(job, pass);
}

int scalar_bytes(const Job& job) { return job.is_double ? sizeof(double) : sizeof(float); }

// The largest workspace that one thread takes. Not all of it is live at once. The exponential
// indexes its own by values, so that lies on the stack, and must fit the cache. The functions of a
// general matrix are too long to be written out.
int lone_bytes(Kernel kernel) {
  return kernel >= Kernel::kSchur ? 0 : kernel == Kernel::kExponential ? 512 : 1100;
}

// A member for each column, and for each tile of a product. More do nothing for a thin matrix.
int group_size(Shape s) {
  const int columns = std::max(s.N, s.K);
  const std::int64_t tiles = divide_up(s.M, kLargestTile) * divide_up(columns, kLargestTile);
  const int largest = columns <= 8 ? kWarp : kLargestGroup;
  int lanes = 2;
  while (lanes < largest && lanes < std::max<std::int64_t>(tiles, columns)) lanes *= 2;
  return lanes;
}

Plan plan_threads(const Job& job, Needs needs) {
  const Shape s = job.shape;
  Plan plan = {};
  plan.lanes = 1, plan.teams = 2 * kWarp;
  plan.fast_spacing = int(needs.fast), plan.rare_spacing = int(needs.rare);
  plan.variant.place = kRegisters;
  const int entries = std::max(s.M, s.N) * std::max(s.N, s.K);
  plan.variant.tile = std::min((1 + job.is_complex) * entries | 1, kLargestMoved);
  plan.shared_bytes = plan.teams * plan.variant.tile * scalar_bytes(job);
  return plan;
}

template <bool kIsPadded>
Plan plan_groups(const Job& job, Pass pass, Request request, int shared_limit) {
  const Needs needs = needs_of<kIsPadded>(job, pass);
  const auto spacing = [&](int lanes) {
    // Teams 10 banks apart share none in a product of dense rows of 8, and few elsewhere.
    if (!kIsPadded) return divide_up(needs.fast - 10, kWarp) * kWarp + 10;
    // An odd multiple of the team's size puts the teams of a warp on different banks.
    return lanes < kWarp ? (divide_up(needs.fast, lanes) | 1) * lanes : needs.fast;
  };
  const auto bytes = [&](int lanes, int teams) {
    return mailbox_bytes(teams) + teams * spacing(lanes) * scalar_bytes(job);
  };
  const auto in_warp = [](int lanes) { return std::max(kWarp / lanes, 1); };

  int lanes = std::max(group_size(job.shape), request.least_team);
  // Larger teams, for more warps to fit the shared memory and hide each other's waits.
  // In double precision the registers seldom allow more than 8.
  const int warps = job.is_double ? 8 : 12;
  while (lanes < kWarp && bytes(lanes, in_warp(lanes)) * warps > shared_limit) lanes *= 2;
  const bool shared = !request.global && bytes(lanes, in_warp(lanes)) <= shared_limit;

  // Of one warp in a block and two, that which lets more run at once.
  const auto resident = [&](int teams) {
    const std::int64_t blocks = (shared_limit + kReservedBytes) / occupied(bytes(lanes, teams));
    return std::min<std::int64_t>(blocks, 16) * teams;
  };
  int teams = in_warp(lanes);
  if (shared && lanes <= kWarp && resident(2 * teams) > resident(teams)) teams *= 2;

  Plan plan = {};
  plan.lanes = lanes, plan.teams = teams;
  plan.fast_spacing = int(spacing(lanes)), plan.rare_spacing = int(needs.rare);
  plan.variant.place = shared ? kShared : kGlobal, plan.variant.is_padded = kIsPadded;
  plan.shared_bytes = shared ? int(bytes(lanes, teams)) : mailbox_bytes(teams);
  plan.fast_bytes = shared ? 0 : teams * spacing(lanes) * scalar_bytes(job);
  return plan;
}

int blocks_of_a_quarter(const Plan& plan) {
  return std::max(16 * kWarp / (plan.lanes * plan.teams), 1);
}

// Whether the shared memory lets a multiprocessor run 16 warps.
bool fills_a_quarter(const Plan& plan, int shared_limit) {
  return blocks_of_a_quarter(plan) * occupied(plan.shared_bytes) <= shared_limit + kReservedBytes;
}

// Rows of 8 floats go without padding where that gains those 16 warps, which outweighs the
// conflicts between banks.
Plan plan_teams(const Job& job, Pass pass, Request request, int shared_limit) {
  const Plan padded = plan_groups<true>(job, pass, request, shared_limit);
  const bool is_narrow = job.shape.M == 8 && job.shape.N == 8 && !job.is_double && !job.is_complex;
  if (!is_narrow || padded.lanes != 8 || pass == kSecond || fills_a_quarter(padded, shared_limit))
    return padded;
  const Plan dense = plan_groups<false>(job, pass, request, shared_limit);
  return fills_a_quarter(dense, shared_limit) ? dense : padded;
}

void fix_constants(const Job& job, Plan& plan) {
  const auto fixed = [](int size, int most) { return size <= most ? size : 0; };
  Variant& v = plan.variant;
  v.lanes = plan.lanes, v.teams = plan.teams;
  v.D = fixed(job.shape.D, kMostFixedCoefficients), v.M = fixed(job.shape.M, kMostFixedSize);
  v.N = fixed(job.shape.N, kMostFixedSize), v.K = fixed(job.shape.K, kMostFixedSize);
  v.spacing = v.D && v.M && v.N && v.K ? plan.fast_spacing : 0;
  for (int k = 0; k < int(std::size(job.operands)); ++k)
    v.operands |= (job.operands[k].data != nullptr) << k;
  v.option = job.option;
  for (int code = 1; code <= kCommonRtols; ++code)
    if (job.rtol == common_rtol(code)) v.rtol = code;
  const bool small = std::max({job.shape.M, job.shape.N, job.shape.K}) <= kLargestUnrolled;
  v.unrolled = v.place == kRegisters ? kEverything : small ? kEntries : kNothing;
}

Plan plan_pass(const Job& job, Pass pass, Request request, int shared_limit) {
  const Shape s = job.shape;
  const Needs dense = needs_of<false>(job, pass);
  const bool alone = pass != kSecond && request.least_team == 1 && !request.global &&
                     s.D <= kMostFixedCoefficients && std::max({s.M, s.N, s.K}) <= 8 &&
                     dense.fast * scalar_bytes(job) <= lone_bytes(job.kernel);
  Plan plan = alone ? plan_threads(job, dense) : plan_teams(job, pass, request, shared_limit);
  plan.rare_bytes = std::int64_t(plan.teams) * plan.rare_spacing * scalar_bytes(job);

  Variant& v = plan.variant;
  v.kernel = int(job.kernel), v.is_double = job.is_double, v.is_complex = job.is_complex;
  v.pass = pass, v.is_final = request.is_final;
  // The code for ties is long, so one variant serves every shape.
  if (pass != kSecond) fix_constants(job, plan);
  // Where nothing else keeps 16 warps from running, the compiler must do with 128 registers.
  // Loops that are not written out would spill.
  const bool fits = alone ? dense.fast <= kLeanScalars : fills_a_quarter(plan, shared_limit);
  const bool is_lean = !job.is_double && v.place != kGlobal && v.unrolled != kNothing && fits;
  v.blocks = is_lean ? blocks_of_a_quarter(plan) : 1;
  return plan;
}

bool has_second_pass(const Job& job, Request request) {
  switch (job.kernel) {
    case Kernel::kEigh:
      return true;
    case Kernel::kEighBackward:
    case Kernel::kResolve:
      // Ties change nothing in the pullback of the eigenvalues alone.
      return job.operands[Resolvent<SerialTeam<float>, float>::kVBar].data != nullptr;
    case Kernel::kSvd:
      return Use(job.option) == Use::kSeries || Use(job.option) == Use::kFactors;
    case Kernel::kSvdPullback:
      // Otherwise the host takes the marked items, and warns of their ties.
      return request.is_final;
    default:
      return false;
  }
}

// A team waits long for its QL iteration. In a launch of its own, that holds the workspace of only
// one coefficient meanwhile, so more teams run at once.
bool is_worth_preparing(const Job& job, const Variant& first) {
  return job.kernel == Kernel::kEigh && !job.is_complex && job.shape.D > 1 &&
         first.place == kShared && job.operands[Eigh<SerialTeam<float>, float>::kV].data;
}

}  // namespace

std::vector<Plan> plan_passes(const Job& job, Request request, int shared_limit) {
  const auto pass = [&](Pass pass) { return plan_pass(job, pass, request, shared_limit); };
  if (!has_second_pass(job, request)) return {pass(kFirst)};
  std::vector<Plan> plans = {pass(kFirst), pass(kSecond)};
  if (is_worth_preparing(job, plans[0].variant)) {
    Job base = job;
    base.shape.D = 1;
    plans[0].variant.is_prepared = true;
    plans.insert(plans.begin(), plan_pass(base, kFirst, request, shared_limit));
  }
  return plans;
}

int plan_grid(const Job& job, const Plan& plan, int resident) {
  const std::int64_t affordable = kWorkspaceBudget / (plan.fast_bytes + plan.rare_bytes + 1);
  const std::int64_t wanted = divide_up(job.batch, plan.teams);
  return int(std::max<std::int64_t>(std::min<std::int64_t>({wanted, resident, affordable}), 1));
}

}  // namespace utp::cuda
