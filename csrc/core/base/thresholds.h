// The constants that decide rank, ties and signs.
#pragma once

#include "scalar.h"

namespace utp::UTP_TARGET {

template <class T>
struct Thresholds {
#define UTP_THRESHOLD(name, for_float, for_double) \
  static constexpr Real<T> name = sizeof(Real<T>) == 4 ? for_float : for_double;
#include "../../../torch_utp/_runtime/thresholds.inc"
#undef UTP_THRESHOLD

  UTP_FN static Real<T> gap_rtol(int n) {
    return Format<T>::kEps * (kTieRoundings + 2 * root(Real<T>(n)));
  }

  UTP_FN static Real<T> rank_rtol(int rows) {
    return Format<T>::kEps * (kLeastRoundings + root(Real<T>(rows)) + Real<T>(rows) / kAlikeRows);
  }
};

}  // namespace utp::UTP_TARGET
