#include "symmetrize.h"

#include <algorithm>
#include <cstring>
#include <vector>

#include "transpose.h"

namespace utp {
namespace {

using namespace UTP_TARGET;

template <class R>
struct Extremes {
  Pack<R> size{R(0)}, skew{R(0)};
};

// A square of a matrix, copied out whole lines at a time. In place, the rows of a matrix whose size
// is a power of two would evict each other.
template <class R>
struct Square {
  static constexpr int kSide = 32;
  alignas(64) R entries[kSide][kSide];

  static void fetch(const R* from, std::int64_t row, int m, int n) {
    for (int i = 0; i < m; ++i)
      for (int j = 0; j < n; j += 64 / sizeof(R)) __builtin_prefetch(from + i * row + j, 0, 2);
  }

  void load(const R* from, std::int64_t row, std::int64_t column, int m, int n) {
    if (m < kSide || n < kSide) std::memset(entries, 0, sizeof entries);
    for (int i = 0; i < m; ++i)
      if (n == kSide && column == 1)
        std::memcpy(entries[i], from + i * row, sizeof entries[i]);
      else
        for (int j = 0; j < n; ++j) entries[i][j] = from[i * row + j * column];
  }

  void store(R* to, std::int64_t row, int m, int n) const {
    for (int i = 0; i < m; ++i)
      if (n == kSide)
        std::memcpy(to + i * row, entries[i], sizeof entries[i]);
      else
        std::copy_n(entries[i], n, to + i * row);
  }
};

// Makes two squares each other's transpose. The first starts `depth` rows below the diagonal.
template <class R>
void reconcile(Square<R>& lower, Square<R>& upper, int depth, Read read, Extremes<R>& found) {
  using P = Pack<R>;
  constexpr int W = P::kWidth;
  P size = found.size, skew = found.skew;
  for (int i = 0; i < Square<R>::kSide; i += W)
    for (int j = 0; j < Square<R>::kSide; j += W) {
      P x[W];
      UTP_UNROLL for (int k = 0; k < W; ++k) x[k] = P::load(&upper.entries[j + k][i]);
      transpose(x);
      UTP_UNROLL for (int k = 0; k < W; ++k) {
        P a = P::load(&lower.entries[i + k][j]), b = x[k];
        if (read == Read::kLower || read == Read::kUpper) {
          const auto below = P::lane_numbers() <= P(R(depth + i + k - j));
          x[k] = select(read == Read::kLower ? below : !below, a, b);
        } else {
          a = a * P(R(0.5)), b = b * P(R(0.5)), x[k] = a + b;
          skew = larger(magnitude(a - b), skew);
        }
        x[k].store(&lower.entries[i + k][j]);
        size = grow(size, x[k]);
      }
      transpose(x);
      UTP_UNROLL for (int k = 0; k < W; ++k) x[k].store(&upper.entries[j + k][i]);
    }
  found = {size, skew};
}

template <class R>
void symmetrize(const Job& job, [[maybe_unused]] int threads) {
  constexpr int kSide = Square<R>::kSide;
  const Operand &A = job.operands[0], &S = job.operands[1], &sizes = job.operands[2];
  const int n = job.shape.N, bands = (n + kSide - 1) / kSide;
  const std::int64_t count = job.shape.D * job.batch;
  const auto at = [&](const Operand& x, std::int64_t matrix) {
    return static_cast<R*>(x.data) + matrix / job.batch * x.coefficient +
           matrix % job.batch * x.item;
  };
  std::vector<Extremes<R>> found(count * bands);
#ifdef _OPENMP
#pragma omp parallel for schedule(dynamic) num_threads(threads) if (threads > 1)
#endif
  for (std::int64_t task = 0; task < count * bands; ++task) {
    const R* from = at(A, task / bands);
    R* to = at(S, task / bands);
    const int i = (bands - 1 - task % bands) * kSide, rows = std::min(kSide, n - i);
    Square<R> lower, upper;
    for (int j = 0; j <= i; j += kSide) {
      const int columns = std::min(kSide, n - j);
      if (j < i && A.column == 1)
        Square<R>::fetch(from + (j + kSide) * A.row + i, A.row, std::min(kSide, n - j - kSide),
                         rows);
      Square<R>::fetch(to + i * S.row + j, S.row, rows, columns);
      Square<R>::fetch(to + j * S.row + i, S.row, columns, rows);
      lower.load(from + i * A.row + j * A.column, A.row, A.column, rows, columns);
      upper.load(from + j * A.row + i * A.column, A.row, A.column, columns, rows);
      reconcile(lower, upper, i - j, Read(job.option), found[task]);
      lower.store(to + i * S.row + j, S.row, rows, columns);
      upper.store(to + j * S.row + i, S.row, columns, rows);
    }
  }
  for (std::int64_t matrix = 0; matrix < count; ++matrix) {
    R size = 0, skew = 0;
    for (int band = 0; band < bands; ++band)
      for (int lane = 0; lane < Pack<R>::kWidth; ++lane) {
        size = std::max(size, found[matrix * bands + band].size.v[lane]);
        skew = std::max(skew, found[matrix * bands + band].skew.v[lane]);
      }
    at(sizes, matrix)[0] = size, at(sizes, matrix)[1] = skew;
  }
}

}  // namespace

void symmetrize_batch(const Job& job, int threads) {
  job.is_double ? symmetrize<double>(job, threads) : symmetrize<float>(job, threads);
}

}  // namespace utp
