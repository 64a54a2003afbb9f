// The products of any size, which all kernels of one instruction set and type share.
#include "tiles.h"
#include "vector_team.h"

namespace utp::UTP_TARGET {
namespace {

using P = Pack<UTP_REAL>;
using ComplexProduct = Product<Complex<P>>;

constexpr int kRows = kRegisters == 32 ? 3 : 2, kColumns = kRows;

// One tile of a complex product, held in registers, with a matrix in each lane.
template <int Rows, int Columns, bool kConjugates>
__attribute__((flatten)) void complex_tile(const ComplexProduct& p, int top, int left,
                                           Lookahead& ahead) {
  Complex<P> sums[Rows][Columns];
  const auto each = [&](auto f) {
    UTP_UNROLL for (int r = 0; r < Rows; ++r) {
      UTP_UNROLL for (int c = 0; c < Columns; ++c) f(r, c, sums[r][c]);
    }
  };
  // A difference is the negated sum with the negated start, to the last bit.
  const P sign = all<P>(p.subtract ? -1 : 1);
  const Offset stride = p.C.row_stride, a_row = p.A.row_stride, a_column = p.A.column_stride,
               b_row = p.B.row_stride;
  Complex<P>* const result = p.C.row(top) + left;
  if (p.has_start) {
    const Complex<P>* const start = p.start.row(top) + left;
    each([&](int r, int c, Complex<P>& sum) { sum = start[r * stride + c] * sign; });
  } else {
    each([&](int, int, Complex<P>& sum) { sum = all<Complex<P>>(0); });
  }
  const int first = p.first(top, left), count = p.last(left + Columns) - first;
  for (int term = 0; term < p.terms; ++term) {
    ahead.step<8>();
    const Complex<P>*a = &p.A[term](top, first), *b = p.B[-term].row(first) + left;
    UTP_ROLLED for (int k = 0; k < count; ++k, a += a_column, b += b_row) {
      each([&](int r, int c, Complex<P>& sum) {
        const Complex<P> x = a[r * a_row], y = b[c];
        sum = {madd(x.re, y.re, sum.re), madd(x.re, y.im, sum.im)};
        sum = kConjugates ? Complex<P>(madd(x.im, y.im, sum.re), msub(x.im, y.re, sum.im))
                          : Complex<P>(msub(x.im, y.im, sum.re), madd(x.im, y.re, sum.im));
      });
    }
  }
  each([&](int r, int c, Complex<P>& sum) { result[r * stride + c] = sum * sign; });
}

// Two middling pieces are faster than a full one and a single row or column.
int piece(int left, int full) {
  return left == full + 1 && full > 2 ? 2 : left < full ? left : full;
}

template <int... Shape>
void cover(const ComplexProduct& p, Lookahead& ahead, std::integer_sequence<int, Shape...>) {
  static constexpr decltype(&complex_tile<1, 1, false>) kTiles[] = {
      complex_tile<Shape % kRows + 1, Shape / kRows % kColumns + 1,
                   (Shape >= kRows * kColumns)>...};
  const auto tiles = kTiles + (p.structure & kAdjoint ? kRows * kColumns : 0);
  for (int j = 0, columns; j < p.columns; j += columns) {
    columns = piece(p.columns - j, kColumns);
    const int end = p.structure & kUpperResult ? j + columns : p.rows;
    for (int i = 0, rows; i < end; i += rows) {
      rows = piece(end - i, kRows);
      tiles[(columns - 1) * kRows + rows - 1](p, i, j, ahead);
    }
  }
}

}  // namespace

template <class T>
void multiply_in_tiles(const Product<T>& product, Lookahead& ahead) {
  if constexpr (kIsComplex<T>)
    cover(product, ahead, std::make_integer_sequence<int, 2 * kRows * kColumns>());
  else
    Tiles<T>::multiply(product, ahead);
}

template void multiply_in_tiles(const Product<UTP_REAL>&, Lookahead&);
template void multiply_in_tiles(const Product<P>&, Lookahead&);
template void multiply_in_tiles(const ComplexProduct&, Lookahead&);

}  // namespace utp::UTP_TARGET
