// Vectors across the batch for the smallest sizes. The kernels are inlined whole with a constant
// size, so their loops unroll and small matrices stay in registers.
#pragma once

#include "../core/team.h"
#include "pack.h"

namespace utp::UTP_TARGET {

// Each size adds seconds to the build, and by N = 8 tiles are faster.
constexpr int kLargestTiny = kVectorBytes == 64 ? 6 : 4;

template <class R>
struct TinyTeam : SerialTeam<Pack<R>> {
  __attribute__((flatten)) void multiply(const Product<Pack<R>>& product) const {
    SerialTeam<Pack<R>>::multiply(product);
  }
};

template <int Size, class F>
__attribute__((noinline, flatten)) auto with_constant_size(F f) {
  return f(Size);
}

template <class R, class F>
auto with_size(const TinyTeam<R>&, int size, F f) {
  return size == 2 ? with_constant_size<2>(f) : size == 3 ? with_constant_size<3>(f) : f(size);
}

}  // namespace utp::UTP_TARGET
