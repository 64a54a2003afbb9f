// The transpose of a square of registers.
#pragma once

#include <utility>

#include "bundle.h"

namespace utp::UTP_TARGET {

// Swaps the lanes of a that have the bit `Bit` with the lanes of b that lack it.
template <int Bit, class R, int... Lane>
inline void exchange(Pack<R>& a, Pack<R>& b, std::integer_sequence<int, Lane...>) {
  constexpr int W = Pack<R>::kWidth;
#if defined(__clang__)
#define UTP_SHUFFLE(...) __builtin_shufflevector(a.v, b.v, __VA_ARGS__)
#else
#define UTP_SHUFFLE(...) __builtin_shuffle(a.v, b.v, typename Pack<R>::Bits{__VA_ARGS__})
#endif
  const Pack<R> low = UTP_SHUFFLE((Lane & Bit ? W + Lane - Bit : Lane)...);
  b = UTP_SHUFFLE((Lane & Bit ? W + Lane : Lane + Bit)...);
  a = low;
#undef UTP_SHUFFLE
}

template <class R, int Bit = 1>
inline void transpose(Pack<R> (&square)[Pack<R>::kWidth]) {
  constexpr int W = Pack<R>::kWidth;
  if constexpr (Bit < W) {
    UTP_UNROLL for (int i = 0; i < W; ++i) {
      if (!(i & Bit))
        exchange<Bit>(square[i], square[i | Bit], std::make_integer_sequence<int, W>());
    }
    transpose<R, 2 * Bit>(square);
  }
}

}  // namespace utp::UTP_TARGET
