#include "batch.h"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstring>
#include <limits>
#include <memory>
#include <new>

#ifdef _OPENMP
#include <omp.h>
#endif
#ifdef __linux__
#include <sys/mman.h>
#endif
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

namespace utp {

struct alignas(64) Share {
  std::atomic<std::int64_t> next;
  std::int64_t end;
};

void Schedule::poll() const {
  if (watch.ends(own)) throw Interrupted();
}

bool Schedule::advance() {
  poll();
  for (; finished < count; ++finished) {
    Share& share = shares[(own + finished) % count];
    begin = share.next.fetch_add(chunk, std::memory_order_relaxed);
    end = std::min(begin + chunk, share.end);
    if (begin < end) return true;
  }
  return false;
}

namespace {

struct Target {
  const char* name;
  Planner *plan_float, *plan_double;
};

const std::vector<Target>& targets() {
  static const std::vector<Target> found = [] {
    std::vector<Target> list;
#define UTP_ADD(target) \
  list.push_back({#target, target::plan_group<float, 0>, target::plan_group<double, 0>})
#ifdef UTP_WITH_avx512
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("fma"))
      UTP_ADD(avx512);
#endif
#ifdef UTP_WITH_avx2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) UTP_ADD(avx2);
#endif
    UTP_ADD(baseline);
#undef UTP_ADD
    return list;
  }();
  return found;
}

std::int64_t ceiling(std::int64_t a, std::int64_t b) { return (a + b - 1) / b; }

// A full pack costs less for each matrix than vectors within it do, until it outgrows the cache.
// Measured, that share is close to the fourth root of the pack's workspace over a limit, which is
// higher for kernels with more scalar work.
Plan choose(const Job& job, Planner* planner, int threads) {
  const Plan across = planner(job, Layout::kAcross);
  const double limit = job.kernel == Kernel::kEigh     ? 3e6
                       : job.kernel == Kernel::kQr     ? 1.5e6
                       : job.kernel == Kernel::kMatmul ? 4e5
                                                       : 1.1e6;
  const double share = std::sqrt(std::sqrt(across.fast_bytes / limit));
  const double cost = ceiling(ceiling(job.batch, across.group), threads) * across.group * share;
  return cost <= ceiling(job.batch, threads) ? across : planner(job, Layout::kWithin);
}

constexpr std::int64_t kPage = 4096;

std::int64_t whole_pages(std::int64_t bytes) { return (bytes / kPage + 1) * kPage; }

}  // namespace

const std::vector<std::string>& instruction_sets() {
  static const std::vector<std::string> names = [] {
    std::vector<std::string> list;
    for (const Target& target : targets()) list.push_back(target.name);
    return list;
  }();
  return names;
}

void prefer_huge_pages([[maybe_unused]] std::uintptr_t address,
                       [[maybe_unused]] std::int64_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kHuge = 2 << 20;
  const std::uintptr_t begin = (address + kHuge - 1) / kHuge * kHuge;
  const std::uintptr_t end = (address + bytes) / kHuge * kHuge;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

bool run_batch(const Job& job, int instruction_set, std::optional<Layout> layout, int threads,
               Question interrupted) {
  const Shape s = job.shape;
  // Offsets within one item's workspace are ints. No kernel holds more than eight series.
  const bool has_directions = job.kernel == Kernel::kFunction ||
                              job.kernel == Kernel::kExponential ||
                              job.kernel == Kernel::kPrincipal;
  const double sets = has_directions ? std::ldexp(1, s.K - 1) : 1, parts = 1 + job.is_complex;
  const double entries = (double(s.M) + s.N + 32) * (double(s.N) + s.K + 32) * sets * parts;
  if (8 * (s.D + 1.0) * entries > std::numeric_limits<int>::max()) throw std::bad_alloc();

  const Target& target = targets().at(instruction_set);
  Planner* planner = job.is_double ? target.plan_double : target.plan_float;
  const Plan plan = layout ? planner(job, *layout) : choose(job, planner, threads);

  // A chunk is some ten microseconds of work or more, which is what waking a thread costs.
  const double depth =
      has_directions || job.kernel == Kernel::kSchur ? 4 * sets * (s.N + 2.0) : s.K + 2.0;
  const double group_cost = s.D * (s.D + 3.0) * (s.M + 2.0) * (s.N + 2.0) * depth * parts * parts /
                            (plan.group == 1 ? 4 : 1);
  const std::int64_t groups = ceiling(job.batch, plan.group);
  // A large batch takes larger chunks, but none so long that an interrupt would have to wait.
  const double even = std::min(groups / (64.0 * threads), 1e8 / group_cost);
  const std::int64_t chunk = plan.group * std::int64_t(std::max(6e4 / group_cost + 1, even));
  threads = int(std::min<std::int64_t>(threads, ceiling(job.batch, chunk)));

  const std::int64_t fast_bytes = whole_pages(plan.fast_bytes);
  const std::int64_t thread_bytes = fast_bytes + whole_pages(plan.rare_bytes);
  const std::unique_ptr<char[]> memory(new char[threads * thread_bytes + kPage]);
  char* const base = memory.get() + kPage - reinterpret_cast<std::uintptr_t>(memory.get()) % kPage;

  const std::unique_ptr<Share[]> shares(new Share[threads]);
  for (int k = 0; k < threads; ++k) {
    shares[k].next = groups * k / threads * plan.group;
    shares[k].end = std::min(groups * (k + 1) / threads * plan.group, job.batch);
  }
  Watch watch(interrupted);
  const auto work = [&](int thread, int team) {
    char* const fast = base + thread * thread_bytes;
#ifdef __SANITIZE_ADDRESS__
    // Let ASan see an overrun into the rest of an arena's last page.
    ASAN_POISON_MEMORY_REGION(fast + plan.fast_bytes, fast_bytes - plan.fast_bytes);
    ASAN_POISON_MEMORY_REGION(fast + fast_bytes + plan.rare_bytes,
                              thread_bytes - fast_bytes - plan.rare_bytes);
#endif
    // The padding of rows is computed along, and stale subnormal numbers there would be slow.
    if (plan.group == 1) std::memset(fast, 0, plan.fast_bytes);
    Schedule schedule = {shares.get(), threads, thread, chunk, watch};
    try {
      plan.run(job, schedule, fast, fast + fast_bytes);
    } catch (const Interrupted&) {
    }
    watch.finish(thread, team);
  };
#ifdef _OPENMP
  if (threads > 1) {
#pragma omp parallel num_threads(threads)
    work(omp_get_thread_num(), omp_get_num_threads());
    return !watch.ended();
  }
#endif
  work(0, 1);
  return !watch.ended();
}

}  // namespace utp
