// Covering a product with tiles.
#pragma once

#include <utility>

#include "tile.h"

namespace utp::UTP_TARGET {

template <class T>
struct Tiles {
  static constexpr int kSpan = sizeof(Pack<Real<T>>) / sizeof(T);
  static constexpr int kRows = kTileRows, kParts = kRegisters == 32 ? 4 : 3;

  static void multiply(const Product<T>& p, Lookahead& ahead) {
    if (p.structure & kUpperRight)
      p.subtract ? cover<Skip::kFalling, true>(p, ahead) : cover<Skip::kFalling, false>(p, ahead);
    else if (p.structure & kLowerRight)
      p.subtract ? cover<Skip::kRising, true>(p, ahead) : cover<Skip::kRising, false>(p, ahead);
    else
      p.subtract ? cover<Skip::kNothing, true>(p, ahead) : cover<Skip::kNothing, false>(p, ahead);
  }

 private:
  using Run = void (*)(const Product<T>&, Offset, Offset, int, Offset, Offset, Lookahead&);

  static int smallest(int a, int b) { return a < b ? a : b; }

  // The odd piece comes first, where an upper triangle has the least work. Two middling pieces are
  // faster than a full one and a single row or register.
  template <int Full>
  static int first_piece(unsigned left) {
    const int odd = left % Full;
    return odd == 0 ? Full : odd == 1 && left > 1 ? 2 : odd;
  }

  // Tiles at the edges are few, and they skip nothing, which halves the code.
  static constexpr Skip skip_for(int shape, Skip skips) {
    const int rows = shape % kRows + 1, parts = shape / kRows + 1;
    return rows == kRows && parts >= (kSpan == 1 ? kParts : 2) ? skips : Skip::kNothing;
  }

  template <Skip Skips, bool Subtract, int... Shape>
  static Run tile(int rows, int parts, std::integer_sequence<int, Shape...>) {
    static constexpr Run kTable[] = {
        Tile<T, Shape % kRows + 1, Shape / kRows + 1, skip_for(Shape, Skips), Subtract>::run...};
    return kTable[(parts - 1) * kRows + rows - 1];
  }

  template <bool Subtract, int... Size>
  static Run triangle(int size, std::integer_sequence<int, Size...>) {
    static constexpr Run kTable[] = {
        Tile<T, Size + 1, Size + 1, Skip::kBelowDiagonal, Subtract>::run...};
    return kTable[size - 1];
  }

  template <Skip Skips, bool Subtract>
  __attribute__((noinline, flatten)) static void cover(const Product<T>& p, Lookahead& ahead) {
    const bool upper = p.structure & kUpperResult;
    const bool upper_left = Skips == Skip::kFalling && (p.structure & kUpperLeft);
    const auto first = [&](int i, int j) {
      return Skips == Skip::kRising ? j : upper_left ? smallest(i, j) : 0;
    };
    const auto last = [&](int end) {
      return Skips == Skip::kFalling ? smallest(end, p.depth) : p.depth;
    };
    // The rows [i, bottom) in the columns from j on that fill `parts` registers.
    const auto panel = [&](int i, int bottom, int j, int parts) {
      for (int rows, count; i < bottom; i += rows * count) {
        rows = first_piece<kRows>(bottom - i);
        count = rows == kRows && !upper_left ? unsigned(bottom - i) / kRows : 1;
        tile<Skips, Subtract>(rows, parts, std::make_integer_sequence<int, kRows * kParts>())(
            p, i, j, count, first(i, j), last(j + parts * kSpan), ahead);
      }
    };
    for (int j = 0, parts; j < p.columns; j += parts * kSpan) {
      parts = first_piece<kParts>((p.columns - j + kSpan - 1) / kSpan);
      if (!upper) {
        panel(0, p.rows, j, parts);
      } else if constexpr (kSpan == 1) {
        panel(0, j, j, parts);
        triangle<Subtract>(parts, std::make_integer_sequence<int, kParts>())(
            p, j, j, 1, first(j, j), last(j + parts), ahead);
      } else {
        for (int step = 0, at = j; step < parts; ++step, at += kSpan)
          panel(step == 0 ? 0 : at, smallest(at + kSpan, p.rows), at, parts - step);
      }
    }
  }
};

}  // namespace utp::UTP_TARGET
