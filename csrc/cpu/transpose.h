// Transposes in registers.
#pragma once

#include <utility>

#include "bundle.h"

namespace utp::UTP_TARGET {

// Lane k of the result is lane From[k] of a and b laid end to end.
template <int... From, class R>
inline Pack<R> shuffle(Pack<R> a, Pack<R> b) {
#if defined(__clang__)
  return __builtin_shufflevector(a.v, b.v, From...);
#else
  return __builtin_shuffle(a.v, b.v, typename Pack<R>::Bits{From...});
#endif
}

// Swaps the lanes of a that have the bit `Bit` with the lanes of b that lack it.
template <int Bit, class R, int... Lane>
inline void exchange(Pack<R>& a, Pack<R>& b, std::integer_sequence<int, Lane...>) {
  constexpr int W = Pack<R>::kWidth;
  const Pack<R> low = shuffle<(Lane & Bit ? W + Lane - Bit : Lane)...>(a, b);
  b = shuffle<(Lane & Bit ? W + Lane : Lane + Bit)...>(a, b);
  a = low;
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

// Register k after the numbers in S registers are riffled like cards, or after that is undone.
template <bool Undo, int k, class R, int S, int... Lane>
inline Pack<R> riffled(const Pack<R> (&x)[S], std::integer_sequence<int, Lane...>) {
  constexpr int W = Pack<R>::kWidth, H = W / 2;
  if constexpr (Undo)
    return shuffle<2 * Lane + (2 * k + Lane / H) / S...>(x[2 * k % S], x[(2 * k + 1) % S]);
  else
    return shuffle<Lane % 2 * W + (k + Lane % 2 * S) % 2 * H + Lane / 2 ...>(x[k / 2],
                                                                             x[(k + S) / 2]);
}

// Turns W items of S numbers each, laid end to end, into S registers with an item in each lane; or
// back. A riffle doubles each position modulo S W − 1, and the transpose multiplies it by W.
template <bool Back, class R, int... k>
inline void deal(Pack<R> (&x)[sizeof...(k)], std::integer_sequence<int, k...>) {
  constexpr int W = Pack<R>::kWidth;
  UTP_UNROLL for (int factor = 1; factor < W; factor *= 2) {
    const Pack<R> next[] = {riffled<Back, k>(x, std::make_integer_sequence<int, W>())...};
    ((x[k] = next[k]), ...);
  }
}

}  // namespace utp::UTP_TARGET
