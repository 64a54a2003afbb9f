// Vectors across the batch for the smallest sizes. The kernels are inlined whole with a constant
// size, so their loops unroll and small matrices stay in registers.
#pragma once

#include "vector_team.h"

namespace utp::UTP_TARGET {

// Each size adds seconds to the build, and by N = 8 tiles are as fast.
constexpr int kLargestTiny = kVectorBytes == 64 ? 6 : 4;

// The right factor of each product is N×N.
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
    constexpr int kRows = N * (N + 1) < kRegisters ? N : 4 * N < kRegisters ? 3 : 2;
    ahead.before_product(p.terms);
    if (p.rows == N) {
      UTP_UNROLL for (int top = 0; top < N; top += kRows) multiply_rows<kRows>(p, top, N);
    } else {
      for (int i = 0; i < p.rows; ++i) multiply_rows<1>(p, i, i + 1);
    }
  }

 private:
  template <int Rows>
  __attribute__((always_inline)) void multiply_rows(const Product<P>& p, int top, int end) const {
    P sums[Rows][N];
    const auto each = [&](auto f) __attribute__((always_inline)) {
      UTP_UNROLL for (int r = 0; r < Rows; ++r) {
        UTP_UNROLL for (int j = 0; j < N; ++j) {
          const int i = top + r;
          if (i < end && !((p.structure & kUpperResult) && i > j)) f(i, j, sums[r][j]);
        }
      }
    };
    each([&](int i, int j, P& sum) { sum = p.has_start ? p.start(i, j) : P(R(0)); });
    for (int term = 0; term < p.terms; ++term) {
      if (Rows > 1) ahead.step<8>();
      const View<P> A = p.A[term], B = p.B[-term];
      UTP_UNROLL for (int k = 0; k < N; ++k) {
        each([&](int i, int j, P& sum) {
          if (p.first(i, j) <= k && k < p.last(j + 1))
            sum = p.subtract ? msub(A(i, k), B(k, j), sum) : madd(A(i, k), B(k, j), sum);
        });
      }
    }
    each([&](int i, int j, P& sum) { p.C(i, j) = sum; });
  }
};

template <template <class, class> class Object, class R, int N>
Object<AcrossTeam<R>, Pack<R>> spare(const Object<TinyTeam<R, N>, Pack<R>>& object) {
  return bit_cast<Object<AcrossTeam<R>, Pack<R>>>(object);
}

#ifdef UTP_TINY_SIZES
template <int N, class R, class F>
__attribute__((noinline, flatten)) auto with_tiny_team(Lookahead& ahead, F f) {
  return f(TinyTeam<R, N>{{}, ahead}, N);
}

// Most blocks of tied eigenvalues are pairs or triples.
template <class R, class F>
auto with_size(const AcrossTeam<R>& team, int size, F f) {
  return size == 2   ? with_tiny_team<2, R>(team.ahead, f)
         : size == 3 ? with_tiny_team<3, R>(team.ahead, f)
                     : f(team, size);
}
#endif

}  // namespace utp::UTP_TARGET
