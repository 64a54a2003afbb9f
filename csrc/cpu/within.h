// The passes of core/base/entrywise.h that cut across rows, for vectors within one matrix.
#pragma once

#include <type_traits>

#include "transpose.h"
#include "vector_team.h"

namespace utp::UTP_TARGET {

template <class R>
using IfNumber = std::enable_if_t<std::is_floating_point_v<R>>;

template <class R, class = IfNumber<R>>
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

template <class R, class = IfNumber<R>>
void transpose(const WithinTeam<R>&, int n, View<R> from, View<R> to) {
  transpose_squares<false>(n, from, to);
}

template <class R, class = IfNumber<R>>
void mirror(const WithinTeam<R>&, int n, View<R> X) {
  transpose_squares<true>(n, X, X);
}

}  // namespace utp::UTP_TARGET
