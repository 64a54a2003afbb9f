// Several registers used as one value. A strip of them has as many independent chains of
// arithmetic, which hides the latency of each.
#pragma once

#include "pack.h"

#define UTP_UNROLL _Pragma("GCC unroll 16")

namespace utp::UTP_TARGET {

template <class R, int K>
struct Bundle {
  using Real = R;
  struct Less {
    Lanes<R> parts[K];
  };

  Pack<R> parts[K];

  Bundle() = default;
  explicit Bundle(R x) : Bundle(Pack<R>(x)) {}
  explicit Bundle(Pack<R> x) { UTP_UNROLL for (int k = 0; k < K; ++k) parts[k] = x; }

#define UTP_PARTWISE(Result, expression)                                 \
  {                                                                      \
    Result result;                                                       \
    UTP_UNROLL for (int k = 0; k < K; ++k) result.parts[k] = expression; \
    return result;                                                       \
  }
  // clang-format off
  friend Bundle operator-(Bundle a) UTP_PARTWISE(Bundle, -a.parts[k])
  friend Bundle operator+(Bundle a, Bundle b) UTP_PARTWISE(Bundle, a.parts[k] + b.parts[k])
  friend Bundle operator*(Bundle a, Bundle b) UTP_PARTWISE(Bundle, a.parts[k] * b.parts[k])
  friend Less operator<(Bundle a, Bundle b) UTP_PARTWISE(Less, a.parts[k] < b.parts[k])
  friend Bundle magnitude(Bundle a) UTP_PARTWISE(Bundle, magnitude(a.parts[k]))
  friend Bundle larger(Bundle a, Bundle b) UTP_PARTWISE(Bundle, larger(a.parts[k], b.parts[k]))
  friend Bundle smaller(Bundle a, Bundle b) UTP_PARTWISE(Bundle, smaller(a.parts[k], b.parts[k]))
  friend Bundle madd(Bundle a, Bundle b, Bundle c)
      UTP_PARTWISE(Bundle, madd(a.parts[k], b.parts[k], c.parts[k]))
  friend Bundle select(Less m, Bundle a, Bundle b)
      UTP_PARTWISE(Bundle, select(m.parts[k], a.parts[k], b.parts[k]))
  // clang-format on
#undef UTP_PARTWISE
};

}  // namespace utp::UTP_TARGET
