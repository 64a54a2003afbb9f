// The team on a GPU: one thread, part of a warp, a warp, or a block. Every size gives the same
// bits.
//
// Members branch on values that each has computed from the same workspace in the same way, so all
// reach the same barriers. Teams that share a warp do diverge, and each waits for its own lanes
// alone. That needs the independent thread scheduling of compute capability 7.0 and later.
//
// Every member counts through the same loops, so a constant size gives a constant number of turns.
#pragma once

#include "../core/base/householder.h"
#include "tile.h"

namespace utp::UTP_TARGET {

template <class T>
struct GpuColumn : Column<T> {};

// The compiler cannot know that v lies outside the column, and would load it again after each
// store. So the column is reflected in registers.
template <class T>
UTP_INLINE void reflect(GpuColumn<T> strip, int m, View<T> v, T tau, View<T> X) {
  if UTP_FIXED (kVariant.unrolled == kEntries) {
    T column[kLargestUnrolled];
    UTP_UNROLL for (int i = 0; i < m; ++i) column[i] = strip.load(X.row(i));
    reflect(Column<T>{0, 1}, m, v, tau, View<T>{column, 1, 0, 0});
    UTP_UNROLL for (int i = 0; i < m; ++i) strip.store(X.row(i), column[i]);
  } else {
    reflect(Column<T>(strip), m, v, tau, X);
  }
}

// It holds nothing: the variant and the block's dimensions say all.
template <class T>
struct GpuTeam {
  static constexpr int kGranule = 1;
  UTP_INLINE static int stride(int columns) { return row_stride(kVariant.is_padded, columns); }
  UTP_INLINE static bool is_prepared() { return kVariant.is_prepared; }

  UTP_INLINE void sync() const {
    if (lanes() > kWarp)
      __syncthreads();
    else if (!alone())
      __syncwarp(~0u >> (kWarp - lanes()) << threadIdx.y * lanes() % kWarp);
  }

  template <class F>
  UTP_INLINE void each(int n, F f) const {
    UTP_OVER_ENTRIES for (int base = 0; base < n; base += lanes()) {
      if (const int i = base + member(); i < n) f(i);
    }
    sync();
  }

  template <class F>
  UTP_INLINE void each(int rows, int columns, F f) const {
    const Seats seats(least(lanes(), power_from(columns)));
    UTP_OVER_ENTRIES for (int left = 0; left < columns; left += seats.columns) {
      if (const int j = left + seats.j; j < columns) {
        UTP_OVER_ENTRIES for (int top = 0; top < rows; top += seats.rows) {
          if (const int i = top + seats.i; i < rows) f(i, j);
        }
      }
    }
    sync();
  }

  template <class F>
  UTP_INLINE void each_lower(int n, F f) const {
    each(n - 1, n - 1, [&](int i, int j) {
      if (j <= i) f(i + 1, j);
    });
  }

  // The columns that the members take at once are one strip, so its end is the same for them all.
  template <class F>
  UTP_INLINE void strips(int begin, int end, F f) const {
    UTP_OVER_ENTRIES for (int base = 0; base < end; base += lanes()) {
      if (const int j = base + member(); begin <= j && j < end)
        f(GpuColumn<T>{{j, least(base + lanes(), end)}});
    }
    sync();
  }

  template <class F>
  UTP_INLINE Range solo(F f) const {
    if (alone()) return f();
    if (member() == 0) mailbox() = f();
    sync();
    const Range range = mailbox();
    sync();
    return range;
  }

  // Whether this holds for any member.
  UTP_INLINE bool anyone(bool own) const {
    if (alone()) return own;
    each(1, [](int) { mailbox().end = 0; });
    if (own) atomicOr(&mailbox().end, 1);
    sync();
    const bool found = mailbox().end;
    sync();
    return found;
  }

  UTP_RARE static void multiply(Product<T> product) {
    multiply_in_tiles(product);
    GpuTeam().sync();
  }

 private:
  UTP_INLINE static Range& mailbox() {
    static_assert(mailbox_bytes(1) == sizeof(Range));
    return reinterpret_cast<Range*>(shared_memory())[threadIdx.y];
  }
};

template <class T>
constexpr bool kIsCramped<GpuTeam<T>> = true;

template <class T>
UTP_RARE void multiply_complex(const GpuTeam<T>& team, const Product<Complex<T>>& product) {
  multiply_in_tiles(product);
  team.sync();
}

}  // namespace utp::UTP_TARGET
