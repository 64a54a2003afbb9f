// Householder reflectors I − tau v vᴴ with v[0] = 1, in LAPACK's convention.
#pragma once

#include "entrywise.h"
#include "sums.h"

namespace utp::UTP_TARGET {

template <class T>
struct Reflector {
  T tau;         // 0 if the tail is zero already and the reflector is skipped
  Part<T> beta;  // the entry that remains
};

// Finds the reflector whose adjoint clears the tail of the column x, and overwrites x with v. Where
// squares come near overflow or underflow, the column is first scaled by a power of two.
template <class Team, class S, class T = Part<S>>
UTP_FN Reflector<S> make_reflector(const Team& team, int m, View<S> x) {
  constexpr Real<T> kSafe = Format<T>::kTiny / (Format<T>::kEps * Format<T>::kEps);
  const T alpha = real_part(x(0, 0)), zero = all<T>(0), one = all<T>(1);
  // The imaginary part of the first entry is cleared with the tail.
  const auto squares = [&] {
    const S start(kIsComplex<S> ? squared(imaginary_part(x(0, 0))) : zero);
    return real_part(add_terms(
        start, 1, m, [&](int i) { return conjugate(x(i, 0)); }, [&](int i) { return x(i, 0); }));
  };
  S head = x(0, 0);
  T tail = squares(), scale = one;
  Mask<T> needed = tail > T(kSafe) && madd(alpha, alpha, tail) < T(1 / kSafe);
  if (any(!needed)) {
    T size = magnitude(imaginary_part(head));
    for (int i = 1; i < m; ++i) size = larger(magnitude(x(i, 0)), size);
    scale = select(needed, one, scale_of(larger(magnitude(alpha), size)));
    needed = size > zero;
    team.sync();
    team.each(m, [&](int i) { x(i, 0) = x(i, 0) * inverse_power(scale); });
    head = x(0, 0), tail = squares();
  }
  const T norm = root(madd(real_part(head), real_part(head), tail));
  const T beta = select(alpha < zero, norm, -norm);
  const S factor = select(needed, reciprocal(head - S(beta)), S(zero));
  team.sync();
  team.each(m, [&](int i) { x(i, 0) = i == 0 ? S(one) : x(i, 0) * factor; });
  return {select(needed, (S(beta) - head) / beta, S(zero)), select(needed, beta * scale, alpha)};
}

// Reflects the m rows of X, in one strip. The column v lies outside it.
template <class Strip, class T>
UTP_FN void reflect(Strip strip, int m, View<T> v, T tau, View<T> X) {
  using Value = typename Strip::Value;
  const auto left = [&](int i) { return Value(conjugate(v(i, 0))); };
  const auto right = [&](int i) { return strip.load(X.row(i)); };
  const Value dot = strip.own(add_terms(right(0), 1, m, left, right) * Value(-tau));
  for (int i = 0; i < m; ++i) strip.store(X.row(i), madd(Value(v(i, 0)), dot, right(i)));
}

// The reflectors that a column of m entries can need. A complex one needs one for its phase.
template <class S>
UTP_FN int most_reflectors(int m) {
  return kIsComplex<S> ? m : m - 1;
}

// Multiplies the m×n diagonal matrix Q by `count` reflectors, the last one first. Reflector k is in
// column k of V, and starts at row k + skip.
template <class Team, class T>
UTP_FN void accumulate_reflectors(const Team& team, int m, int n, int count, int skip, View<T> V,
                                  const T* tau, View<T> Q) {
  team.strips(skip, n, [=](auto strip) {
    for (int k = (strip.end - skip < count ? strip.end - skip : count) - 1; k >= 0; --k)
      reflect(strip, m - k - skip, V.block(k + skip, k), tau[k], Q.block(k + skip, 0));
  });
}

}  // namespace utp::UTP_TARGET
