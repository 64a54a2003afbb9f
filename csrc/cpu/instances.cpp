// One group of kernels (UTP_GROUP) for one instruction set (UTP_TARGET) and one type (UTP_REAL).
// The build compiles this file once for each triple. It uses no library code that the linker could
// share between them.
#include "../core/kernels.h"
#include "across_io.h"
#include "plan.h"
#include "small.h"
#include "within.h"
#include "within_io.h"

namespace utp::UTP_TARGET {
namespace {

using R = UTP_REAL;
using P = Pack<R>;
constexpr int kGroups = 3;

template <class Tag, class Team, class T, class Io>
void run_items(const Job& job, Shape shape, Schedule& schedule, void* fast, void* rare) {
  Workspace<Team, T> space = {{static_cast<T*>(fast)}, {static_cast<T*>(rare)}};
  const typename Tag::template For<Team, T> kernel(shape, space);
  Lookahead ahead(schedule);
  while (schedule.advance())
    for (std::int64_t item = schedule.begin; item < schedule.end; item += sizeof(T) / sizeof(R))
      kernel.run(Team{SerialTeam<T>(), ahead}, Io{job, item, ahead}, job);
}

template <class Tag, class Team, class T, class Io>
void run_any_size(const Job& job, Schedule& schedule, void* fast, void* rare) {
  run_items<Tag, Team, T, Io>(job, job.shape, schedule, fast, rare);
}

template <class Tag, template <class, class> class... Templates>
constexpr bool kIsReal = (std::is_same_v<Tag, KernelTag<Templates>> || ...);
template <class Tag, template <class, class> class... Templates>
[[maybe_unused]] constexpr bool kIsOnComplex =
    (std::is_same_v<Tag, KernelTag<Templates, true>> || ...);

template <class Tag>
constexpr bool kIsOnReals = true;
template <template <class, class> class Template>
constexpr bool kIsOnReals<KernelTag<Template, true>> = false;

template <class Tag>
struct Traits {
  static constexpr bool kIsTiny = kIsReal<Tag, Qr, QrPullback, Eigh, Resolvent, Matmul>;
  static constexpr bool kIsSmall = kIsOnReals<Tag> || kIsOnComplex<Tag, Qr, HermitianEigh>;
  static constexpr int kGroup = kIsTiny ? 0 : kIsOnReals<Tag> ? 1 : 2;
  static constexpr int kLargestUnrolled = kIsTiny ? kLargestTiny : kIsSmall ? kLargestSmall : 0;
  static constexpr bool kHasWithin = kIsTiny || kIsReal<Tag, Cholesky, CholeskyPullback, Lu>;
  static constexpr bool kHasOwnK = kIsReal<Tag, Lu, HermitianFunction, Exponential>;
};

template <class Tag, int N>
__attribute__((flatten, nonnull)) void run_tiny(const Job& job, Schedule& schedule, void* fast,
                                                void* rare) {
  const Shape shape = {job.shape.D, N, N, Traits<Tag>::kHasOwnK ? job.shape.K : N};
  using Small = SmallIo<R, N, !kIsOnReals<Tag>>;
  if constexpr (Traits<Tag>::kIsTiny)
    run_items<Tag, TinyTeam<R, N>, P, TinyIo<R, N>>(job, shape, schedule, fast, rare);
  else
    run_items<Tag, SmallTeam<R, N>, P, Small>(job, shape, schedule, fast, rare);
}

template <class Tag, int N = 2>
decltype(Plan::run) tiny_run(int size) {
  if constexpr (N < Traits<Tag>::kLargestUnrolled)
    if (size > N) return tiny_run<Tag, N + 1>(size);
  return run_tiny<Tag, N>;
}

template <class Tag, class Team, class T>
Plan plan_for(const Job& job, decltype(Plan::run) run) {
  const Workspace<Team, T> space = measure<Tag, Team, T>(job.shape);
  constexpr std::int64_t kBytes = sizeof(T);
  return {run, int(sizeof(T) / sizeof(R)), space.fast.used * kBytes, space.rare.used * kBytes};
}

template <class Tag>
Plan plan_kernel(const Job& job, [[maybe_unused]] Layout layout) {
  using Own = Traits<Tag>;
  if constexpr (Own::kHasWithin)
    if (layout == Layout::kWithin)
      return plan_for<Tag, WithinTeam<R>, R>(job, run_any_size<Tag, WithinTeam<R>, R, WithinIo<R>>);
#ifdef UTP_TINY_SIZES
  const Shape s = job.shape;
  if constexpr (Own::kLargestUnrolled > 0)
    if (s.M == s.N && (Own::kHasOwnK || s.K == s.N) && s.N >= 2 && s.N <= Own::kLargestUnrolled)
      return plan_for<Tag, AcrossTeam<R>, P>(job, tiny_run<Tag>(s.N));
#endif
  return plan_for<Tag, AcrossTeam<R>, P>(job, run_any_size<Tag, AcrossTeam<R>, P, AcrossIo<R>>);
}

}  // namespace

template <>
Plan plan_group<R, UTP_GROUP>(const Job& job, Layout layout) {
  const auto plan = [&](auto tag) {
    if constexpr (Traits<decltype(tag)>::kGroup == UTP_GROUP)
      return plan_kernel<decltype(tag)>(job, layout);
    else
      return Plan{};
  };
  const Plan found =
      job.is_complex ? with_kernel<true, R>(job.kernel, plan) : with_kernel(job.kernel, plan);
  return found.run ? found : plan_group<R, (UTP_GROUP + 1) % kGroups>(job, layout);
}

}  // namespace utp::UTP_TARGET
