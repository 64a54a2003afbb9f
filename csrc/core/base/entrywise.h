// Small passes over the entries of a matrix.
#pragma once

#include "job.h"
#include "team.h"

namespace utp::UTP_TARGET {

// The type of a strip's values.
#define UTP_VALUE(strip) typename decltype(strip)::Value

// sizes[j] = the largest magnitude in column j of X[0], ..., X[D-1]; infinite if one is NaN.
template <class Team, class T>
UTP_FN void column_sizes(const Team& team, int D, int m, int n, View<T> X, T* sizes) {
  team.strips(0, n, [=](auto strip) {
    auto size = all<UTP_VALUE(strip)>(0);
    for (int d = 0; d < D; ++d)
      for (int i = 0; i < m; ++i) size = grow(size, strip.load(X[d].row(i)));
    strip.store(sizes, size);
  });
}

// The largest magnitude in a vector, for all members. The vector is free again afterwards.
template <class Team, class T>
UTP_FN T largest(const Team& team, int n, const T* x) {
  T size = all<T>(0);
  for (int j = 0; j < n; ++j) size = grow(size, x[j]);
  team.sync();
  return size;
}

template <class Team, class T>
UTP_FN T largest(const Team& team, int D, int m, int n, View<T> X, T* scratch) {
  column_sizes(team, D, m, n, X, scratch);
  return largest(team, n, scratch);
}

// Where X[0], ..., X[D-1] hold a NaN or an infinity: zero times such an entry is NaN.
template <class Team, class T>
UTP_FN Mask<T> not_finite(const Team& team, int D, int m, int n, View<T> X, T* scratch) {
  team.strips(0, n, [=](auto strip) {
    const auto zero = all<UTP_VALUE(strip)>(0);
    auto sum = zero;
    for (int d = 0; d < D; ++d)
      for (int i = 0; i < m; ++i) sum = madd(strip.load(X[d].row(i)), zero, sum);
    strip.store(scratch, sum);
  });
  T sum = scratch[0];
  for (int j = 1; j < n; ++j) sum = sum + scratch[j];
  team.sync();
  return !(sum == sum);
}

template <class Team, class T>
UTP_FN void fill(const Team& team, int m, int n, View<T> X, T value) {
  team.strips(0, n, [=](auto strip) {
    for (int i = 0; i < m; ++i) strip.store(X.row(i), UTP_VALUE(strip)(value));
  });
}

template <class Team, class T>
UTP_FN void copy(const Team& team, int m, int n, View<T> from, View<T> to) {
  team.strips(0, n, [=](auto strip) {
    for (int i = 0; i < m; ++i) strip.store(to.row(i), strip.load(from.row(i)));
  });
}

// A backend may overload this and the next two for a team.
template <class Team, class T>
UTP_FN void transpose(const Team& team, int n, View<T> from, View<T> to) {
  team.each(n, n, [&](int i, int j) { to(i, j) = from(j, i); });
}

template <class Team, class T>
UTP_FN void clear_lower(const Team& team, int n, View<T> X) {
  team.each_lower(n, [&](int i, int j) { X(i, j) = all<T>(0); });
}

// Copies the upper triangle into the lower.
template <class Team, class T>
UTP_FN void mirror(const Team& team, int n, View<T> X) {
  team.each_lower(n, [&](int i, int j) { X(i, j) = X(j, i); });
}

template <class Team, class T>
UTP_RARE void fill_with_nan(const Team& team, Mask<T> bad, int D, int m, int n, View<T> X) {
  for (int d = 0; d < D; ++d)
    team.each(m, n, [&](int i, int j) { X[d](i, j) = select(bad, all<T>(NAN), X[d](i, j)); });
}

// Makes D coefficients NaN where `bad`.
template <class Team, class T>
UTP_FN void spoil(const Team& team, Mask<T> bad, int D, int m, int n, View<T> X) {
  if (any(bad)) fill_with_nan(team, bad, D, m, n, X);
}

template <class Team, class T>
UTP_RARE void spoil_from_overflow(const Team& team, int D, int m, int n, View<T> X, T* scratch) {
  Mask<T> overflow = nowhere<T>();
  for (int d = 0; d < D; ++d) {
    overflow = not_finite(team, 1, m, n, X[d], scratch) || overflow;
    fill_with_nan(team, overflow, 1, m, n, X[d]);
  }
}

// Returns where a series has overflowed, which its last coefficient shows. There, all coefficients
// from the first that is not finite become NaN, for their finite entries cannot be trusted.
template <class Team, class T>
UTP_FN Mask<T> check_overflow(const Team& team, int D, int m, int n, View<T> X, T* scratch) {
  const Mask<T> overflow = not_finite(team, 1, m, n, X[D - 1], scratch);
  if (any(overflow)) spoil_from_overflow(team, D, m, n, X, scratch);
  return overflow;
}

// `status` where `mask` holds, and `otherwise` elsewhere.
template <class T>
UTP_FN T flag(Mask<T> mask, Status status, T otherwise = all<T>(0)) {
  return select(mask, all<T>(int(status)), otherwise);
}

}  // namespace utp::UTP_TARGET
