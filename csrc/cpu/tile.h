// One tile of a product, held in registers, for both ways of vectorizing.
//
// If T is a pack, a register holds one entry of several matrices. If T is a number, it holds
// neighbouring entries of one row, and the rows' padding is computed along.
#pragma once

#include "../core/base/product.h"
#include "bundle.h"
#include "lookahead.h"

namespace utp::UTP_TARGET {

constexpr int kTileRows = 4;

// What a tile skips where it crosses a diagonal: that of an upper or a lower triangular right
// factor, or that of the result.
enum class Skip { kNothing, kFalling, kRising, kBelowDiagonal };

template <class T, int Rows, int Parts, Skip Skips, bool Subtract>
class Tile {
 public:
  // A column of `count` tiles from (i, j) down, over the inner indices [first, last).
  __attribute__((noinline, flatten)) static void run(const Product<T>& p, Offset i, Offset j,
                                                     int count, Offset first, Offset last,
                                                     Lookahead& ahead) {
    Tile tile;
    tile.a_row_ = p.A.row_stride, tile.a_column_ = p.A.column_stride, tile.b_row_ = p.B.row_stride;
    const T* left = p.A.data + i * tile.a_row_ + first * tile.a_column_;
    const T* const right = p.B.data + first * tile.b_row_ + j;
    const Offset stride = p.C.row_stride;
    T* result = p.C.data + i * stride + j;
    do {
      if (Subtract || p.has_start)
        tile.each(result + (p.start.data - p.C.data), stride,
                  [](P& sum, const R* entry) { sum = P::load(entry); });
      else
        tile.each(result, 0, [](P& sum, const R*) { sum = P(R(0)); });
      const T *a = left, *b = right;
      for (int term = p.terms; term > 0; --term, a += p.A.step, b -= p.B.step) {
        ahead.step<6>();
        tile.a_ = a, tile.b_ = b;
        tile.add_term(first - j, last - j);
      }
      tile.each(result, stride, [](P& sum, R* entry) { sum.store(entry); });
      left += Rows * tile.a_row_, result += Rows * stride;
    } while (Rows == kTileRows && Skips != Skip::kBelowDiagonal && --count > 0);
  }

 private:
  using R = Real<T>;
  using P = Pack<R>;
  static constexpr int kSpan = sizeof(P) / sizeof(T);  // columns in a register

  P sums_[Rows][Parts];
  const T *a_, *b_;
  Offset a_row_, a_column_, b_row_;

  static constexpr bool wanted(int r, int c) { return Skips != Skip::kBelowDiagonal || r <= c; }

  template <class F>
  void each(T* row, Offset stride, F f) {
    UTP_UNROLL for (int r = 0; r < Rows; ++r, row += stride) {
      UTP_UNROLL for (int c = 0; c < Parts; ++c) {
        if (wanted(r, c)) f(sums_[r][c], reinterpret_cast<R*>(row + c * kSpan));
      }
    }
  }

  // The inner indices count from the tile's first column.
  void add_term(Offset first, Offset last) {
    if constexpr (Skips == Skip::kFalling) {
      add<0, Parts>(kSpan - first);
      fall<1>(last);
    } else if constexpr (Skips == Skip::kRising) {
      rise<1>();
      add<0, Parts>(last - (Parts - 1) * kSpan);
    } else {
      add<0, Parts>(last - first);
    }
  }

  // Adds the next inner indices, one or more, to the registers [From, To) of each row.
  template <int From, int To>
  void add(Offset count) {
    if (count <= 0) __builtin_unreachable();
    UTP_ROLLED for (; count > 0; --count) {
      P right[Parts];
      UTP_UNROLL for (int c = From; c < To; ++c) {
        right[c] = P::load(reinterpret_cast<const R*>(b_ + c * kSpan));
      }
      UTP_UNROLL for (int r = 0; r < Rows; ++r) {
        const P left(a_[r * a_row_]);
        UTP_UNROLL for (int c = From; c < To; ++c) {
          P& sum = sums_[r][c];
          if (wanted(r, c)) sum = Subtract ? msub(left, right[c], sum) : madd(left, right[c], sum);
        }
      }
      a_ += a_column_, b_ += b_row_;
    }
  }

  // The steps of the staircase, on which one register after another drops out or joins in.
  template <int Step>
  void fall(Offset columns) {
    if constexpr (Step < Parts) {
      add<Step, Parts>(Step + 1 < Parts || kSpan == 1 ? kSpan : columns - Step * kSpan);
      fall<Step + 1>(columns);
    }
  }

  template <int Step>
  void rise() {
    if constexpr (Step < Parts) {
      add<0, Step>(kSpan);
      rise<Step + 1>();
    }
  }
};

}  // namespace utp::UTP_TARGET
