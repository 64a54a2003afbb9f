// The kernels that take two launches. The first leaves out the code for ties, and marks the items
// that need it. The second does those again, and otherwise only reads the marks.
#pragma once

#include "../core/kernels.h"
#include "../core/svd/ties.h"

namespace utp::UTP_TARGET {

// A team for the first pass of a kernel that also serves as the second.
template <class Team>
struct Hasty : Team {};

template <class Team>
constexpr bool kLeavesTies<Hasty<Team>> = true;
template <class Team>
constexpr bool kIsCramped<Hasty<Team>> = kIsCramped<Team>;
template <class Team, class T>
constexpr bool kResolvesTies<Hasty<Team>, T> = false;
template <class Team, class T>
constexpr bool kResolvesTies<ComplexTeam<Team, T>, Complex<T>> = kResolvesTies<Team, T>;

template <class Team, class T>
UTP_INLINE void multiply_complex(const Hasty<Team>& team, const Product<Complex<T>>& product) {
  multiply_complex(static_cast<const Team&>(team), product);
}

// The tag of each pass's kernel, and the bit of the status that leads from one to the other.
template <class FirstTag, class SecondTag, int kBit, bool kIsHasty = false>
struct PassesOf {
  static constexpr int kMark = kBit;
  using First = FirstTag;
  using Second = SecondTag;

  template <class Team>
  static auto first_team() {
    if constexpr (kIsHasty)
      return Hasty<Team>();
    else
      return Team();
  }
  template <class Team>
  using FirstTeam = decltype(first_team<Team>());
};

template <class Tag>
struct Passes : PassesOf<Tag, Tag, 0> {};

template <>
struct Passes<KernelTag<Eigh>> : PassesOf<KernelTag<Eigh>, KernelTag<Eigh>, kTied, true> {};

template <>
struct Passes<KernelTag<HermitianEigh, true>>
    : PassesOf<KernelTag<HermitianEigh, true>, KernelTag<Eigh, true>, kHard> {};

template <bool kComplex>
struct Passes<KernelTag<Resolvent, kComplex>>
    : PassesOf<KernelTag<Resolvent, kComplex>, KernelTag<Resolvent, kComplex>, kTied, true> {};

template <bool kComplex>
struct Passes<KernelTag<Svd, kComplex>>
    : PassesOf<KernelTag<LabelledSvd, kComplex>, KernelTag<TiedSvd, kComplex>, kHard> {};

template <bool kComplex>
struct Passes<KernelTag<SvdPullback, kComplex>>
    : PassesOf<KernelTag<SvdPullback, kComplex>, KernelTag<TiedSvdPullback, kComplex>, kHard> {};

}  // namespace utp::UTP_TARGET
