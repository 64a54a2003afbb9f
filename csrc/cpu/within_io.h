// Moving one matrix between a tensor and the workspace. As in across_io.h, stores add zero.
#pragma once

#include "../core/base/job.h"
#include "../core/base/view.h"
#include "lookahead.h"
#include "transpose.h"

namespace utp::UTP_TARGET {

template <class R>
struct WithinIo {
  using P = Pack<R>;

  const Job& job;
  std::int64_t item;
  Lookahead& ahead;

  __attribute__((noinline)) void load(int operand, int d, int m, int n, View<R> to) const {
    const Operand& x = job.operands[operand];
    expect(x, d, m * n);
    if (x.row == 1 && x.column != 1 && m > 1) return load_columns(x, d, m, n, to);
    for (int i = 0; i < m; ++i) {
      const R* from = row(x, d, i);
      if (i % 2 == 0) ahead.step();
      R* into = to.row(i);
      int j = 0;
      if (x.column == 1)
        for (; j + P::kWidth <= n; j += P::kWidth) P::load(from + j).store(into + j);
      for (; j < n; ++j) into[j] = from[j * x.column];
    }
  }

  __attribute__((noinline)) void store(int operand, int d, int m, int n, View<R> from) const {
    expect(job.operands[operand], d, m * n);
    for (int i = 0; i < m; ++i) {
      R* to = row(job.operands[operand], d, i);
      if (i % 2 == 0) ahead.step();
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

  void expect(const Operand& x, int d, int size) const {
    if (x.item == size && item + 1 < job.batch) ahead.expect(row(x, d, 0), size * sizeof(R));
  }

  R* row(const Operand& x, int d, int i) const {
    return static_cast<R*>(x.data) + d * x.coefficient + item * x.item + i * x.row;
  }
};

}  // namespace utp::UTP_TARGET
