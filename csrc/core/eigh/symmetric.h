// The eigendecomposition of one Hermitian matrix.
#pragma once

#include "../base/hermitian_part.h"
#include "ql.h"
#include "tridiagonal.h"

namespace utp::UTP_TARGET {

// The signs that make the first entry of largest magnitude in each column positive, in one strip.
template <class Strip, class T>
UTP_FN typename Strip::Value leading_signs(Strip strip, int n, View<T> V) {
  using Value = typename Strip::Value;
  Value size = all<Value>(0), leading = size;
  for (int i = 0; i < n; ++i) size = larger(magnitude(strip.load(V.row(i))), size);
  size = size * all<Value>(1 - Thresholds<T>::kLeadingSlack);
  for (int i = n - 1; i >= 0; --i) {
    const Value entry = strip.load(V.row(i));
    leading = select(magnitude(entry) < size, leading, entry);
  }
  return select(leading < all<Value>(0), all<Value>(-1), all<Value>(1));
}

// Gives V[0] its `leading_signs`, and carries them through D coefficients.
template <class Team, class T>
UTP_FN void pin_signs(const Team& team, int D, int n, View<T> V) {
  team.strips(0, n, [=](auto strip) {
    const auto sign = leading_signs(strip, n, V);
    for (int d = 0; d < D; ++d)
      for (int i = 0; i < n; ++i) strip.store(V[d].row(i), strip.load(V[d].row(i)) * sign);
  });
}

// A matrix up to this size takes too few sweeps to need `polish`.
constexpr int kLargestUnpolished = 16;

UTP_FN int scratch_rows(int n) { return n > kLargestUnpolished ? 6 : 4; }

// Puts the eigenvalues of A in w, ascending, and with `vectors` overwrites A with the eigenvectors.
// `size` is A's largest magnitude. Q, Z and the `scratch_rows` of `scratch` are overwritten.
// Returns where the iteration did not converge.
template <class Team, class S, class T>
UTP_FN Mask<T> decompose(const Team& team, int n, View<S> A, T size, T* w, bool vectors, View<S> Q,
                         View<S> Z, View<S> scratch) {
  const View<T> rows = parts(scratch);
  T *d = rows.row(0), *e = rows.row(1), *first = rows.row(2), *second = rows.row(3);
  const T scale = scale_of(size), shrink = inverse_power(scale);
  team.strips(0, n, [=](auto strip) {
    const UTP_PART(strip) factor(shrink);
    for (int i = 0; i < n; ++i) strip.store(A.row(i), strip.load(A.row(i)) * factor);
  });
  tridiagonalize(team, n, A, d, e, scratch.row(2), scratch.row(3));
  if (vectors) {
    fill(team, n, n, Q, all<S>(0));
    team.each(n, [&](int i) { Q(i, i) = all<S>(1); });
    accumulate_reflectors(team, n, n, most_reflectors<S>(n - 1), 1, A.transposed(), scratch.row(2),
                          Q);
    transpose(team, n, Q, Z);
  }
  put_large_end_last(team, n, d, e, vectors, Z);
  const bool polishes = n > kLargestUnpolished;
  if (polishes) copy(team, 2, n, rows, rows.block(4, 0));
  const Mask<T> failed = ql_iterate(team, n, d, e, first, second, vectors, Z);

  // NaN is put last, so that the ranks are a permutation whatever happened.
  team.each(n, [&](int j) { d[j] = smaller(d[j], all<T>(INFINITY)); });
  team.each(n, [&](int j) {
    T rank = all<T>(0);
    for (int i = 0; i < n; ++i)
      rank = rank + select(i < j ? d[i] <= d[j] : d[i] < d[j], all<T>(1), all<T>(0));
    scatter(w, rank, polishes ? d[j] : d[j] * scale);
    if (vectors)
      for (int i = 0; i < n; ++i) scatter(A.row(i), rank, Z(j, i));
  });
  if (polishes) {
    polish(team, n, rows.row(4), rows.row(5), w, first);
    team.each(n, [&](int j) { w[j] = w[j] * scale; });
  }
  if constexpr (!kIsComplex<S>)
    if (vectors) pin_signs(team, 1, n, A);
  return failed;
}

}  // namespace utp::UTP_TARGET
