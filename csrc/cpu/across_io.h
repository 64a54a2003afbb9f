// Moving a pack of matrices between the tensors and the workspace.
//
// A stored value has zero added. That clears the sign of a zero, the one thing that the shape of a
// tile or a neighbouring lane can change.
#pragma once

#include "../core/base/job.h"
#include "../core/base/view.h"
#include "lookahead.h"
#include "transpose.h"

namespace utp::UTP_TARGET {

// One matrix to each lane. Lanes past the end of the batch repeat its last item.
template <class R>
struct AcrossIo {
  using P = Pack<R>;
  static constexpr int W = P::kWidth;

  const Job& job;
  std::int64_t first;
  Lookahead& ahead;

  void load(int operand, int d, int m, int n, View<P> to) const {
    const Operand& x = job.operands[operand];
    if (is_dense(x, m, n))
      load_dense<0>(at(x, d), x.item, m, n, to.data, to.row_stride);
    else
      load_strided(x, d, m, n, to.data, to.row_stride);
  }

  // Results are dense.
  void store(int operand, int d, int m, int n, View<P> from) const {
    store_dense<0>(at(job.operands[operand], d), m, n, from.data, from.row_stride);
  }

  void store_info(P status) const {
    if (full()) return status.store_integers(job.info + first);
    for (int lane = 0, end = lanes(); lane < end; ++lane)
      job.info[first + lane] = std::int32_t(status.v[lane]);
  }

  void store_determined(int n, const P* counts) const {
    std::int32_t* to = job.determined + first * n;
    // Without ties, all counts are the same.
    bool differ = !full();
    for (int j = 0; j < n; ++j) differ |= any(!(counts[j] == P(R(counts[0].v[0]))));
    if (!differ) {
      for (int j = 0; j < n; ++j) counts[0].store_integers(to + j * W);
      return;
    }
    for (int lane = 0, end = lanes(); lane < end; ++lane)
      for (int j = 0; j < n; ++j) *to++ = std::int32_t(counts[j].v[lane]);
  }

 protected:
  static bool is_dense(const Operand& x, int m, int n) {
    return (x.column == 1 || n == 1) && (x.row == n || m == 1);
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

  bool full() const { return job.batch - first >= W; }
  int lanes() const { return full() ? W : int(job.batch - first); }

  R* at(const Operand& x, int d) const {
    return static_cast<R*>(x.data) + d * x.coefficient + first * x.item;
  }

  void expect(const R* data, std::int64_t size) const {
    if (job.batch - first > W) ahead.expect(data, W * size * sizeof(R));
  }

  // Calls f(where each lane's next numbers are, how many belong to the matrix), W at a time.
  template <class Number, class F>
  void each_chunk(Number* data, std::int64_t item, int size, F f) const {
    const int last = lanes() - 1;
    std::int64_t offsets[W];
    UTP_UNROLL for (int lane = 0; lane < W; ++lane) {
      offsets[lane] = (lane < last ? lane : last) * item;
    }
    if (item == size) expect(data, size);
    const auto chunk = [&](int count) {
      ahead.step<2>();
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

  // If S is not 0, it is m n.
  template <int S>
  __attribute__((noinline, flatten)) void load_dense(const R* from, std::int64_t item, int m, int n,
                                                     P* to, int stride) const {
    Cursor cursor = {to, n, S ? 0 : stride - n};
    each_chunk(from, item, S ? S : m * n, [&](auto address, int count) {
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

  template <int S>
  __attribute__((noinline, flatten)) void store_dense(R* to, int m, int n, P* from,
                                                      int stride) const {
    Cursor cursor = {from, n, S ? 0 : stride - n};
    each_chunk(to, S ? S : m * n, S ? S : m * n, [&](auto address, int count) {
      P square[W], *const entries = cursor.next();
      // Stores wait in line, so each would pay the whole way to the L2 cache.
      UTP_UNROLL for (int lane = 0; lane < W; ++lane) __builtin_prefetch(address(lane) + W, 1, 3);
      UTP_UNROLL for (int k = 0; k < W; ++k) square[k] = k < count ? entries[k] + P(R(0)) : P(R(0));
      transpose(square);
      UTP_UNROLL for (int lane = 0; lane < W; ++lane) {
        count == W ? square[lane].store(address(lane)) : square[lane].store(address(lane), count);
      }
    });
  }
};

}  // namespace utp::UTP_TARGET
