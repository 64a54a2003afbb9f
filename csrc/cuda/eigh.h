// What eigh does differently on a GPU: its iteration runs in registers, and its ties wait.
#pragma once

#include "../core/eigh/forward.h"
#include "../core/eigh/pullback.h"
#include "team.h"

namespace utp::UTP_TARGET {

// A team in the first of two passes.
template <class T>
struct HastyTeam : GpuTeam<T> {};

template <class T>
constexpr bool kLeavesTies<HastyTeam<T>> = true;

// The pullback marks every item that would take one of its rare paths, so it may skip them.
struct SkippedPaths {
  template <class... Anything>
  UTP_INLINE void drop_noise(const Anything&...) const {}
  template <class... Anything>
  UTP_INLINE void overlap_blocks(const Anything&...) const {}
  template <class... Anything>
  UTP_INLINE void subtract_blocks(const Anything&...) const {}
  template <class... Anything>
  UTP_INLINE void fill_blocks(const Anything&...) const {}
};

template <class T>
UTP_INLINE SkippedPaths spare(const Resolvent<HastyTeam<T>, T>&) {
  return {};
}

template <class T>
UTP_INLINE SkippedPaths spare(const Relaxed<HastyTeam<T>, T>&) {
  return {};
}

// Every member makes the same sweeps on its own copy of the matrix, and turns its own column of Z.
// So all work at once, and none touches memory or waits for another until the end.
template <class Team, class T, class S>
UTP_INLINE bool ql_side_by_side(const Team& team, int n, T* d, T* e, bool vectors, View<S> Z) {
  const int j = member();
  T own_d[kLargestUnrolled], own_e[kLargestUnrolled];
  S column[kLargestUnrolled];
  UTP_UNROLL for (int i = 0; i < n; ++i) {
    own_d[i] = d[i], own_e[i] = e[i], column[i] = vectors && j < n ? Z(i, j) : all<S>(0);
  }
  team.sync();
  const bool failed = ql_unrolled(n, own_d, own_e, vectors, View<S>{column, 1, 0, 0});
  UTP_UNROLL for (int i = 0; i < n; ++i) {
    if (j == 0) d[i] = own_d[i];
    if (vectors && j < n) Z(i, j) = column[i];
  }
  team.sync();
  return failed;
}

// Takes the place of the core's.
template <class Team, class S>
UTP_INLINE bool ql_iterate(const Team& team, int n, UTP_REAL* d, UTP_REAL* e, UTP_REAL* cosines,
                           UTP_REAL* sines, bool vectors, View<S> Z) {
  if UTP_FIXED (alone())
    return ql_unrolled(n, d, e, vectors ? n : 0, Z);
  else if UTP_FIXED (kVariant.unrolled != kNothing && kVariant.N <= kVariant.lanes)
    return ql_side_by_side(team, n, d, e, vectors, Z);
  else
    return ql_shared(team, n, d, e, cosines, sines, vectors, Z);
}

}  // namespace utp::UTP_TARGET
