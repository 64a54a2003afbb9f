// The phases of complex eigenvectors: each column's leading entry is real and positive for every t.
#pragma once

#include "../base/entrywise.h"
#include "../base/thresholds.h"

namespace utp::UTP_TARGET {

// The first row of column j whose entry is largest, up to rounding.
template <class T>
UTP_FN T leading_row(int n, View<Complex<T>> V, int j) {
  T size = all<T>(0), row = size;
  for (int i = 0; i < n; ++i) size = larger(squared(V(i, j)), size);
  size = size * all<T>(1 - 2 * Thresholds<T>::kLeadingSlack);
  for (int i = n - 1; i >= 0; --i) row = select(squared(V(i, j)) < size, row, all<T>(i));
  return row;
}

// Multiplies each column by a series φ of modulus 1. `scratch` has two rows for each coefficient.
template <class Team, class T>
UTP_FN void pin_phases(const Team& team, int D, int n, View<Complex<T>> V,
                       View<Complex<T>> scratch) {
  team.each(n, [&](int j) {
    const auto z = [&](int d) -> Complex<T>& { return scratch[d](0, j); };
    const auto phase = [&](int d) -> Complex<T>& { return scratch[d](1, j); };
    const T row = leading_row(n, V, j);
    for (int d = 0; d < D; ++d) z(d) = entry_in(row, n, V[d], j);
    const T inverse = reciprocal(root(squared(z(0))));
    phase(0) = conjugate(z(0)) * inverse;
    // Relative to φ[0], the real part of φ[d] keeps |φ| = 1, and the imaginary part keeps z φ real.
    for (int d = 1; d < D; ++d) {
      Complex<T> length = all<Complex<T>>(0), turned = z(d) * phase(0);
      for (int k = 1; k < d; ++k) {
        length = madd(conjugate(phase(k)), phase(d - k), length);
        turned = madd(z(d - k), phase(k), turned);
      }
      phase(d) = phase(0) * Complex<T>(length.re * all<T>(-0.5), -turned.im * inverse);
    }
    for (int d = D - 1; d >= 0; --d)
      for (int i = 0; i < n; ++i) {
        Complex<T> sum = V[d](i, j) * phase(0);
        for (int k = 1; k <= d; ++k) sum = madd(V[d - k](i, j), phase(k), sum);
        V[d](i, j) = {sum.re, select(row == all<T>(i), all<T>(0), sum.im)};
      }
  });
}

// Makes V_bar the cotangent of V before its phases were pinned. `scratch` is a series of rows. The
// m rows of U, if there are any, have turned with V.
template <class Team, class T>
UTP_FN void release_phases(const Team& team, int D, int n, View<Complex<T>> V,
                           View<Complex<T>> V_bar, View<Complex<T>> scratch, int m = 0,
                           View<Complex<T>> U = {}, View<Complex<T>> U_bar = {}) {
  team.each(n, [&](int j) {
    // The series Im(Vᴴ V_bar) over the leading entry, and that entry, both in the phase of V[0].
    const auto quotient = [&](int d) -> T& { return scratch[d](0, j).re; };
    const auto leading = [&](int d) -> T& { return scratch[d](0, j).im; };
    const T row = leading_row(n, V, j);
    const Complex<T> first = entry_in(row, n, V, j);
    const T inverse = reciprocal(squared(first));
    for (int d = 0; d < D; ++d) {
      leading(d) = (conjugate(first) * entry_in(row, n, V[d], j)).re;
      const Column<Complex<T>> column = {j, j + 1};
      T turn = column_dots(column, n, V, V_bar[d], d + 1).im;
      if (m > 0) turn = turn + column_dots(column, m, U, U_bar[d], d + 1).im;
      for (int k = 0; k < d; ++k) turn = msub(quotient(k), leading(d - k), turn);
      quotient(d) = turn * inverse;
    }
    for (int d = 0; d < D; ++d) {
      const Complex<T> change = Complex<T>(first.im, -first.re) * quotient(d);
      for (int i = 0; i < n; ++i)
        V_bar[d](i, j) = select(row == all<T>(i), V_bar[d](i, j) + change, V_bar[d](i, j));
    }
  });
}

}  // namespace utp::UTP_TARGET
