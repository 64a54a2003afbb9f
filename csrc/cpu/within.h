// Vectors within one matrix: a register holds neighbouring entries of a row. Rows are padded to
// whole registers, and a strip leaves the entries outside its columns as they are.
#pragma once

#include "../core/team.h"
#include "tiles.h"
#include "transpose.h"

namespace utp::UTP_TARGET {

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

// The passes of core/entrywise.h that cut across rows, a register at a time.

template <class R>
__attribute__((noinline)) void clear_lower(const WithinTeam<R>&, int n, View<R> X) {
  using P = Pack<R>;
  for (int i = 1; i < n; ++i) {
    R* row = X.row(i);
    int left = i;
    for (; left >= P::kWidth; left -= P::kWidth, row += P::kWidth) P(R(0)).store(row);
    select(P::lane_numbers() < P(R(left)), P(R(0)), P::load(row)).store(row);
  }
}

// to(i, j) = from(j, i), everywhere or only below the diagonal.
template <bool LowerOnly, class R>
__attribute__((noinline, flatten)) void transpose_squares(int n, View<R> from, View<R> to) {
  using P = Pack<R>;
  constexpr int W = P::kWidth;
  for (int i = 0; i < n; i += W)
    for (int j = 0; j < (LowerOnly ? i + 1 : n); j += W) {
      P square[W];
      UTP_UNROLL for (int k = 0; k < W; ++k) {
        square[k] = j + k < n ? P::load(from.row(j + k) + i) : P(R(0));
      }
      transpose(square);
      UTP_UNROLL for (int k = 0; k < W; ++k) {
        if (i + k >= n) break;
        R* row = to.row(i + k) + j;
        if (LowerOnly && i == j)
          square[k] = select(P::lane_numbers() < P(R(k)), square[k], P::load(row));
        square[k].store(row);
      }
    }
}

template <class R>
void transpose(const WithinTeam<R>&, int n, View<R> from, View<R> to) {
  transpose_squares<false>(n, from, to);
}

template <class R>
void mirror(const WithinTeam<R>&, int n, View<R> X) {
  transpose_squares<true>(n, X, X);
}

}  // namespace utp::UTP_TARGET
