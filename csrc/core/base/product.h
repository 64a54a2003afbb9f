// Sums of matrix products, where nearly all the arithmetic is.
#pragma once

#include "scalar.h"
#include "view.h"

namespace utp::UTP_TARGET {

// What a product may skip. The zeros of a triangular factor must be stored all the same, because a
// team may work in tiles. With kUpperResult, what lands below the diagonal is unspecified.
// kAdjoint conjugates the left factor, which is given transposed.
enum Structure : unsigned {
  kFull = 0,
  kUpperLeft = 1,
  kUpperRight = 2,
  kLowerRight = 4,
  kUpperResult = 8,
  kAdjoint = 16
};

// C = start ± (A[0] B[0] + A[1] B[-1] + ...), one coefficient of a convolution.
//
// Every team adds an entry's terms in the same order, so all of them round alike. A may have any
// strides. C, start and B have unit column stride and begin at a multiple of Team::kGranule, and
// start has the row stride of C. No dimension is 0.
template <class T>
struct Product {
  int rows, depth, columns;
  View<T> A, B;
  unsigned structure;
  int terms;
  View<T> C, start;
  bool has_start, subtract;

  UTP_FN Product(int rows, int depth, int columns, View<T> A, View<T> B, unsigned structure = kFull,
                 int terms = 1)
      : rows(rows),
        depth(depth),
        columns(columns),
        A(A),
        B(B),
        structure(structure),
        terms(terms) {}

  UTP_FN const Product& into(View<T> result, View<T> from, bool adds, bool subtracts) {
    C = result, start = from, has_start = adds, subtract = subtracts;
    return *this;
  }

  // The inner indices that matter to a tile with first row i and columns [j, j_end).
  UTP_FN int first(int i, int j) const {
    const int left = structure & kUpperLeft ? i : 0, right = structure & kLowerRight ? j : 0;
    return left > right ? left : right;
  }
  UTP_FN int last(int j_end) const {
    return (structure & kUpperRight) && j_end < depth ? j_end : depth;
  }

  // One entry, for teams that do not tile.
  UTP_FN void entry(int i, int j) const {
    if ((structure & kUpperResult) && i > j) return;
    T sum = has_start ? start(i, j) : all<T>(0);
    for (int term = 0; term < terms; ++term) {
      const View<T> left = A[term], right = B[-term];
      for (int k = first(i, j); k < last(j + 1); ++k) {
        const T a = structure & kAdjoint ? conjugate(left(i, k)) : left(i, k);
        sum = madd(subtract ? -a : a, right(k, j), sum);
      }
    }
    C(i, j) = sum;
  }
};

// C = product
template <class Team, class T>
UTP_INLINE void assign(const Team& team, View<T> C, Product<T>&& product) {
  team.multiply(product.into(C, C, false, false));
}

// C = start + product. C may be start.
template <class Team, class T>
UTP_INLINE void add(const Team& team, View<T> C, View<T> start, Product<T>&& product) {
  team.multiply(product.into(C, start, true, false));
}

// C = start − product. C may be start.
template <class Team, class T>
UTP_INLINE void subtract(const Team& team, View<T> C, View<T> start, Product<T>&& product) {
  team.multiply(product.into(C, start, true, true));
}

}  // namespace utp::UTP_TARGET
