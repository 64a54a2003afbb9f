// Vectors across the batch for N = 2, 3 and 4. The kernels are inlined whole with a constant size,
// so their loops unroll and small matrices stay in registers.
#pragma once

#include "../core/team.h"
#include "pack.h"

namespace utp::UTP_TARGET {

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
  return size == 2   ? with_constant_size<2>(f)
         : size == 3 ? with_constant_size<3>(f)
                     : with_constant_size<4>(f);
}

}  // namespace utp::UTP_TARGET
