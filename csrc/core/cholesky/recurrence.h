// The back substitution behind both the pullback of the Cholesky factor and the inverse.
#pragma once

#include "../base/entrywise.h"

namespace utp::UTP_TARGET {

// Finds the Hermitian X for which U X has the upper triangle that X holds on entry, up to imaginary
// parts on the diagonal. U is upper triangular, and `inverses` are those of its real diagonal.
template <class Team, class S, class T>
UTP_FN void solve_hermitian(const Team& team, int n, View<S> U, const T* inverses, View<S> X) {
  for (int j = n - 1; j >= 0; --j) {
    S corner = X(j, j);
    team.sync();
    team.strips(j + 1, n, [=](auto strip) {
      using Value = UTP_VALUE(strip);
      Value sum = strip.load(X.row(j));
      for (int k = j + 1; k < n; ++k) sum = madd(Value(-U(j, k)), strip.load(X.row(k)), sum);
      strip.store(X.row(j), strip.own(sum * Part<Value>(inverses[j])));
    });
    for (int k = j + 1; k < n; ++k) corner = msub(U(j, k), conjugate(X(j, k)), corner);
    team.each(n - j, [&](int k) {
      X(j + k, j) = k == 0 ? S(real_part(corner) * inverses[j]) : conjugate(X(j, j + k));
    });
  }
}

}  // namespace utp::UTP_TARGET
