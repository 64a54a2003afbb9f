// Moving packs whose operands are all N×N or one row of N.
#pragma once

#include "across_io.h"

namespace utp::UTP_TARGET {

template <class R, int N>
struct TinyIo : AcrossIo<R> {
  using P = Pack<R>;
  static constexpr int W = P::kWidth;

  void load(int operand, int d, int m, int n, View<P> to) const {
    const Operand& x = this->job.operands[operand];
    if (!this->is_dense(x, m, n))
      this->load_strided(x, d, m, n, to.data, to.row_stride);
    else if (m == 1)
      load_items<N>(this->at(x, d), x.item, to.data);
    else
      load_items<N * N>(this->at(x, d), x.item, to.data);
  }

  void store(int operand, int d, int m, int, View<P> from) const {
    R* const to = this->at(this->job.operands[operand], d);
    m == 1 ? store_items<N>(to, from.data) : store_items<N * N>(to, from.data);
  }

 protected:
  // If a pack of items with S numbers fits into the registers twice, it moves in one piece.
  template <int S>
  static constexpr bool kFits = 2 * S < kRegisters;

  template <int S>
  void load_items(const R* from, std::int64_t item, P* to) const {
    if constexpr (kFits<S>)
      if (item == S && this->full()) {
        P x[S];
        look_ahead(from, S);
        UTP_UNROLL for (int k = 0; k < S; ++k) x[k] = P::load(from + k * W);
        deal<false>(x, std::make_integer_sequence<int, S>());
        UTP_UNROLL for (int k = 0; k < S; ++k) to[k] = x[k];
        return;
      }
    this->template load_dense<(kFits<S> ? 0 : S)>(from, item, 1, S, to, S);
  }

  template <int S>
  void store_items(R* to, P* from) const {
    if constexpr (kFits<S>)
      if (this->full()) {
        P x[S];
        look_ahead(to, S);
        UTP_UNROLL for (int k = 0; k < S; ++k) x[k] = from[k] + P(R(0));
        deal<true>(x, std::make_integer_sequence<int, S>());
        UTP_UNROLL for (int k = 0; k < S; ++k) x[k].store(to + k * W);
        return;
      }
    this->template store_dense<(kFits<S> ? 0 : S)>(to, 1, S, from, S);
  }

  void look_ahead(const R* data, int size) const {
    this->expect(data, size);
    this->ahead.template step<8>();
  }
};

}  // namespace utp::UTP_TARGET
