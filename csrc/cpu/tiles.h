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

  static int smallest(int a, int b) { return a < b ? a : b; }
  static P load(const T* from) { return P::load(reinterpret_cast<const R*>(from)); }

  // Adds the inner indices [k, end) of one term to the registers [From, To) of each row.
  template <bool Subtract, int From, int To, int Rows, int Parts>
  static void accumulate(P (&sum)[Rows][Parts], View<T> A, View<T> B, int k, int end) {
    const std::int64_t a_row = A.row_stride, a_column = A.column_stride, b_row = B.row_stride;
    const T *a = A.data + k * a_column, *b = B.data + k * b_row;
    for (; k < end; ++k, a += a_column, b += b_row) {
      P right[Parts];
      UTP_UNROLL for (int c = From; c < To; ++c) right[c] = load(b + c * kSpan);
      UTP_UNROLL for (int r = 0; r < Rows; ++r) {
        const P left = Subtract ? -P(a[r * a_row]) : P(a[r * a_row]);
        UTP_UNROLL for (int c = From; c < To; ++c) sum[r][c] = madd(left, right[c], sum[r][c]);
      }
    }
  }

  // A wide tile crosses much of a triangular right factor, so its halves start and stop apart.
  template <bool Subtract, int Rows, int Parts>
  static void add_terms(P (&sum)[Rows][Parts], const Product<T>& p, int i, int j) {
    constexpr int kHalf = kSpan > 1 && Rows == kRows ? Parts / 2 : 0;
    const int first = p.first(i, j), last = p.last(j + Parts * kSpan);
    int begin = first, end = last;
    if (kHalf > 0) {
      begin = smallest(p.first(i, j + kHalf * kSpan), last);
      end = p.last(j + kHalf * kSpan) > begin ? p.last(j + kHalf * kSpan) : begin;
    }
    for (int term = 0; term < p.terms; ++term) {
      const View<T> A = p.A[term].block(i, 0), B = p.B[-term].block(0, j);
      if constexpr (kHalf > 0) accumulate<Subtract, 0, kHalf>(sum, A, B, first, begin);
      accumulate<Subtract, 0, Parts>(sum, A, B, begin, end);
      if constexpr (kHalf > 0) accumulate<Subtract, kHalf, Parts>(sum, A, B, end, last);
    }
  }

  template <int Rows, int Parts>
  static void tile(const Product<T>& p, int i, int j) {
    P sum[Rows][Parts];
    UTP_UNROLL for (int r = 0; r < Rows; ++r) {
      UTP_UNROLL for (int c = 0; c < Parts; ++c) {
        sum[r][c] = p.has_start ? load(p.start.row(i + r) + j + c * kSpan) : P(R(0));
      }
    }
    p.subtract ? add_terms<true>(sum, p, i, j) : add_terms<false>(sum, p, i, j);
    T* const out = p.C.row(i) + j;
    const std::int64_t c_row = p.C.row_stride;
    UTP_UNROLL for (int r = 0; r < Rows; ++r) {
      UTP_UNROLL for (int c = 0; c < Parts; ++c) {
        sum[r][c].store(reinterpret_cast<R*>(out + r * c_row + c * kSpan));
      }
    }
  }

  // All tiles from row i on, in the columns from j on that fill `Parts` registers.
  template <int Parts>
  __attribute__((noinline, flatten)) static void panel(const Product<T>& p, int i, int j) {
    const bool upper = p.structure & kUpperResult;
    const int rows = upper ? smallest(j + Parts * kSpan, p.rows) : p.rows;
    for (; i + kRows <= rows; i += kRows) {
      if constexpr (kSpan > 1 && Parts > 1)
        if (upper && i >= j + kSpan) return panel<Parts - 1>(p, i, j + kSpan);
      tile<kRows, Parts>(p, i, j);
    }
    if (rows - i == 3) tile<3, Parts>(p, i, j);
    if (rows - i == 2) tile<2, Parts>(p, i, j);
    if (rows - i == 1) tile<1, Parts>(p, i, j);
  }

  __attribute__((noinline)) static void multiply(const Product<T>& p) {
    for (int j = 0; j < p.columns;) {
      // Two panels of middling width are faster than a full and a narrow one.
      const int left = (p.columns - j + kSpan - 1) / kSpan;
      const int parts = left <= kParts ? left : left == kParts + 1 ? (left + 1) / 2 : kParts;
      if (parts == 1) panel<1>(p, 0, j);
      if (parts == 2) panel<2>(p, 0, j);
      if (parts == 3) panel<3>(p, 0, j);
      if (parts > 3) panel<kParts>(p, 0, j);
      j += parts * kSpan;
    }
  }
};

}  // namespace utp::UTP_TARGET
