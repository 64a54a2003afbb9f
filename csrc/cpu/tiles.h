// Products in register tiles, for both ways of vectorizing.
//
// If T is a pack, a register holds one entry of several matrices. If T is a number, it holds
// neighbouring entries of one row, and the rows' padding is computed along.
#pragma once

#include "../core/product.h"
#include "bundle.h"

namespace utp::UTP_TARGET {

template <class T>
struct Tiles {
  using R = Real<T>;
  using P = Pack<R>;
  static constexpr int kSpan = sizeof(P) / sizeof(T);  // columns in a register
  static constexpr int kRows = 4, kParts = kRegisters == 32 ? 4 : 3;

  static P load(const T* from) { return P::load(reinterpret_cast<const R*>(from)); }

  template <int Rows, int Parts>
  static void tile(const Product<T>& p, int i, int j) {
    const P sign(R(p.subtract ? -1 : 1));
    P sum[Rows][Parts];
    UTP_UNROLL for (int r = 0; r < Rows; ++r) {
      UTP_UNROLL for (int c = 0; c < Parts; ++c) {
        sum[r][c] = p.has_start ? sign * load(p.start.row(i + r) + j + c * kSpan) : P(R(0));
      }
    }
    const int first = p.first(i, j), count = p.last(j + Parts * kSpan) - first;
    const std::int64_t a_row = p.A.row_stride, a_column = p.A.column_stride, b_row = p.B.row_stride;
    for (int term = 0; term < p.terms; ++term) {
      const T *a = &p.A[term](i, first), *b = p.B[-term].row(first) + j;
      for (int k = count; k > 0; --k, a += a_column, b += b_row) {
        P right[Parts];
        UTP_UNROLL for (int c = 0; c < Parts; ++c) right[c] = load(b + c * kSpan);
        UTP_UNROLL for (int r = 0; r < Rows; ++r) {
          const P left(a[r * a_row]);
          UTP_UNROLL for (int c = 0; c < Parts; ++c) sum[r][c] = madd(left, right[c], sum[r][c]);
        }
      }
    }
    T* const out = p.C.row(i) + j;
    const std::int64_t c_row = p.C.row_stride;
    UTP_UNROLL for (int r = 0; r < Rows; ++r) {
      UTP_UNROLL for (int c = 0; c < Parts; ++c) {
        (sign * sum[r][c]).store(reinterpret_cast<R*>(out + r * c_row + c * kSpan));
      }
    }
  }

  // All tiles in the columns from j on that fill `Parts` registers.
  template <int Parts>
  __attribute__((noinline, flatten)) static void panel(const Product<T>& product, int j) {
    const Product<T> p = product;
    const int end = j + Parts * kSpan;
    const int rows = (p.structure & kUpperResult) && end < p.rows ? end : p.rows;
    int i = 0;
    for (; i + kRows <= rows; i += kRows) tile<kRows, Parts>(p, i, j);
    if (rows - i == 3) tile<3, Parts>(p, i, j);
    if (rows - i == 2) tile<2, Parts>(p, i, j);
    if (rows - i == 1) tile<1, Parts>(p, i, j);
  }

  __attribute__((noinline)) static void multiply(const Product<T>& p) {
    for (int j = 0; j < p.columns;) {
      // Two panels of middling width are faster than a full and a narrow one.
      const int left = (p.columns - j + kSpan - 1) / kSpan;
      const int parts = left <= kParts ? left : left == kParts + 1 ? (left + 1) / 2 : kParts;
      if (parts == 1) panel<1>(p, j);
      if (parts == 2) panel<2>(p, j);
      if (parts == 3) panel<3>(p, j);
      if (parts > 3) panel<kParts>(p, j);
      j += parts * kSpan;
    }
  }
};

}  // namespace utp::UTP_TARGET
