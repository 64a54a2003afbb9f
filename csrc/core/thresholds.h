// The constants that decide rank, ties and signs. torch_utp/_thresholds.py gives their reasons.
#pragma once

#include "scalar.h"

namespace utp::UTP_TARGET {

template <class T>
struct Thresholds {
  static constexpr bool kDouble = sizeof(Real<T>) == 8;
  static constexpr Real<T> kAsymmetry = kDouble ? 0x1p-32f : 0x1p-13f;
  static constexpr Real<T> kLeadingSlack = kDouble ? 0x1p-35f : 0x1p-15f;
  static constexpr Real<T> kNearRtol = kDouble ? 0x1p-35f : 0x1p-15f;
  static constexpr Real<T> kTieRoundings = 12, kTrialRoundings = 8;
  static constexpr Real<T> kIsolation = kDouble ? 0x1p26f : 0x1p12f, kSeriesIsolation = 32;
  static constexpr Real<T> kTieMargin = kDouble ? 0x1p13f : 0x1p6f;
  static constexpr Real<T> kNoiseShare = kDouble ? 0x1p-9f : 0x1p-4f;

  UTP_FN static Real<T> gap_rtol(int n) {
    return Format<T>::kEps * (kTieRoundings + 2 * root(Real<T>(n)));
  }

  UTP_FN static Real<T> rank_rtol(int rows) {
    return Format<T>::kEps * (4 + root(Real<T>(rows)) + Real<T>(rows) / 64);
  }
};

}  // namespace utp::UTP_TARGET
