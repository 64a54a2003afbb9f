// Vectors across the batch for the smallest sizes. The kernels are inlined whole with a constant
// size, so their loops unroll and small matrices stay in registers.
#pragma once

#include <cstring>

#include "vector_team.h"

namespace utp::UTP_TARGET {

// Each size adds seconds to the build, and by N = 8 tiles are as fast.
constexpr int kLargestTiny = kVectorBytes == 64 ? 6 : 4;

// All its products are N×N×N.
template <class R, int N>
struct TinyTeam : SerialTeam<Pack<R>> {
  using P = Pack<R>;

  Lookahead& ahead;

  // The team for rare paths, which know no constant size. It lays out the workspace alike.
  operator AcrossTeam<R>() const { return {{}, ahead}; }

  template <class F>
  Range solo(F f) const {
    ahead.step<8>();
    return f();
  }

  __attribute__((always_inline)) void multiply(const Product<P>& p) const {
    constexpr int kRows = N * (N + 1) < kRegisters ? N : 2 * N * 2 < kRegisters ? 3 : 2;
    UTP_UNROLL for (int top = 0; top < N; top += kRows) {
      const auto each = [&](auto f) __attribute__((always_inline)) {
        UTP_UNROLL for (int i = top; i < top + kRows; ++i) {
          UTP_UNROLL for (int j = 0; j < N; ++j) {
            if (i < N && !((p.structure & kUpperResult) && i > j)) f(i, j);
          }
        }
      };
      P sums[kRows][N];
      each([&](int i, int j) { sums[i - top][j] = p.has_start ? p.start(i, j) : P(R(0)); });
      for (int term = 0; term < p.terms; ++term) {
        ahead.step<8>();
        const View<P> A = p.A[term], B = p.B[-term];
        UTP_UNROLL for (int k = 0; k < N; ++k) {
          each([&](int i, int j) {
            P& sum = sums[i - top][j];
            if (p.first(i, j) <= k && k < p.last(j + 1))
              sum = p.subtract ? msub(A(i, k), B(k, j), sum) : madd(A(i, k), B(k, j), sum);
          });
        }
      }
      each([&](int i, int j) { p.C(i, j) = sums[i - top][j]; });
    }
  }
};

template <template <class, class> class Object, class R, int N>
Object<AcrossTeam<R>, Pack<R>> spare(const Object<TinyTeam<R, N>, Pack<R>>& object) {
  return bit_cast<Object<AcrossTeam<R>, Pack<R>>>(object);
}

}  // namespace utp::UTP_TARGET
