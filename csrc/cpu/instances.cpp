// The kernels for one instruction set (UTP_TARGET) and one type (UTP_REAL). The build compiles this
// file once for each pair. It uses no library code that the linker could share between them.
#include "../core/kernels.h"
#include "across_io.h"
#include "plan.h"
#include "tiny.h"
#include "tiny_io.h"
#include "within.h"
#include "within_io.h"

#define UTP_JOIN(a, b) a##b
#define UTP_PLANNER(type) UTP_JOIN(plan_, type)

namespace utp::UTP_TARGET {
namespace {

using R = UTP_REAL;
using P = Pack<R>;

template <class Tag, class Team, class T, class Io>
void run_items(const Job& job, Shape shape, Schedule& schedule, void* fast, void* rare) {
  Workspace<Team, T> space = {{static_cast<T*>(fast)}, {static_cast<T*>(rare)}};
  const typename Tag::template For<Team, T> kernel(shape, space);
  Lookahead ahead(schedule);
  while (schedule.advance())
    for (std::int64_t item = schedule.begin; item < schedule.end; item += sizeof(T) / sizeof(R))
      kernel.run(Team{{}, ahead}, Io{job, item, ahead}, job);
}

template <class Tag, class Team, class T, class Io>
void run_any_size(const Job& job, Schedule& schedule, void* fast, void* rare) {
  run_items<Tag, Team, T, Io>(job, job.shape, schedule, fast, rare);
}

template <class Tag, int N>
__attribute__((flatten, nonnull)) void run_tiny(const Job& job, Schedule& schedule, void* fast,
                                                void* rare) {
  run_items<Tag, TinyTeam<R, N>, P, TinyIo<R, N>>(job, {job.shape.D, N, N, N}, schedule, fast,
                                                  rare);
}

template <class Tag, int N = 2>
decltype(Plan::run) tiny_run(int size) {
  if constexpr (N < kLargestTiny)
    if (size > N) return tiny_run<Tag, N + 1>(size);
  return run_tiny<Tag, N>;
}

template <class Tag, class Team, class T>
Plan plan_for(const Job& job, decltype(Plan::run) run) {
  const Workspace<Team, T> space = measure<Tag, Team, T>(job.shape);
  constexpr std::int64_t kBytes = sizeof(T);
  return {run, int(sizeof(T) / sizeof(R)), space.fast.used * kBytes, space.rare.used * kBytes};
}

}  // namespace

Plan UTP_PLANNER(UTP_REAL)(const Job& job, Layout layout) {
  return with_kernel(job.kernel, [&](auto tag) {
    using Tag = decltype(tag);
    if (layout == Layout::kWithin)
      return plan_for<Tag, WithinTeam<R>, R>(job, run_any_size<Tag, WithinTeam<R>, R, WithinIo<R>>);
#ifdef UTP_TINY_SIZES
    const Shape s = job.shape;
    if (s.M == s.N && s.K == s.N && s.N >= 2 && s.N <= kLargestTiny)
      return plan_for<Tag, AcrossTeam<R>, P>(job, tiny_run<Tag>(s.N));
#endif
    return plan_for<Tag, AcrossTeam<R>, P>(job, run_any_size<Tag, AcrossTeam<R>, P, AcrossIo<R>>);
  });
}

}  // namespace utp::UTP_TARGET
