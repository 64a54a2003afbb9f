// Householder reflectors I − tau v vᵀ with v[0] = 1, in LAPACK's convention.
#pragma once

#include "entrywise.h"

namespace utp::UTP_TARGET {

template <class T>
struct Reflector {
  T tau;   // 0 if the tail is zero already and the reflector is skipped
  T beta;  // the entry that remains
};

// Finds the reflector that clears the tail of the column x, and overwrites x with v. The norm is
// taken of a copy scaled by a power of two, so it neither overflows nor underflows.
template <class Team, class T>
UTP_FN Reflector<T> make_reflector(const Team& team, int m, View<T> x) {
  const T alpha = x(0, 0), zero = all<T>(0);
  T tail = zero;
  for (int i = 1; i < m; ++i) tail = larger(magnitude(x(i, 0)), tail);
  const T scale = scale_of(larger(magnitude(alpha), tail)), shrink = inverse_power(scale);
  const T head = alpha * shrink;
  T square = head * head;
  for (int i = 1; i < m; ++i) square = madd(x(i, 0) * shrink, x(i, 0) * shrink, square);
  const T norm = root(square), beta = select(alpha < zero, norm, -norm);
  const Mask<T> needed = tail > zero;
  const T factor = select(needed, all<T>(1) / (head - beta), zero);
  team.sync();
  team.each(m, [&](int i) { x(i, 0) = i == 0 ? all<T>(1) : x(i, 0) * shrink * factor; });
  return {select(needed, (beta - head) / beta, zero), select(needed, beta * scale, alpha)};
}

// Reflects the columns [begin, end) of the m rows of X. The column v lies outside them.
template <class Team, class T>
UTP_FN void reflect(const Team& team, int m, View<T> v, T tau, View<T> X, int begin, int end) {
  team.strips(begin, end, [&](auto strip) {
    using Value = UTP_VALUE(strip);
    Value dot = strip.load(X.row(0));
    for (int i = 1; i < m; ++i) dot = madd(Value(v(i, 0)), strip.load(X.row(i)), dot);
    dot = dot * Value(-tau);
    for (int i = 0; i < m; ++i)
      strip.store(X.row(i), madd(Value(v(i, 0)), dot, strip.load(X.row(i))));
  });
}

}  // namespace utp::UTP_TARGET
