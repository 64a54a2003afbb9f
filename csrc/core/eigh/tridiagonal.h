// Householder reduction of a symmetric matrix to tridiagonal form.
#pragma once

#include "../base/householder.h"

namespace utp::UTP_TARGET {

// Qᵀ A Q gets the diagonal d and the off-diagonal e, with e[n-1] = 0. Row k of A is left holding
// reflector k, and tau its factor. `p` is scratch.
template <class Team, class T>
UTP_FN void tridiagonalize(const Team& team, int n, View<T> A, T* d, T* e, T* tau, T* p) {
  for (int k = 0; k < n - 2; ++k) {
    const Reflector<T> h = make_reflector(team, n - k - 1, A.block(k, k + 1).transposed());
    const T* v = A.row(k);
    // With p = tau A v and q = (tau/2)(pᵀ v) v − p, the reflected matrix is A + v qᵀ + q vᵀ.
    // The errors in these two sums reach the small eigenvalues in full, so the chunks are short.
    team.strips(k + 1, n, [=](auto strip) {
      using Value = UTP_VALUE(strip);
      const auto left = [&](int i) { return Value(v[k + 1 + i]); };
      const auto right = [&](int i) { return strip.load(A.row(k + 1 + i)); };
      strip.store(p, add_tail<8>(right(0), n - k - 1, left, right) * Value(h.tau));
    });
    const auto left = [&](int i) { return v[k + 1 + i]; };
    const auto right = [&](int i) { return p[k + 1 + i]; };
    const T dot = add_tail<8>(right(0), n - k - 1, left, right) * h.tau * all<T>(0.5);
    team.sync();
    team.each(n - k, [&](int offset) {
      const int i = k + offset;
      if (offset > 0)
        p[i] = madd(dot, v[i], -p[i]);
      else
        tau[k] = h.tau, e[k] = h.beta;
    });
    team.strips(k + 1, n, [=](auto strip) {
      using Value = UTP_VALUE(strip);
      const Value vj = strip.own(strip.load(v)), qj = strip.own(strip.load(p));
      for (int i = k + 1; i < n; ++i)
        strip.store(A.row(i), madd(Value(v[i]), qj, madd(Value(p[i]), vj, strip.load(A.row(i)))));
    });
  }
  team.each(n, [&](int i) {
    d[i] = A(i, i);
    if (i >= n - 2) e[i] = i == n - 1 ? all<T>(0) : A(i, i + 1);
  });
}

}  // namespace utp::UTP_TARGET
