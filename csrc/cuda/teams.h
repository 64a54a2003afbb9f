// The teams on a GPU. They all give the same bits.
//
// None has members: the block's dimensions say all. So handing one to a function that is not
// inlined puts nothing in local memory.
#pragma once

#include "../core/base/team.h"
#include "plan.h"
#include "tile.h"

namespace utp::UTP_TARGET {

// One thread, in the least code and the fewest registers. It serves the ties of tiny matrices.
template <class T>
struct CompactTeam : SerialTeam<T> {
  template <class F>
  UTP_DEVICE void each(int n, F f) const {
    UTP_NO_UNROLL for (int i = 0; i < n; ++i) f(i);
  }

  template <class F>
  UTP_DEVICE void each(int rows, int columns, F f) const {
    each(rows, [&](int i) { each(columns, [&](int j) { f(i, j); }); });
  }

  template <class F>
  UTP_DEVICE void each_lower(int n, F f) const {
    each(n, [&](int i) { each(i, [&](int j) { f(i, j); }); });
  }

  template <class F>
  UTP_DEVICE void strips(int begin, int end, F f) const {
    each(end - begin, [&](int j) { f(Column<T>{begin + j, begin + j + 1}); });
  }

  UTP_CALLED static void multiply(Product<T> product) {
    CompactTeam().each(product.rows, product.columns, [&](int i, int j) { product.entry(i, j); });
  }
};

// One thread, for a matrix of a constant size that is small enough to be one tile.
template <class T>
struct ThreadTeam : SerialTeam<T> {
  UTP_DEVICE void multiply(const Product<T>& product) const {
    multiply_tile<cuda::kLargestTiny, cuda::kLargestTiny>(product, 0, 0);
  }
  UTP_FN operator CompactTeam<T>() const { return {}; }
};

// A rare path knows no constant size, and with tiles it would take so many registers that its
// caller spills. So it gets the other team, which lays out the workspace in the same way.
template <template <class, class> class Object, class T>
UTP_FN Object<CompactTeam<T>, T> spare(const Object<ThreadTeam<T>, T>& object) {
  return bit_cast<Object<CompactTeam<T>, T>>(object);
}

// Part of a warp, a warp, or a block.
//
// Members branch on values that each has computed from the same workspace in the same way, so all
// reach the same barriers. Teams that share a warp do diverge, and each waits for its own lanes
// alone. That needs the independent thread scheduling of compute capability 7.0 and later.
template <class T>
struct GroupTeam {
  static constexpr int kGranule = 1;
  // An odd stride spreads a column over the banks of shared memory.
  UTP_FN static int stride(int columns) { return columns | 1; }

  UTP_DEVICE void sync() const {
    if (blockDim.x > cuda::kWarp)
      __syncthreads();
    else
      __syncwarp(~0u >> (cuda::kWarp - blockDim.x) << threadIdx.y * blockDim.x);
  }

  template <class F>
  UTP_DEVICE void each(int n, F f) const {
    UTP_NO_UNROLL for (int i = threadIdx.x; i < n; i += blockDim.x) f(i);
    sync();
  }

  template <class F>
  UTP_DEVICE void each(int rows, int columns, F f) const {
    each(rows * columns, [&](unsigned at) { f(int(at / columns), int(at % columns)); });
  }

  template <class F>
  UTP_DEVICE void each_lower(int n, F f) const {
    each(n, n, [&](int i, int j) {
      if (j < i) f(i, j);
    });
  }

  template <class F>
  UTP_DEVICE void strips(int begin, int end, F f) const {
    each(end - begin, [&](int j) { f(Column<T>{begin + j, begin + j + 1}); });
  }

  template <class F>
  UTP_DEVICE Range solo(F f) const {
    static_assert(cuda::kMailboxBytes >= cuda::kWarp / cuda::kSmallestGroup * sizeof(Range));
    Range& mailbox = reinterpret_cast<Range*>(dynamic_shared_memory())[threadIdx.y];
    if (threadIdx.x == 0) mailbox = f();
    sync();
    const Range range = mailbox;
    sync();
    return range;
  }

  UTP_CALLED static void multiply(Product<T> product) {
    using cuda::kTileColumns, cuda::kTileRows;
    GroupTeam().each((product.rows + kTileRows - 1) / kTileRows,
                     (product.columns + kTileColumns - 1) / kTileColumns, [&](int i, int j) {
                       multiply_tile<kTileRows, kTileColumns>(product, i * kTileRows,
                                                              j * kTileColumns);
                     });
  }
};

}  // namespace utp::UTP_TARGET
