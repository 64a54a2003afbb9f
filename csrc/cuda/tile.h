// A product, shared out in tiles that each member holds in its registers.
#pragma once

#include "../core/base/product.h"
#include "device.h"

namespace utp::UTP_TARGET {

// The members of a team as a grid, and this one's place in it. Both sides are powers of two.
struct Seats {
  int rows, columns, i, j;

  UTP_INLINE explicit Seats(int width)
      : rows(lanes() / width), columns(width), i(member() / width), j(member() & (width - 1)) {}
};

// The entries from (top, left) on that lie a multiple of the grid's sides from this member's seat.
// Tiles that interleave so read different banks of shared memory, and all skip the same parts of a
// triangular factor. Past the edge, a tile repeats the last row or column and stores nothing.
template <class T>
UTP_INLINE void multiply_tile(const Product<T>& p, Seats seats, int top, int left) {
  T sum[kLargestTile][kLargestTile] = {};
  // The row and the column that the first seat has, and those of this member.
  const auto row = [&](int r) { return top + r * seats.rows; };
  const auto column = [&](int c) { return left + c * seats.columns; };
  const auto i = [&](int r) { return row(r) + seats.i; };
  const auto j = [&](int c) { return column(c) + seats.j; };
  const auto inside = [&](int r, int c) { return i(r) < p.rows && j(c) < p.columns; };
  const auto each = [&](auto f) {
    UTP_UNROLL for (int r = 0; r < kLargestTile; ++r) {
      UTP_UNROLL for (int c = 0; c < kLargestTile; ++c) {
        const bool unwanted = (p.structure & kUpperResult) && row(r) >= column(c + 1);
        if (row(r) < p.rows && column(c) < p.columns && !unwanted) f(r, c);
      }
    }
  };

  const auto add_term = [&](int term) {
    const View<T> A = p.A[term], B = p.B[-term];
    const auto step = [&](int k, bool skips) {
      // The loads go first, so that they wait side by side.
      T a[kLargestTile], b[kLargestTile];
      UTP_UNROLL for (int x = 0; x < kLargestTile; ++x) {
        a[x] = row(x) < p.rows ? A(least(i(x), p.rows - 1), k) : all<T>(0);
        b[x] = column(x) < p.columns ? B.row(k)[least(j(x), p.columns - 1)] : all<T>(0);
        if (p.structure & kAdjoint) a[x] = conjugate(a[x]);
      }
      each([&](int r, int c) {
        if (skips && (k < p.first(row(r), column(c)) || k >= p.last(column(c + 1)))) return;
        sum[r][c] = madd(p.subtract ? -a[r] : a[r], b[c], sum[r][c]);
      });
    };
    if UTP_FIXED (kVariant.unrolled != kNothing) {
      UTP_UNROLL for (int k = 0; k < p.depth; ++k) step(k, true);
    } else {
      UTP_UNROLL_FOUR for (int k = 0; k < p.depth; ++k) step(k, false);
    }
  };

  each([&](int r, int c) {
    if (p.has_start && inside(r, c)) sum[r][c] = p.start(i(r), j(c));
  });
  UTP_OVER_COEFFICIENTS for (int term = 0; term < p.terms; ++term) add_term(term);
  each([&](int r, int c) {
    if (inside(r, c)) p.C.row(i(r))[j(c)] = sum[r][c];
  });
}

// The grid is as narrow as the tiles allow, unless that leaves seats below the last row.
template <class T>
UTP_INLINE void multiply_in_tiles(const Product<T>& p) {
  const int narrow = power_from(divide_up(p.columns, kLargestTile));
  const int filling = least(lanes() / power_from(p.rows), power_from(p.columns));
  const Seats seats(least(lanes(), most(narrow, filling)));
  UTP_OVER_ENTRIES for (int top = 0; top < p.rows; top += kLargestTile * seats.rows) {
    UTP_OVER_ENTRIES for (int left = 0; left < p.columns; left += kLargestTile * seats.columns) {
      multiply_tile(p, seats, top, left);
    }
  }
}

}  // namespace utp::UTP_TARGET
