// One thread with vector registers, which run either across the batch or within a matrix.
#pragma once

#include "../core/base/team.h"
#include "lookahead.h"

namespace utp::UTP_TARGET {

// In products.cpp, for numbers, packs and complex packs.
template <class T>
void multiply_in_tiles(const Product<T>& product, Lookahead& ahead);

// If T is a pack, lane i of every register belongs to matrix i. If T is a number, a register holds
// neighbouring entries of a row, and rows are padded to whole registers.
template <class T>
struct VectorTeam : SerialTeam<T> {
  using R = Real<T>;
  using P = Pack<R>;
  static constexpr int kGranule = sizeof(P) / sizeof(T);

  Lookahead& ahead;

  // The K registers from column `start` on. Only the columns from `begin` on were asked for.
  template <int K>
  struct Strip {
    using Value = Bundle<R, K>;
    Offset start;
    int begin, end;

    Value load(const T* row) const { return Value::load(reinterpret_cast<const R*>(row + start)); }
    void store(T* row, const Value& x) const { x.store(reinterpret_cast<R*>(row + start)); }
    Value own(Value x) const {
      if constexpr (kGranule > 1)
        x.parts[0] = select(P::lane_numbers() < P(R(begin - start)), P(R(0)), x.parts[0]);
      return x;
    }
  };

  // Without padding, a column would crowd into a few sets of the cache.
  static int stride(int columns) {
    if (kGranule == 1) return columns + (columns % 16 == 0);
    const int registers = (columns + kGranule - 1) / kGranule;
    return (registers < 8 ? registers : registers | 1) * kGranule;
  }

  template <class F>
  __attribute__((noinline, flatten)) void strips(int begin, int end, F f) const {
    if (begin >= end) return;
    int start = begin - unsigned(begin) % kGranule;
#ifdef UTP_FALLBACK  // built for a short wait
    while (start < end) start = strip<1>(start, begin, end, f);
#else
    const unsigned odd = unsigned(end - start + kGranule - 1) / kGranule % 4;
    if (odd == 1) start = strip<1>(start, begin, end, f);
    if (odd == 2) start = strip<2>(start, begin, end, f);
    if (odd == 3) start = strip<3>(start, begin, end, f);
    while (start < end) start = strip<4>(start, begin, end, f);
#endif
  }

  template <class F>
  Range solo(F f) const {
    ahead.step<8>();
    return f();
  }

  __attribute__((always_inline)) void multiply(const Product<T>& product) const {
    ahead.before_product(product.terms);
    multiply_in_tiles(product, ahead);
  }

 private:
  template <int K, class F>
  int strip(int start, int begin, int end, const F& f) const {
    const int next = start + K * kGranule;
    ahead.step();
    f(Strip<K>{start, begin, kGranule > 1 && end < next ? end : next});
    return next;
  }
};

template <class R>
using AcrossTeam = VectorTeam<Pack<R>>;
template <class R>
using WithinTeam = VectorTeam<R>;

// For every team of packs.
template <class Team, class R>
void multiply_complex(const Team& team, const Product<Complex<Pack<R>>>& product) {
  team.ahead.before_product(product.terms);
  multiply_in_tiles(product, team.ahead);
}

}  // namespace utp::UTP_TARGET
