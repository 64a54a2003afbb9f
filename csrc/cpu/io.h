// Moving matrices between the tensors and the workspace.
//
// A stored value has zero added. That clears the sign of a zero, the one thing that the shape of a
// tile or a neighbouring lane can change.
#pragma once

#include "../core/job.h"
#include "../core/view.h"
#include "transpose.h"

namespace utp::UTP_TARGET {

// One matrix to each lane. Lanes past the end of the batch repeat its last item. If Size is not 0,
// every operand has that many columns, and that many rows or one.
template <class R, int Size = 0>
struct AcrossIo {
  using P = Pack<R>;
  static constexpr int W = P::kWidth;

  const Job& job;
  std::int64_t first;

  void load(int operand, int d, int m, int n, View<P> to) const {
    const Operand& x = job.operands[operand];
    if ((x.column != 1 && n > 1) || (x.row != n && m > 1))
      AcrossIo<R>{job, first}.load_strided(x, d, m, n, to.data, to.row_stride);
    else if (Size != 0 && m == 1)
      load_dense<Size != 0>(at(x, d), x.item, m, n, to.data, to.row_stride, 1);
    else
      load_dense<Size>(at(x, d), x.item, m, n, to.data, to.row_stride, 1);
  }

  // Results are dense.
  void store(int operand, int d, int m, int n, View<P> from) const {
    const Operand& x = job.operands[operand];
    if (Size != 0 && m == 1)
      store_dense<Size != 0>(at(x, d), x.item, m, n, from.data, from.row_stride);
    else
      store_dense<Size>(at(x, d), x.item, m, n, from.data, from.row_stride);
  }

  void store_info(P status) const {
    for (int lane = 0, end = lanes(); lane < end; ++lane)
      job.info[first + lane] = std::int32_t(status.v[lane]);
  }

  void store_determined(int n, const P* counts) const {
    std::int32_t* to = job.determined + first * n;
    for (int lane = 0, end = lanes(); lane < end; ++lane)
      for (int j = 0; j < n; ++j) *to++ = std::int32_t(counts[j].v[lane]);
  }

  __attribute__((noinline)) void load_strided(const Operand& x, int d, int m, int n, P* to,
                                              int stride) const {
    const R* from = at(x, d);
    if (x.row == 1 && x.column == m) return load_dense<0>(from, x.item, n, m, to, 1, stride);
    for (int i = 0; i < m; ++i, from += x.row, to += stride) {
      if (x.column == 1 && x.item != 0) {
        load_dense<0>(from, x.item, 1, n, to, stride, 1);
        continue;
      }
      for (int j = 0; j < n; ++j) {
        to[j] = P(from[j * x.column]);
        for (int lane = 1, end = x.item == 0 ? 1 : lanes(); lane < end; ++lane)
          to[j].v[lane] = from[lane * x.item + j * x.column];
      }
    }
  }

 private:
  int lanes() const { return job.batch - first < W ? int(job.batch - first) : W; }

  R* at(const Operand& x, int d) const {
    return static_cast<R*>(x.data) + d * x.coefficient + first * x.item;
  }

  // Walks a matrix of n columns row by row.
  struct Cursor {
    P* entry;
    int n, row_stride, column_stride, j = 0;

    P& next() {
      P& current = entry[j * column_stride];
      if (++j == n) j = 0, entry += row_stride;
      return current;
    }
  };

  // Calls f(pointer to each lane's next W numbers, how many of them belong to the matrix).
  template <class Number, class F>
  void each_chunk(Number* data, std::int64_t item, int size, F f) const {
    const int last = lanes() - 1;
    std::int64_t offsets[W];
    UTP_UNROLL for (int lane = 0; lane < W; ++lane) offsets[lane] =
        (lane < last ? lane : last) * item;
    for (; size >= W; size -= W, data += W) f([&](int lane) { return data + offsets[lane]; }, W);
    if (size > 0) f([&](int lane) { return data + offsets[lane]; }, size);
  }

  // If Rows is not 0, the matrix is Rows × Size and unpadded.
  template <int Rows>
  __attribute__((noinline, flatten)) void load_dense(const R* from, std::int64_t item, int m, int n,
                                                     P* to, int row_stride,
                                                     int column_stride) const {
    Cursor cursor = Rows ? Cursor{to, Size, Size, 1} : Cursor{to, n, row_stride, column_stride};
    each_chunk(from, item, Rows ? Rows * Size : m * n, [&](auto address, int count) {
      P square[W];
      UTP_UNROLL for (int lane = 0; lane < W; ++lane) {
        square[lane] = count == W ? P::load(address(lane)) : P::load(address(lane), count);
      }
      transpose(square);
      UTP_UNROLL for (int k = 0; k < W; ++k) {
        if (k < count) cursor.next() = square[k];
      }
    });
  }

  template <int Rows>
  __attribute__((noinline, flatten)) void store_dense(R* to, std::int64_t item, int m, int n,
                                                      P* from, int stride) const {
    Cursor cursor = Rows ? Cursor{from, Size, Size, 1} : Cursor{from, n, stride, 1};
    each_chunk(to, item, Rows ? Rows * Size : m * n, [&](auto address, int count) {
      P square[W];
      UTP_UNROLL for (int k = 0; k < W; ++k) square[k] =
          k < count ? cursor.next() + P(R(0)) : P(R(0));
      transpose(square);
      UTP_UNROLL for (int lane = 0; lane < W; ++lane) {
        count == W ? square[lane].store(address(lane)) : square[lane].store(address(lane), count);
      }
    });
  }
};

// One matrix.
template <class R>
struct WithinIo {
  using P = Pack<R>;

  const Job& job;
  std::int64_t item;

  __attribute__((noinline)) void load(int operand, int d, int m, int n, View<R> to) const {
    const Operand& x = job.operands[operand];
    for (int i = 0; i < m; ++i) {
      const R* from = row(x, d, i);
      R* into = to.row(i);
      int j = 0;
      if (x.column == 1)
        for (; j + P::kWidth <= n; j += P::kWidth) P::load(from + j).store(into + j);
      for (; j < n; ++j) into[j] = from[j * x.column];
    }
  }

  __attribute__((noinline)) void store(int operand, int d, int m, int n, View<R> from) const {
    for (int i = 0; i < m; ++i) {
      R* to = row(job.operands[operand], d, i);
      int j = 0;
      for (; j + P::kWidth <= n; j += P::kWidth) (P::load(from.row(i) + j) + P(R(0))).store(to + j);
      if (j < n) (P::load(from.row(i) + j) + P(R(0))).store(to + j, n - j);
    }
  }

  void store_info(R status) const { job.info[item] = std::int32_t(status); }

  void store_determined(int n, const R* counts) const {
    for (int j = 0; j < n; ++j) job.determined[item * n + j] = std::int32_t(counts[j]);
  }

 private:
  R* row(const Operand& x, int d, int i) const {
    return static_cast<R*>(x.data) + d * x.coefficient + item * x.item + i * x.row;
  }
};

}  // namespace utp::UTP_TARGET
