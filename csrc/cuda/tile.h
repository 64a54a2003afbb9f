// A tile of a product, held in one thread's registers.
#pragma once

#include "../core/base/product.h"
#include "device.h"

namespace utp::UTP_TARGET {

// The Rows × Columns entries from (top, left) on. Past the edge of the product, a tile repeats its
// last row or column and stores nothing.
template <int Rows, int Columns, class T>
UTP_DEVICE void multiply_tile(const Product<T>& p, int top, int left) {
  const auto row = [&](int i) { return top + i < p.rows ? top + i : p.rows - 1; };
  const auto column = [&](int j) { return left + j < p.columns ? left + j : p.columns - 1; };
  const bool upper = p.structure & kUpperResult;
  if (upper && top > column(Columns - 1)) return;

  T sum[Rows][Columns];
  UTP_UNROLL for (int i = 0; i < Rows; ++i) {
    UTP_UNROLL for (int j = 0; j < Columns; ++j) {
      sum[i][j] = p.has_start ? p.start(row(i), column(j)) : T(0);
    }
  }
  const int first = p.first(top, left), last = p.last(column(Columns - 1) + 1);
  UTP_NO_UNROLL for (int term = 0; term < p.terms; ++term) {
    const View<T> A = p.A[term], B = p.B[-term];
    UTP_UNROLL for (int k = first; k < last; ++k) {
      UTP_UNROLL for (int i = 0; i < Rows; ++i) {
        const T a = p.subtract ? -A(row(i), k) : A(row(i), k);
        UTP_UNROLL for (int j = 0; j < Columns; ++j) {
          sum[i][j] = madd(a, B.row(k)[column(j)], sum[i][j]);
        }
      }
    }
  }
  UTP_UNROLL for (int i = 0; i < Rows; ++i) {
    UTP_UNROLL for (int j = 0; j < Columns; ++j) {
      if (top + i < p.rows && left + j < p.columns && !(upper && top + i > left + j))
        p.C.row(top + i)[left + j] = sum[i][j];
    }
  }
}

}  // namespace utp::UTP_TARGET
