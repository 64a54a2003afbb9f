// The determinant of a series whose A[0] has any rank, or its gradient, the cofactors.
//
// Complete pivoting on A[0] puts the small pivots last. The first ones are eliminated in Taylor
// arithmetic. A term of order below D lacks at most D pivots, so the last D, or four, are never
// divided by: their rows are combined by constants, and their block is expanded by minors. The
// cofactors come from the same steps in reverse.
//
// Terms still cancel if more pivots are small, or if A moves fast in few directions. So the largest
// term of each coefficient is followed, and an item in which it is too large is left to a second
// pass.
#pragma once

#include "../base/exponents.h"
#include "factors.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct Det {
  using T = Part<S>;
  enum { kA, kDet, kCofactors };
  static constexpr int kMostExpanded = 4;
  // The columns of `numbers`: the product of the first pivots, and the minors by sets of columns.
  enum { kPivots = 1 << kMostExpanded, kResult, kNumbers };
  // The rows of `notes`.
  enum { kRowScales, kColumnScales, kRows, kColumns, kScratch, kNotes };

  int D, n, first;  // `first` pivots are eliminated
  View<S> A, G, multipliers, numbers, bars;
  View<T> notes, terms, sizes;  // `terms` is the largest term behind each of `numbers`
  S* inverses;

  UTP_FN Det(Shape shape, Workspace<Team, S>& space)
      : D(shape.D),
        n(shape.N),
        first(n - (D < n && D < kMostExpanded ? D
                   : n < kMostExpanded        ? n
                                              : kMostExpanded)),
        A(space.fast.series(D, n, n)),
        G(space.fast.series(D, n, n)),
        multipliers(space.fast.matrix(n, n)),
        numbers(space.fast.series(D, 1, kNumbers)),
        bars(space.fast.series(D, 1, kNumbers)),
        notes(space.fast.real_matrix(kNotes, n)),
        terms(space.fast.real_series(D, 1, kNumbers)),
        sizes(space.fast.real_matrix(1, D)),
        inverses(space.fast.vector(n)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    for (int d = 0; d < D; ++d) io.load(kA, d, n, n, A[d]);
    Scaled<T> scale;
    Mask<T> hard = nowhere<T>();
    for (int side = 0; side < 2; ++side) hard = balance(team, side, scale) || hard;
    for (int d = 1; d < D && checks(); ++d) {
      const T size = largest(team, 1, n, n, A[d], notes.row(kScratch));
      team.each(1, [&](int) { sizes(0, d) = size; });
    }
    for (int k = 0; k + 1 < n; ++k) {
      scale.mantissa = scale.mantissa * pivot(team, k);
      hard = eliminate(team, k) || hard;
    }
    team.each(1, [&](int) { expand(); });
    hard = doubtful() || hard;

    constexpr int kRange = sizeof(Real<T>) == 4 ? 60 : 500;
    hard = hard || !(magnitude(scale.exponent) <= all<T>(kRange));
    const T factor = scale.mantissa * two_to(select(hard, all<T>(0), scale.exponent));
    team.sync();
    if (job.operands[kDet].data != nullptr) {
      const View<S> result = numbers.block(0, kResult);
      team.each(D, [&](int d) { result[d](0, 0) = result[d](0, 0) * factor; });
      hard = not_finite(team, D, 1, 1, result, notes.row(kScratch)) || hard;
      for (int d = 0; d < D; ++d) io.store(kDet, d, 1, 1, result[d]);
    } else {
      find_cofactors(team, factor);
      hard = not_finite(team, D, n, n, G, notes.row(kScratch)) || hard;
      for (int d = 0; d < D; ++d) io.store(kCofactors, d, n, n, G[d]);
    }
    io.store_info(flag<T>(hard, kHard));
  }

 private:
  // Otherwise no term that cancels is larger than the effect of rounding A.
  UTP_FN bool checks() const { return D > 3 && n > 2; }

  // Coefficient d of x y, added to `sum`, where x is read from its coefficient `from` on.
  UTP_FN static S convolve(View<S> x, View<S> y, int d, S sum, int from = 0) {
    for (int k = from; k <= d; ++k) sum = madd(*x[k].data, *y[d - k].data, sum);
    return sum;
  }

  // x = x / y
  UTP_FN void divide(View<S> x, View<S> y, S inverse) const {
    for (int d = 0; d < D; ++d) *x[d].data = -convolve(y, x, d, -*x[d].data, 1) * inverse;
  }

  // Scales the rows, or the columns, that are large at t = 0 or small in every coefficient. Returns
  // where some move far faster than others: adding such a row to a slow one would cost digits.
  UTP_FN Mask<T> balance(const Team& team, int side, Scaled<T>& product) const {
    const View<S> X = side == 0 ? A : A.transposed();
    T *const scales = notes.row(kRowScales + side), *const rates = notes.row(kScratch);
    const T one = all<T>(1);
    team.each(n, [&](int i) {
      T size = all<T>(0), later = size;
      for (int j = 0; j < n; ++j) size = grow(size, X(i, j));
      for (int d = 1; d < D; ++d)
        for (int j = 0; j < n; ++j) later = grow(later, X[d](i, j));
      size = larger(size, smaller(later, one));
      scales[i] = scale_of(select(size > all<T>(0), size, one));
      const T shrink = inverse_power(scales[i]);
      rates[i] = select(is_finite(size), later * shrink, size);
      for (int d = 0; d < D; ++d)
        for (int j = 0; j < n; ++j) X[d](i, j) = X[d](i, j) * shrink;
    });
    T slowest = all<T>(INFINITY), fastest = all<T>(0);
    for (int i = 0; i < n; ++i) {
      product.exponent = product.exponent + binary_order(scales[i]);
      slowest = smaller(rates[i], slowest), fastest = larger(rates[i], fastest);
    }
    team.sync();
    return !(fastest < larger(slowest, one) * all<T>(64));
  }

  // Moves the largest entry that is left to (k, k). Returns the determinant of the exchanges.
  UTP_FN T pivot(const Team& team, int k) const {
    T* const in_row = notes.row(kScratch);
    team.each(n - k, [&](int i) {
      T size = all<T>(0);
      for (int j = k; j < n; ++j) size = larger(magnitude(A(k + i, j)), size);
      in_row[i] = size;
    });
    T size = in_row[0], row = all<T>(k), column = row;
    for (int i = 1; i < n - k; ++i)
      row = select(in_row[i] > size, all<T>(k + i), row), size = larger(in_row[i], size);
    const int begin = k < first ? k : first;
    for (int d = 0; d < D; ++d) exchange_rows(team, n, k, row, begin, n, A[d]);
    for (int j = n - 1; j >= k; --j) column = select(magnitude(A(k, j)) == size, all<T>(j), column);
    team.sync();
    for (int d = 0; d < D; ++d) exchange_rows(team, n, k, column, begin, n, A[d].transposed());
    team.each(1, [&](int) { notes(kRows, k) = row, notes(kColumns, k) = column; });
    const T one = all<T>(1);
    return select(row == all<T>(k), one, -one) * select(column == all<T>(k), one, -one);
  }

  // Returns where the pivot is too small to divide by, or its product with the others would be.
  UTP_FN Mask<T> eliminate(const Team& team, int k) const {
    constexpr Real<T> kLeast = sizeof(Real<T>) == 4 ? 0x1p-24 : 0x1p-200;
    const T size = magnitude(A(k, k));
    const S inverse = select(size == all<T>(0), all<S>(0), reciprocal(A(k, k)));
    team.each(n - k - 1, [&](int below) {
      const int i = k + 1 + below;
      if (k < first) {
        divide(A.block(i, k), A.block(k, k), inverse);
        for (int d = 0; d < D; ++d)
          for (int j = k + 1; j < n; ++j)
            A[d](i, j) = -convolve(A.block(i, k), A.block(k, j), d, -A[d](i, j));
      } else {
        const S multiplier = multipliers(i, k) = A(i, k) * inverse;
        for (int d = 0; d < D; ++d)
          for (int j = first; j < n; ++j) A[d](i, j) = msub(multiplier, A[d](k, j), A[d](i, j));
        A(i, k) = all<S>(0);
      }
      if (below == 0) inverses[k] = inverse;
    });
    return size < T(kLeast) && (size > all<T>(0) || all<T>(k) < all<T>(first));
  }

  // Calls f(set, row, column, rest, is_odd) for each term of the expansion of the minor of the last
  // rows in the columns `set`, along its first row.
  template <class F>
  UTP_FN void each_term(int set, F f) const {
    int count = 0;
    for (int j = 0; j < kMostExpanded; ++j) count += set >> j & 1;
    for (int j = 0, odd = 0; j < n - first; ++j)
      if (set >> j & 1) f(n - count, first + j, set ^ 1 << j, odd), odd = !odd;
  }

  // Number `to` gets ±x times number `from`, in place of its value or added to it.
  UTP_FN void accumulate(int to, View<S> x, int from, bool negates, bool adds) const {
    for (int d = D - 1; d >= 0; --d) {
      const S product = convolve(x, numbers.block(0, from), d, all<S>(0));
      numbers[d](0, to) = (negates ? -product : product) + (adds ? numbers[d](0, to) : all<S>(0));
      if (!checks()) continue;
      T term = adds ? terms[d](0, to) : all<T>(0);
      for (int k = 0; k <= d; ++k)
        term = larger(magnitude(*x[k].data) * terms[d - k](0, from), term);
      terms[d](0, to) = term;
    }
  }

  UTP_FN void expand() const {
    for (int d = 0; d < D; ++d) numbers[d](0, 0) = all<S>(d == 0), terms[d](0, 0) = all<T>(d == 0);
    const int whole = (1 << (n - first)) - 1;
    for (int set = 1; set <= whole; ++set) {
      bool adds = false;
      each_term(set, [&](int i, int j, int rest, bool odd) {
        accumulate(set, A.block(i, j), rest, odd, adds), adds = true;
      });
    }
    for (int k = 0; k < first; ++k)
      accumulate(kPivots, A.block(k, k), k == 0 ? 0 : kPivots, false, false);
    const View<S> minor = numbers.block(0, whole);
    for (int d = 0; d < D; ++d) {
      numbers[d](0, kResult) = convolve(minor, numbers.block(0, pivots()), d, all<S>(0));
      T term = all<T>(0);
      for (int k = 0; k <= d && checks(); ++k)
        term = larger(terms[k](0, whole) * terms[d - k](0, pivots()), term);
      terms[d](0, kResult) = term;
    }
  }

  UTP_FN int pivots() const { return first > 0 ? kPivots : 0; }

  // Where the pivots' product is out of range, or a term is far beyond the effect of rounding A.
  UTP_FN Mask<T> doubtful() const {
    constexpr Real<T> kLeast = sizeof(Real<T>) == 4 ? 0x1p-40 : 0x1p-400;
    Mask<T> found = !(magnitude(numbers(0, pivots())) > T(kLeast));
    for (int d = 3; d < D && checks(); ++d) {
      T rounding = magnitude(numbers[d](0, kResult));
      for (int k = 1; k <= d; ++k)
        rounding = madd(sizes(0, k), magnitude(numbers[d - k](0, kResult)), rounding);
      found = found || !(terms[d](0, kResult) <= rounding * all<T>(16 * n));
    }
    return found;
  }

  // G gets the derivative of `factor` times the result by each entry of the input.
  UTP_FN void find_cofactors(const Team& team, T factor) const {
    team.each(1, [&](int) {
      const int whole = (1 << (n - first)) - 1;
      for (int d = 0; d < D; ++d) {
        for (int set = 0; set < whole; ++set) bars[d](0, set) = all<S>(0);
        bars[d](0, whole) = numbers[d](0, pivots());
        for (int i = first; i < n; ++i)
          for (int j = first; j < n; ++j) G[d](i, j) = all<S>(0);
      }
      for (int set = whole; set > 0; --set)
        each_term(set, [&](int i, int j, int rest, bool odd) {
          for (int d = 0; d < D; ++d) {
            const S entry = convolve(bars.block(0, set), numbers.block(0, rest), d, all<S>(0));
            const S minor = convolve(bars.block(0, set), A.block(i, j), d, all<S>(0));
            G[d](i, j) = G[d](i, j) + (odd ? -entry : entry);
            bars[d](0, rest) = bars[d](0, rest) + (odd ? -minor : minor);
          }
        });
    });
    for (int k = n - 2; k >= 0; --k) {
      k < first ? reverse_series_step(team, k) : reverse_constant_step(team, k);
      const int begin = k < first ? k : first;
      for (int d = 0; d < D; ++d) {
        exchange_rows(team, n, k, notes(kColumns, k), begin, n, G[d].transposed());
        exchange_rows(team, n, k, notes(kRows, k), begin, n, G[d]);
      }
    }
    team.each(n, n, [&](int i, int j) {
      const T own =
          factor * inverse_power(notes(kRowScales, i)) * inverse_power(notes(kColumnScales, j));
      for (int d = 0; d < D; ++d) G[d](i, j) = G[d](i, j) * own;
    });
  }

  UTP_FN void reverse_constant_step(const Team& team, int k) const {
    team.each(D, n - first, [&](int d, int column) {
      const int j = first + column;
      for (int i = k + 1; i < n; ++i) G[d](k, j) = msub(multipliers(i, k), G[d](i, j), G[d](k, j));
    });
  }

  // The cofactors of column k are orthogonal to row k, and likewise those of row k to the
  // multipliers. The corner follows from the expansion of the determinant along row k.
  UTP_FN void reverse_series_step(const Team& team, int k) const {
    team.each(n - k - 1, [&](int offset) {
      const int own = k + 1 + offset;
      for (int d = 0; d < D; ++d) {
        S in_row = all<S>(0), in_column = in_row;
        for (int other = k + 1; other < n; ++other) {
          in_row = convolve(A.block(other, k), G.block(other, own), d, in_row);
          in_column = convolve(A.block(k, other), G.block(own, other), d, in_column);
        }
        G[d](k, own) = -in_row, G[d](own, k) = -in_column;
      }
      divide(G.block(own, k), A.block(k, k), inverses[k]);
    });
    team.each(1, [&](int) {
      for (int d = 0; d < D; ++d) {
        S sum = -numbers[d](0, kResult);
        for (int j = k + 1; j < n; ++j) sum = convolve(A.block(k, j), G.block(k, j), d, sum);
        G[d](k, k) = -sum;
      }
      divide(G.block(k, k), A.block(k, k), inverses[k]);
    });
  }
};

}  // namespace utp::UTP_TARGET
