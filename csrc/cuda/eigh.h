// The QL iteration on a GPU, where it runs in registers.
#pragma once

#include "../core/eigh/ql.h"
#include "team.h"

namespace utp::UTP_TARGET {

// `ql_iterate` by one thread that holds d, e and some columns of Z. The loops run over all rows, so
// that every index is a constant.
//
// These are the steps of the core's sweep, with branches where that selects. A sweep also judges
// the entries that it leaves, so the next need not search for its block unless this one has split.
template <class T, class S>
UTP_INLINE bool ql_in_registers(int n, T* d, T* e, int columns, View<S> Z) {
  int top = 0, bottom = 0;
  T d_top = 0, d_next = 0, e_top = 0, d_bottom = 0;
  bool known = false;
  UTP_NO_UNROLL for (int sweeps = 0; sweeps < kMostSweeps * n; ++sweeps) {
    if (!known) {
      top = n - 1;
      int end = top;
      T d_end = d[n - 1];
      UTP_UNROLL for (int i = n - 2; i >= 0; --i) {
        if (couples(e[i], d[i], d[i + 1])) {
          top = i, d_top = d[i], d_next = d[i + 1], e_top = e[i];
          bottom = end, d_bottom = d_end;
        } else {
          e[i] = 0, end = i, d_end = d[i];
        }
      }
      if (top == n - 1) return false;
    }
    T g = shifted(d_top, d_next, e_top, d_bottom), c = 1, s = 1, p = 0;
    known = true;
    // Leaving the loop early would make its last index a variable.
    int limit = bottom;
    UTP_UNROLL for (int i = n - 2; i >= 0; --i) {
      if (i >= limit) continue;
      const T f = s * e[i], b = c * e[i], square = madd(f, f, g * g), below = d[i + 1] - p;
      const bool turns = square > kLeastTurned<T>;
      T length, inverse;
      root_and_inverse(square, length, inverse);
      c = turns ? g * inverse : 1, s = turns ? f * inverse : 0, length = turns ? length : g;
      UTP_UNROLL for (int j = 0; j < columns; ++j) {
        const S upper = Z(i, j), lower = Z(i + 1, j);
        Z(i + 1, j) = madd(c, lower, s * upper), Z(i, j) = madd(-s, lower, c * upper);
      }
      const T t = madd(d[i] - below, s, (b + b) * c);
      p = s * t, g = madd(c, t, -b), d[i + 1] = below + p;
      const bool first = i + 2 == n || i + 1 == bottom;
      d_bottom = select(first, d[i + 1], d_bottom);
      if (i + 2 < n) {
        e[i + 1] = first ? 0 : length;
        known &= first | couples(length, d[i + 1], d[i + 2]);
      }
      if (i > top) continue;

      limit = 0, d[i] -= p;
      const bool stays = couples(g, d[i], d[i + 1]);
      e[i] = select(stays, g, T(0)), top += !stays, known &= stays | !first;
      d_top = select(stays, d[i], d[i + 1]), e_top = select(stays, g, length);
      d_next = select(stays, d[i + 1], d[least(i + 2, n - 1)]);
    }
  }
  return true;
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
  const bool failed = ql_in_registers(n, own_d, own_e, vectors, View<S>{column, 1, 0, 0});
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
    return ql_in_registers(n, d, e, vectors ? n : 0, Z);
  else if UTP_FIXED (kVariant.unrolled != kNothing && kVariant.N <= kVariant.lanes)
    return ql_side_by_side(team, n, d, e, vectors, Z);
  else
    return ql_shared(team, n, d, e, cosines, sines, vectors, Z);
}

}  // namespace utp::UTP_TARGET
