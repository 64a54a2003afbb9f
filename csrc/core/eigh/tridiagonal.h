// Householder reduction of a Hermitian matrix to real tridiagonal form.
#pragma once

#include "../base/householder.h"

namespace utp::UTP_TARGET {

// Qᴴ Aᵀ Q gets the diagonal d and the off-diagonal e, with e[n-1] = 0. Row k of A is left holding
// reflector k, and tau its factor. `p` is scratch.
template <class Team, class S, class T>
UTP_FN void tridiagonalize(const Team& team, int n, View<S> A, T* d, T* e, S* tau, S* p) {
  const int count = most_reflectors<S>(n - 1);
  for (int k = 0; k < count; ++k) {
    const Reflector<S> h = make_reflector(team, n - k - 1, A.block(k, k + 1).transposed());
    const S* v = A.row(k);
    // With p = tau Aᵀ v and q = (tau/2)(pᴴ v) v − p, the reflected matrix is Aᵀ + v qᴴ + q vᴴ.
    // The errors in these two sums reach the small eigenvalues in full, so the chunks are short.
    team.strips(k + 1, n, [=](auto strip) {
      using Value = UTP_VALUE(strip);
      const auto left = [&](int i) { return Value(v[k + 1 + i]); };
      const auto right = [&](int i) { return strip.load(A.row(k + 1 + i)); };
      strip.store(p, add_terms<8>(right(0), 1, n - k - 1, left, right) * Value(h.tau));
    });
    const auto left = [&](int i) { return v[k + 1 + i]; };
    const auto right = [&](int i) { return conjugate(p[k + 1 + i]); };
    const S dot = add_terms<8>(right(0), 1, n - k - 1, left, right) * h.tau * all<T>(0.5);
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
        strip.store(A.row(i), madd(Value(conjugate(v[i])), qj,
                                   madd(Value(conjugate(p[i])), vj, strip.load(A.row(i)))));
    });
  }
  team.each(n, [&](int i) {
    d[i] = real_part(A(i, i));
    if (i >= count) e[i] = i == n - 1 ? all<T>(0) : real_part(A(i, i + 1));
  });
}

}  // namespace utp::UTP_TARGET
