// Vectors across the batch: lane i of every register belongs to matrix i.
#pragma once

#include "../core/team.h"
#include "tiles.h"

namespace utp::UTP_TARGET {

template <class R>
struct AcrossTeam : SerialTeam<Pack<R>> {
  using T = Pack<R>;

  template <int K>
  struct Strip {
    using Value = Bundle<R, K>;
    int begin, end;

    Value load(const T* row) const {
      Value x;
      UTP_UNROLL for (int k = 0; k < K; ++k) x.parts[k] = row[begin + k];
      return x;
    }
    void store(T* row, Value x) const {
      UTP_UNROLL for (int k = 0; k < K; ++k) row[begin + k] = x.parts[k];
    }
  };

  // Without padding, a column of such a matrix would crowd into a few sets of the cache.
  static int stride(int columns) { return columns + (columns % 16 == 0); }

  template <class F>
  __attribute__((noinline, flatten)) void strips(int begin, int end, F f) const {
    for (; begin + 4 <= end; begin += 4) f(Strip<4>{begin, begin + 4});
    for (; begin < end; ++begin) f(Column<T>{begin, begin + 1});
  }

  void multiply(const Product<T>& product) const { Tiles<T>::multiply(product); }
};

}  // namespace utp::UTP_TARGET
