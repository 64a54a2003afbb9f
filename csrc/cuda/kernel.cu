// The source of every variant. embed.py joins it with all that it includes, for NVRTC.
#include "device.h"
// The core follows device.h, whose macros it uses.
#include "eigh.h"
#include "io.h"
#include "passes.h"

namespace utp::UTP_TARGET {

// A loop would hide the job's constants until it is unrolled, which is too late for other loops.
template <int k = 0>
UTP_INLINE void fix_operands(Job& job) {
  if (kVariant.operands >> k & 1)
    __builtin_assume(job.operands[k].data != nullptr);
  else
    job.operands[k].data = nullptr;
  if constexpr (k + 1 < sizeof job.operands / sizeof(Operand)) fix_operands<k + 1>(job);
}

// The job, with the variant's constants where the compiler can see them.
UTP_INLINE Job with_constants(Job job) {
  const Shape s = job.shape;
  job.kernel = Kernel(kVariant.kernel);
  job.shape.D = fixed_or(kVariant.D, s.D), job.shape.M = fixed_or(kVariant.M, s.M);
  job.shape.N = fixed_or(kVariant.N, s.N), job.shape.K = fixed_or(kVariant.K, s.K);
  if (kVariant.operands == 0) return job;
  job.option = kVariant.option;
  if (kVariant.rtol) job.rtol = common_rtol(kVariant.rtol);
  fix_operands(job);
  return job;
}

UTP_INLINE std::int64_t team_number() { return std::int64_t(blockIdx.x) * teams() + threadIdx.y; }
UTP_INLINE std::int64_t team_count() { return std::int64_t(gridDim.x) * teams(); }

template <class T>
UTP_INLINE T* global_part(void* workspace, int spacing) {
  return in_global<T>(workspace) + team_number() * spacing;
}

// The variant says which memory this is, so no load has to find that out.
template <class T>
UTP_INLINE T* fast_part(const Arguments& arguments, Registers<T>& registers) {
  const int spacing = fixed_or(kVariant.spacing, arguments.fast_spacing);
  if UTP_FIXED (alone())
    return registers.data;
  else if UTP_FIXED (kVariant.place == kShared)
    return reinterpret_cast<T*>(shared_memory() + mailbox_bytes(teams())) + threadIdx.y * spacing;
  else
    return global_part<T>(arguments.fast, spacing);
}

// Whether the first pass has marked an item of this team. The members look side by side.
template <class T>
UTP_INLINE bool has_marks(const Arguments& arguments, int mark) {
  const Job& job = arguments.job;
  Registers<T> none;
  T* const scratch = fast_part(arguments, none);
  const int scouts = least(lanes(), arguments.fast_spacing);
  GpuTeam<T>().each(scouts, [&](int scout) {
    std::int32_t marks = 0;
    const std::int64_t start = team_number() + scout * team_count(), step = scouts * team_count();
    UTP_UNROLL_FOUR for (std::int64_t item = start; item < job.batch; item += step) {
      marks |= in_global<std::int32_t>(job.info)[item];
    }
    scratch[scout] = T(marks & mark);
  });
  return largest(GpuTeam<T>(), scouts, scratch) > 0;
}

// A team that has no matrix left ends, and none waits for it. Lone threads end as a warp.
template <class Tag, class Team, int kMark, class T>
UTP_INLINE void run_share(const Arguments& arguments) {
  const Job job = with_constants(arguments.job);
  if UTP_FIXED (kVariant.pass == kSecond)
    if (!has_marks<T>(arguments, kMark)) return;
  const int lane = alone() ? threadIdx.y % kWarp : 0;
  UTP_NO_UNROLL for (std::int64_t first = team_number() - lane; first < job.batch;
                     first += team_count()) {
    if (kVariant.pass == kSecond && !(in_global<std::int32_t>(job.info)[first] & kMark)) continue;
    Registers<T> registers;
    Workspace<Team, T> space = {{fast_part(arguments, registers)}, {nullptr}};
    __builtin_assume(space.fast.base != nullptr);
    if (kMark == 0 || kVariant.pass == kSecond)
      space.rare.base = global_part<T>(arguments.rare, arguments.rare_spacing);
    Moved<T> moved;
    typename Tag::template For<Team, T>(job.shape, space)
        .run(Team(), GpuIo<T>{job, first, moved}, job);
  }
}

template <class A, class B>
constexpr bool kSame = false;
template <class A>
constexpr bool kSame<A, A> = true;

template <class Tag>
struct Is {
  template <class Other>
  constexpr bool operator()(Other) const {
    return kSame<Tag, Other>;
  }
};

// Only the variant's own kernel is instantiated, however long the list is.
template <bool kComplex>
struct Runner {
  const Arguments& arguments;

  template <class Tag>
  UTP_INLINE void operator()(Tag) const {
    using T = UTP_REAL;
    using Own = Passes<Tag>;
    using FirstTeam = typename Own::template FirstTeam<GpuTeam<T>>;
    if UTP_FIXED (kVariant.is_complex == kComplex &&
                  with_kernel<kComplex>(Kernel(kVariant.kernel), Is<Tag>())) {
      if UTP_FIXED (kVariant.pass == kFirst)
        run_share<typename Own::First, FirstTeam, Own::kMark, T>(arguments);
      else if constexpr (Own::kMark != 0)
        run_share<typename Own::Second, GpuTeam<T>, Own::kMark, T>(arguments);
    }
  }
};

extern "C" __global__ void __launch_bounds__(largest_block(kVariant), kVariant.blocks)
    utp_kernel(const __grid_constant__ Arguments arguments) {
  with_kernel<false>(Kernel(kVariant.kernel), Runner<false>{arguments});
  with_kernel<true, UTP_REAL>(Kernel(kVariant.kernel), Runner<true>{arguments});
}

}  // namespace utp::UTP_TARGET
