// Small passes over the entries of a matrix.
#pragma once

#include "job.h"
#include "team.h"

namespace utp::UTP_TARGET {

// The type of a strip's values, and of its real numbers.
#define UTP_VALUE(strip) typename decltype(strip)::Value
#define UTP_PART(strip) Part<UTP_VALUE(strip)>

// sizes[j] = the largest magnitude in column j of X[0], ..., X[D-1]; infinite if one is NaN.
template <class Team, class T>
UTP_FN void column_sizes(const Team& team, int D, int m, int n, View<T> X, Part<T>* sizes) {
  team.strips(0, n, [=](auto strip) {
    auto size = all<UTP_PART(strip)>(0);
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
UTP_FN Part<T> largest(const Team& team, int D, int m, int n, View<T> X, Part<T>* scratch) {
  column_sizes(team, D, m, n, X, scratch);
  return largest(team, n, scratch);
}

// A bound on the spectral norm that X shares with its adjoint.
template <class Team, class S, class T = Part<S>>
UTP_FN T norm_bound(const Team& team, int n, View<S> X, T* scratch) {
  team.each(n, [&](int i) {
    T row = all<T>(0), column = row;
    for (int j = 0; j < n; ++j)
      row = row + magnitude(X(i, j)), column = column + magnitude(X(j, i));
    scratch[i] = larger(column, row);
  });
  return largest(team, n, scratch);
}

// Where X[0], ..., X[D-1] hold a NaN or an infinity.
template <class Team, class T>
UTP_FN Mask<T> not_finite(const Team& team, int D, int m, int n, View<T> X, Part<T>* scratch) {
  team.strips(0, n, [=](auto strip) {
    auto sum = all<UTP_PART(strip)>(0);
    for (int d = 0; d < D; ++d)
      for (int i = 0; i < m; ++i) sum = taint(sum, strip.load(X[d].row(i)));
    strip.store(scratch, sum);
  });
  Part<T> sum = scratch[0];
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

// The conjugate transpose. A backend may overload this and the next two for a team.
template <class Team, class T>
UTP_FN void transpose(const Team& team, int n, View<T> from, View<T> to) {
  team.each(n, n, [&](int i, int j) { to(i, j) = conjugate(from(j, i)); });
}

template <class Team, class T>
UTP_FN void clear_lower(const Team& team, int n, View<T> X) {
  team.each_lower(n, [&](int i, int j) { X(i, j) = all<T>(0); });
}

// Makes X the Hermitian matrix with its upper triangle.
template <class Team, class T>
UTP_FN void mirror(const Team& team, int n, View<T> X) {
  team.each_lower(n, [&](int i, int j) { X(i, j) = conjugate(X(j, i)); });
  if constexpr (kIsComplex<T>) team.each(n, [&](int i) { X(i, i) = T(X(i, i).re); });
}

// Every (i, j) with i <= j < n.
template <class Team, class F>
UTP_FN void each_upper(const Team& team, int n, F f) {
  team.each_lower(n + 1, [&](int j, int i) { f(i, j - 1); });
}

// X = Xᴴ
template <class Team, class T>
UTP_FN void take_adjoint(const Team& team, int n, View<T> X) {
  each_upper(team, n, [&](int i, int j) {
    const T upper = X(i, j);
    X(i, j) = conjugate(X(j, i)), X(j, i) = conjugate(upper);
  });
}

// The entry of column j in the row that each lane names.
template <class S>
UTP_FN S entry_in(Part<S> row, int n, View<S> X, int j) {
  S entry = X(0, j);
  for (int i = 1; i < n; ++i) entry = select(row == all<Part<S>>(i), X(i, j), entry);
  return entry;
}

template <class Lanes, class T>
UTP_FN void exchange_where(Lanes lanes, T& a, T& b) {
  const T old = a;
  a = select(lanes, b, a), b = select(lanes, old, b);
}

// An operand that is left out is zero.
template <class Team, class Io, class T>
UTP_FN void load_or_clear(const Team& team, const Io& io, const Job& job, int operand, int d, int m,
                          int n, View<T> to) {
  if (job.operands[operand].data != nullptr)
    io.load(operand, d, m, n, to);
  else
    team.each(m, n, [&](int i, int j) { to(i, j) = all<T>(0); });
}

// Sets entry (i, j) of a Hermitian matrix, and its mirror image.
template <class T>
UTP_FN void set_both(View<T> X, int i, int j, T x) {
  X(i, j) = x;
  X(j, i) = kIsComplex<T> && i == j ? T(real_part(x)) : conjugate(x);
}

template <class T>
UTP_FN T not_a_number() {
  return from_parts<T>(all<Part<T>>(NAN), all<Part<T>>(NAN));
}

template <class Team, class T>
UTP_RARE void fill_with_nan(const Team& team, Mask<T> bad, int D, int m, int n, View<T> X) {
  for (int d = 0; d < D; ++d)
    team.each(m, n, [&](int i, int j) { X[d](i, j) = select(bad, not_a_number<T>(), X[d](i, j)); });
}

// Makes D coefficients NaN where `bad`.
template <class Team, class T>
UTP_FN void spoil(const Team& team, Mask<T> bad, int D, int m, int n, View<T> X) {
  if (any(bad)) fill_with_nan(team, bad, D, m, n, X);
}

template <class Team, class T>
UTP_RARE void spoil_from_overflow(const Team& team, int D, int m, int n, View<T> X,
                                  Part<T>* scratch) {
  Mask<T> overflow = nowhere<T>();
  for (int d = 0; d < D; ++d) {
    overflow = not_finite(team, 1, m, n, X[d], scratch) || overflow;
    fill_with_nan(team, overflow, 1, m, n, X[d]);
  }
}

// Returns where a series has overflowed, which its last coefficient shows. There, all coefficients
// from the first that is not finite become NaN, for their finite entries cannot be trusted.
template <class Team, class T>
UTP_FN Mask<T> check_overflow(const Team& team, int D, int m, int n, View<T> X, Part<T>* scratch) {
  const Mask<T> overflow = not_finite(team, 1, m, n, X[D - 1], scratch);
  if (any(overflow)) spoil_from_overflow(team, D, m, n, X, scratch);
  return overflow;
}

// The diagonal of X[0]ᴴ Y[0] + X[1]ᴴ Y[-1] + ..., in one strip of matrices with m rows.
template <class Strip, class T>
UTP_FN typename Strip::Value column_dots(Strip strip, int m, View<T> X, View<T> Y, int terms) {
  auto sum = all<typename Strip::Value>(0);
  for (int k = 0; k < terms; ++k)
    for (int i = 0; i < m; ++i)
      sum = madd(conjugate(strip.load(X[k].row(i))), strip.load(Y[-k].row(i)), sum);
  return sum;
}

// C −= X[0] diag(w[0]) + X[1] diag(w[-1]) + ..., in one strip.
template <class Strip, class T, class Factor>
UTP_FN void subtract_scaled(Strip strip, int m, View<T> C, View<T> X, View<Factor> w, int terms) {
  for (int k = 0; k < terms; ++k) {
    const auto factor = -strip.load(w[-k].data);
    for (int i = 0; i < m; ++i)
      strip.store(C.row(i), madd(strip.load(X[k].row(i)), factor, strip.load(C.row(i))));
  }
}

// `status` where `mask` holds, and `otherwise` elsewhere.
template <class T>
UTP_FN T flag(Mask<T> mask, Status status, T otherwise = all<T>(0)) {
  return select(mask, all<T>(int(status)), otherwise);
}

}  // namespace utp::UTP_TARGET
