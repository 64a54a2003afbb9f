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
      load_dense<Size != 0>(at(x, d), x.item, m, n, to.data, to.row_stride);
    else
      load_dense<Size>(at(x, d), x.item, m, n, to.data, to.row_stride);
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
    if (x.row == 1 && x.column == m && m == n) {
      load_dense<0>(from, x.item, n, n, to, stride);
      for (int i = 1; i < n; ++i)
        for (int j = 0; j < i; ++j) {
          const P lower = to[i * stride + j];
          to[i * stride + j] = to[j * stride + i];
          to[j * stride + i] = lower;
        }
      return;
    }
    if (x.row == 1 && x.item != 0 && m > 2) {
      P column[W];
      for (int j = 0; j < n; ++j)
        for (int i = 0; i < m; i += W) {
          const int count = m - i < W ? m - i : W;
          load_dense<0>(from + j * x.column + i, x.item, 1, count, column, count);
          for (int k = 0; k < count; ++k) to[(i + k) * stride + j] = column[k];
        }
      return;
    }
    const int last = lanes() - 1;
    for (int i = 0; i < m; ++i, from += x.row, to += stride) {
      if (x.column == 1 && x.item != 0) {
        load_dense<0>(from, x.item, 1, n, to, stride);
        continue;
      }
      for (int j = 0; j < n; ++j) {
        to[j] = P(from[j * x.column]);
        for (int lane = 1; lane < W && x.item != 0; ++lane)
          to[j].v[lane] = from[(lane < last ? lane : last) * x.item + j * x.column];
      }
    }
  }

 private:
  int lanes() const { return job.batch - first < W ? int(job.batch - first) : W; }

  R* at(const Operand& x, int d) const {
    return static_cast<R*>(x.data) + d * x.coefficient + first * x.item;
  }

  // Calls f(where each lane's next numbers are, how many belong to the matrix), W at a time.
  template <class Number, class F>
  void each_chunk(Number* data, std::int64_t item, int size, F f) const {
    const int last = lanes() - 1;
    std::int64_t offsets[W];
    UTP_UNROLL for (int lane = 0; lane < W; ++lane) {
      offsets[lane] = (lane < last ? lane : last) * item;
    }
    // Small matrices put W streams into a page or two, and the processor's prefetcher loses track.
    const bool fetches = size * sizeof(R) <= 2048 && item == size && job.batch - first >= 2 * W;
    const Number* ahead = fetches ? data + W * item : nullptr;
    const auto chunk = [&](int count) {
      if (ahead) {
        for (int k = 0; k < count; k += 64 / kVectorBytes) __builtin_prefetch(ahead + k * W, 0, 2);
        ahead += count * W;
      }
      f([&](int lane) { return data + offsets[lane]; }, count);
    };
    for (int left = size; left >= W; left -= W, data += W) chunk(W);
    if (size % W > 0) chunk(size % W);
  }

  // Walks a matrix of n columns W entries at a time. Only rows of whole chunks are ever padded.
  struct Cursor {
    P* entries;
    int n, padding, j = 0;

    P* next() {
      P* const chunk = entries;
      entries += W;
      if (padding != 0 && (j += W) == n) j = 0, entries += padding;
      return chunk;
    }
  };

  // If Rows is not 0, the matrix is Rows × Size.
  template <int Rows>
  __attribute__((noinline, flatten)) void load_dense(const R* from, std::int64_t item, int m, int n,
                                                     P* to, int stride) const {
    Cursor cursor = {to, n, Rows ? 0 : stride - n};
    each_chunk(from, item, Rows ? Rows * Size : m * n, [&](auto address, int count) {
      P square[W], *const entries = cursor.next();
      UTP_UNROLL for (int lane = 0; lane < W; ++lane) {
        square[lane] = count == W ? P::load(address(lane)) : P::load(address(lane), count);
      }
      transpose(square);
      UTP_UNROLL for (int k = 0; k < W; ++k) {
        if (k < count) entries[k] = square[k];
      }
    });
  }

  template <int Rows>
  __attribute__((noinline, flatten)) void store_dense(R* to, std::int64_t item, int m, int n,
                                                      P* from, int stride) const {
    Cursor cursor = {from, n, Rows ? 0 : stride - n};
    each_chunk(to, item, Rows ? Rows * Size : m * n, [&](auto address, int count) {
      P square[W], *const entries = cursor.next();
      UTP_UNROLL for (int k = 0; k < W; ++k) square[k] = k < count ? entries[k] + P(R(0)) : P(R(0));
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
    if (x.row == 1 && x.column != 1 && m > 1) return load_columns(x, d, m, n, to);
    for (int i = 0; i < m; ++i) {
      const R* from = row(x, d, i);
      if (x.column == 1) prefetch(from, x, n);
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
      prefetch(to, job.operands[operand], n);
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
  __attribute__((noinline, flatten)) void load_columns(const Operand& x, int d, int m, int n,
                                                       View<R> to) const {
    constexpr int W = P::kWidth;
    for (int j = 0; j < n; j += W)
      for (int i = 0; i < m; i += W) {
        const int count = m - i < W ? m - i : W;
        P square[W];
        UTP_UNROLL for (int k = 0; k < W; ++k) {
          square[k] = j + k < n ? P::load(row(x, d, i) + (j + k) * x.column, count) : P(R(0));
        }
        transpose(square);
        UTP_UNROLL for (int k = 0; k < W; ++k) {
          if (k < count) square[k].store(to.row(i + k) + j);
        }
      }
  }

  // The same row of the next item.
  void prefetch(const R* row, const Operand& x, int n) const {
    if (item + 1 < job.batch)
      for (int j = 0; j < n; j += 64 / sizeof(R)) __builtin_prefetch(row + x.item + j, 0, 2);
  }

  R* row(const Operand& x, int d, int i) const {
    return static_cast<R*>(x.data) + d * x.coefficient + item * x.item + i * x.row;
  }
};

}  // namespace utp::UTP_TARGET
