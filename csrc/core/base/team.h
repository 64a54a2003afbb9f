// A team is the set of threads that work on one matrix. This is the team of one; it also documents
// what every other team offers.
//
// All members run the code between two calls on the team redundantly, reading the workspace but not
// writing it. Each call spreads its work over the members and ends with a barrier. Where a call
// overwrites what the members have just read, `sync` comes first.
#pragma once

#include "product.h"

namespace utp::UTP_TARGET {

struct Range {
  int begin, end;
};

// A strip is some neighbouring columns, handled as one value of type Value. This is one column.
template <class T>
struct Column {
  using Value = T;
  int begin, end;

  // Beside complex matrices, a row may be real.
  template <class X>
  UTP_FN X load(const X* row) const {
    return row[begin];
  }
  template <class X>
  UTP_FN void store(X* row, X x) const {
    row[begin] = x;
  }
  // A strip may reach into the padding, and back to a multiple of the granule. This is x in the
  // columns from `begin` on, and zero before them.
  UTP_FN T own(T x) const { return x; }
};

// Whether a team is so short of workspace that matrices should share places. That costs a team with
// room to spare some speed, for its compiler can no longer tell them apart.
template <class Team>
constexpr bool kIsCramped = false;

template <class T>
struct SerialTeam {
  // Strips and products start at multiples of this many columns.
  static constexpr int kGranule = 1;
  // The distance between the rows of a matrix with this many columns. It never shrinks as they
  // grow.
  UTP_FN static int stride(int columns) { return columns; }

  UTP_FN void sync() const {}

  template <class F>
  UTP_FN void each(int n, F f) const {
    for (int i = 0; i < n; ++i) f(i);
  }

  template <class F>
  UTP_FN void each(int rows, int columns, F f) const {
    for (int i = 0; i < rows; ++i)
      for (int j = 0; j < columns; ++j) f(i, j);
  }

  // Every (i, j) with j < i < n.
  template <class F>
  UTP_FN void each_lower(int n, F f) const {
    for (int i = 1; i < n; ++i)
      for (int j = 0; j < i; ++j) f(i, j);
  }

  // Covers the columns from `begin` to the matrix's `end` with strips. f writes only to its own.
  template <class F>
  UTP_FN void strips(int begin, int end, F f) const {
    for (int j = begin; j < end; ++j) f(Column<T>{j, j + 1});
  }

  // One member runs f, and all get the Range that it returns.
  template <class F>
  UTP_FN Range solo(F f) const {
    return f();
  }

  UTP_FN void multiply(const Product<T>& product) const {
    each(product.rows, product.columns, [&](int i, int j) { product.entry(i, j); });
  }
};

}  // namespace utp::UTP_TARGET
