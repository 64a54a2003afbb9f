// The step that lifts the SVD, and its pullback, by one order. With A[0] = U Σ Vᴴ it solves
//
//   X Σ − U Σ Y = F,    Y Σ − Σ Uᴴ X = G,
//
// off the diagonal. Entry (i, j) of Uᴴ X ± Y is that of Uᴴ F ± G divided by σⱼ ∓ σᵢ. The part of X
// outside the range of a tall U is that of F divided by σⱼ.
#pragma once

#include "../base/entrywise.h"
#include "../base/thresholds.h"

namespace utp::UTP_TARGET {

// Where descending singular values may be tied with each other or with zero, `margin` times over.
// From three coefficients on, wider runs are tried as ties.
template <class T>
UTP_FN Mask<T> may_be_tied(int D, int m, int n, const T* s, double rtol, int margin) {
  const Real<T> noise = 8 * Thresholds<T>::rank_rtol(m), near = Thresholds<T>::kNearRtol;
  const Real<T> given = rtol >= 0 ? Real<T>(rtol) : D > 2 ? near : 0;
  T gap = s[n - 1];
  for (int j = 1; j < n; ++j) gap = smaller(s[j - 1] - s[j], gap);
  return !(gap > s[0] * T((noise + given) * margin));
}

template <class Team, class S>
struct Frame {
  using T = Part<S>;

  int m, n;
  View<S> U;
  const T* s;
  View<S> f, again;  // scratch
  View<T> H;         // 1/σ, with halved inverses of the gaps above it, and of the sums below

  UTP_FN void prepare(const Team& team) const {
    if (m > n || kIsComplex<S>) team.each(n, [&](int j) { H(j, j) = reciprocal(s[j]); });
    team.each_lower(n, [&](int j, int i) {
      H(i, j) = all<T>(0.5) / (s[j] - s[i]);
      H(j, i) = all<T>(0.5) / (s[j] + s[i]);
    });
  }

  // Overwrites F with scratch, and G with Y. `diagonal(j, x, y)` finds that of Uᴴ F in x, and sets
  // those of Uᴴ X and Y.
  template <class Diagonal>
  UTP_FN void step(const Team& team, View<S> F, View<S> G, View<S> X, Diagonal diagonal) const {
    assign(team, f, {n, m, n, U.transposed(), F, kAdjoint});
    if (m > n) {
      // A small σ would blow up what one projection leaves in the range.
      subtract(team, F, F, {m, n, n, U, f});
      team.each(m, n, [&](int i, int j) { F(i, j) = F(i, j) * H(j, j); });
      assign(team, again, {n, m, n, U.transposed(), F, kAdjoint});
    }
    team.each_lower(n, [&](int j, int i) {
      const auto divide = [&](S& x, S& y, T by_gap) {
        const S plus = (x + y) * by_gap, minus = (x - y) * H(j, i);
        x = plus + minus, y = plus - minus;
      };
      divide(f(i, j), G(i, j), H(i, j));
      divide(f(j, i), G(j, i), -H(i, j));
    });
    team.each(n, [&](int j) { diagonal(j, f(j, j), G(j, j)); });
    if (m == n) return assign(team, X, {m, n, n, U, f});
    team.each(n, n, [&](int i, int j) { f(i, j) = f(i, j) - again(i, j); });
    add(team, X, F, {m, n, n, U, f});
  }
};

}  // namespace utp::UTP_TARGET
