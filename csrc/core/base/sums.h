// Long sums, taken in chunks.
//
// In one chain the rounding errors can all point one way: in a run of equal terms, as in a column
// of ones, or where terms are too small to change the first, as near the identity.
#pragma once

#include "complex.h"

namespace utp::UTP_TARGET {

// sum + left(begin) right(begin) + ... + left(end-1) right(end-1), where 0 <= begin.
template <int kChunk = 32, class Value, class Left, class Right>
UTP_INLINE Value add_terms(Value sum, int begin, int end, Left left, Right right) {
  static_assert((kChunk & (kChunk - 1)) == 0);
  const auto add = [&](Value part, int from, int to) {
    for (int i = from; i < to; ++i) part = madd(left(i), right(i), part);
    return part;
  };
  const int second = (begin | (kChunk - 1)) + 1;
  sum = add(sum, begin, end < second ? end : second);
  for (begin = second; begin < end; begin += kChunk)
    sum = sum + add(all<Value>(0), begin, end < begin + kChunk ? end : begin + kChunk);
  return sum;
}

}  // namespace utp::UTP_TARGET
