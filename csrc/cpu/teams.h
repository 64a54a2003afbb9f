// The two ways in which one thread uses its registers. They give the same bits.
#pragma once

#include "../core/team.h"
#include "tiles.h"

namespace utp::UTP_TARGET {

// Across the batch: lane i of every register belongs to matrix i.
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

  // An odd stride spreads a column over all the sets of the cache.
  static int stride(int columns) { return columns | 1; }

  template <class F>
  __attribute__((noinline, flatten)) void strips(int begin, int end, F f) const {
    for (; begin + 4 <= end; begin += 4) f(Strip<4>{begin, begin + 4});
    for (; begin < end; ++begin) f(Column<T>{begin, begin + 1});
  }

  void multiply(const Product<T>& product) const { Tiles<T>::multiply(product); }
};

// Within one matrix: a register holds neighbouring entries of a row. Rows are padded to whole
// registers, and a strip leaves the entries outside its columns as they are.
template <class R>
struct WithinTeam : SerialTeam<R> {
  using P = Pack<R>;
  static constexpr int kGranule = P::kWidth;

  template <int K>
  struct Strip {
    using Value = Bundle<R, K>;
    int start, begin, end;
    Lanes<R> inside[2];  // of the first and of the last register

    Strip(int start, int first, int last)
        : start(start),
          begin(first > start ? first : start),
          end(last < start + K * kGranule ? last : start + K * kGranule) {
      for (int edge = 0; edge < 2; ++edge) {
        const P column = P::lane_numbers() + P(R(start + edge * (K - 1) * kGranule));
        inside[edge] = P(R(begin)) <= column && column < P(R(end));
      }
    }

    Value load(const R* row) const {
      Value x;
      UTP_UNROLL for (int k = 0; k < K; ++k) x.parts[k] = P::load(row + start + k * kGranule);
      return x;
    }
    void store(R* row, Value x) const {
      UTP_UNROLL for (int k = 0; k < K; ++k) {
        R* to = row + start + k * kGranule;
        if (k == 0 || k == K - 1)
          select(inside[k != 0], x.parts[k], P::load(to)).store(to);
        else
          x.parts[k].store(to);
      }
    }
  };

  static int stride(int columns) {
    const int registers = (columns + kGranule - 1) / kGranule;
    return (registers < 8 ? registers : registers | 1) * kGranule;
  }

  template <class F>
  __attribute__((noinline, flatten)) void strips(int begin, int end, F f) const {
    if (begin >= end) return;
    int start = begin - begin % kGranule;
    for (; start + 3 * kGranule < end; start += 4 * kGranule) f(Strip<4>(start, begin, end));
    if (start + kGranule < end) f(Strip<2>(start, begin, end)), start += 2 * kGranule;
    if (start < end) f(Strip<1>(start, begin, end));
  }

  void multiply(const Product<R>& product) const { Tiles<R>::multiply(product); }
};

}  // namespace utp::UTP_TARGET
