// Moving matrices between the tensors and the workspace. Neighbouring threads touch neighbouring
// entries of a tensor, so their accesses coalesce.
//
// A stored value has zero added, which clears the sign of a zero: the one thing that the shape of a
// tile can change. A load returns the `taint` of the entries that this thread has answered for.
#pragma once

#include "team.h"

namespace utp::UTP_TARGET {

template <class T>
UTP_INLINE T* in_global(void* pointer) {
  __builtin_assume(__isGlobal(pointer));
  return static_cast<T*>(pointer);
}

template <class T>
UTP_INLINE T* item_of(const Operand& x, int d, std::int64_t item) {
  return in_global<T>(x.data) + d * x.coefficient + item * x.item;
}

// A warp of one-thread teams. Where its 32 matrices lie side by side, it moves them together
// through shared memory. So all 32 must come here: those past the end of the batch repeat its last
// item.
template <class T>
struct WarpIo {
  const Job& job;
  std::int64_t first;  // the warp's first item

  UTP_INLINE T load(int operand, int d, int m, int n, View<T> to) const {
    const Operand& x = job.operands[operand];
    if (together(x, m, n)) {
      const T* from = item_of<T>(x, d, first) + lane();
      const int size = m * n;
      T entries[kLargestMoved];
      UTP_UNROLL for (int round = 0; round < size; ++round) entries[round] = from[round * kWarp];
      UTP_UNROLL for (int round = 0; round < size; ++round) passing(round, size) = entries[round];
      __syncwarp();
      each(m, n, [&](int i, int j) { to(i, j) = own(i * n + j, size); });
      __syncwarp();
    } else {
      const T* from = item_of<T>(x, d, exists() ? first + lane() : job.batch - 1);
      each(m, n, [&](int i, int j) { to(i, j) = from[i * x.row + j * x.column]; });
    }
    T sum = 0;
    each(m, n, [&](int i, int j) { sum = taint(sum, to(i, j)); });
    return sum;
  }

  UTP_INLINE void store(int operand, int d, int m, int n, View<T> from) const {
    const Operand& x = job.operands[operand];
    if (together(x, m, n)) {
      T* to = item_of<T>(x, d, first) + lane();
      const int size = m * n;
      T entries[kLargestMoved];
      each(m, n, [&](int i, int j) { own(i * n + j, size) = from(i, j) + T(0); });
      __syncwarp();
      UTP_UNROLL for (int round = 0; round < size; ++round) entries[round] = passing(round, size);
      __syncwarp();
      UTP_UNROLL for (int round = 0; round < size; ++round) to[round * kWarp] = entries[round];
    } else if (exists()) {
      T* to = item_of<T>(x, d, first + lane());
      each(m, n, [&](int i, int j) { to[i * n + j] = from(i, j) + T(0); });
    }
  }

  // The item, or −1 past the batch, once this thread may write over what others have stored of it.
  UTP_INLINE std::int64_t stored_item() const {
    __syncwarp();
    return exists() ? first + lane() : -1;
  }

  UTP_INLINE void store_info(T status) const {
    if (exists()) in_global<std::int32_t>(job.info)[first + lane()] = std::int32_t(status);
  }

  UTP_INLINE void store_determined(int n, const T* counts) const {
    if (!exists()) return;
    std::int32_t* to = in_global<std::int32_t>(job.determined) + (first + lane()) * n;
    UTP_UNROLL for (int j = 0; j < n; ++j) to[j] = std::int32_t(counts[j]);
  }

 private:
  UTP_INLINE static unsigned lane() { return threadIdx.y % kWarp; }
  UTP_INLINE bool exists() const { return first + lane() < job.batch; }

  UTP_INLINE bool together(const Operand& x, int m, int n) const {
    return m * n > 1 && (m * n | 1) <= kVariant.tile && first + kWarp <= job.batch &&
           x.item == m * n && (m == 1 || x.row == n) && (n == 1 || x.column == 1);
  }

  template <class F>
  UTP_INLINE static void each(int m, int n, F f) {
    UTP_UNROLL for (int i = 0; i < m; ++i) { UTP_UNROLL for (int j = 0; j < n; ++j) f(i, j); }
  }

  // The warp's matrices lie an odd number of entries apart, and so on different banks.
  UTP_INLINE static T* tile() {
    return reinterpret_cast<T*>(shared_memory()) + threadIdx.y / kWarp * kWarp * kVariant.tile;
  }
  UTP_INLINE static T& own(int at, int size) { return tile()[lane() * (size | 1) + at]; }

  // Entry 32 × round + lane of the 32 matrices.
  UTP_INLINE static T& passing(int round, int size) {
    const int start = round * kWarp;
    const int gaps = size % 2 ? 0 : start / size + (start % size + lane()) / size;
    return tile()[start + lane() + gaps];
  }
};

// A team moves its own matrix.
template <class T>
struct GroupIo {
  const Job& job;
  std::int64_t item;

  UTP_INLINE T load(int operand, int d, int m, int n, View<T> to) const {
    const Operand& x = job.operands[operand];
    const T* from = item_of<T>(x, d, item);
    // A small matrix is in the cache after the first of its loads, in whatever order they come.
    if (kVariant.unrolled == kNothing && x.row == 1 && x.column > 1)
      return gather(from, x.column, x.row, n, m, to.transposed());
    return gather(from, x.row, x.column, m, n, to);
  }

  UTP_INLINE void store(int operand, int d, int m, int n, View<T> from) const {
    // The compiler loses track of this where a kernel chooses between two views.
    if UTP_FIXED (kVariant.place == kShared) __builtin_assume(__isShared(from.data));
    T* to = item_of<T>(job.operands[operand], d, item);
    GpuTeam<T>().each(m, n, [&](int i, int j) { to[i * n + j] = from(i, j) + T(0); });
  }

  UTP_INLINE std::int64_t stored_item() const { return item; }

  UTP_INLINE void store_info(T status) const {
    std::int32_t* to = in_global<std::int32_t>(job.info) + item;
    GpuTeam<T>().each(1, [&](int) { *to = std::int32_t(status); });
  }

  UTP_INLINE void store_determined(int n, const T* counts) const {
    std::int32_t* to = in_global<std::int32_t>(job.determined) + item * n;
    GpuTeam<T>().each(n, [&](int j) { to[j] = std::int32_t(counts[j]); });
  }

 private:
  // Several loads are in flight before the first is needed.
  UTP_RARE static T gather(const T* from, std::int64_t row, std::int64_t column, int m, int n,
                           View<T> to) {
    constexpr int kAhead = 16;
    T sum = 0;
    const Seats seats(least(lanes(), power_from(n)));
    UTP_OVER_ENTRIES for (int left = 0; left < n; left += seats.columns) {
      const int j = left + seats.j;
      if (j >= n) continue;
      const T* next = from + seats.i * row + j * column;
      UTP_OVER_ENTRIES for (int top = 0; top < m; top += kAhead * seats.rows) {
        T entries[kAhead] = {};
        UTP_UNROLL for (int k = 0; k < kAhead; ++k, next += seats.rows * row) {
          if (top + k * seats.rows + seats.i < m) entries[k] = *next;
        }
        UTP_UNROLL for (int k = 0; k < kAhead; ++k) {
          if (const int i = top + k * seats.rows + seats.i; i < m)
            to(i, j) = entries[k], sum = taint(sum, entries[k]);
        }
      }
    }
    GpuTeam<T>().sync();
    return sum;
  }
};

// What a final launch remembers of an item's loads and stores.
template <class T>
struct Moved {
  static constexpr int kOperands = sizeof(Job::operands) / sizeof(Operand);

  T taint = 0;
  int coefficients[kOperands] = {}, entries[kOperands] = {};
};

// Hands each call to the one of these that the variant has, and does what a final launch adds.
template <class T>
struct GpuIo {
  const Job& job;
  std::int64_t first;
  Moved<T>& moved;

// A lambda would be inlined too late for the job's constants to reach the loops.
#define UTP_OWN(call) \
  (kVariant.place == kRegisters ? WarpIo<T>{job, first}.call : GroupIo<T>{job, first}.call)

  UTP_INLINE void load(int operand, int d, int m, int n, View<T> to) const {
    const T taint = UTP_OWN(load(operand, d, m, n, to));
    if (kVariant.is_final) moved.taint += taint;
  }

  UTP_INLINE void store(int operand, int d, int m, int n, View<T> from) const {
    UTP_OWN(store(operand, d, m, n, from));
    if (kVariant.is_final) moved.coefficients[operand] = d + 1, moved.entries[operand] = m * n;
  }

  // This comes after the stores.
  UTP_INLINE void store_info(T status) const {
    if UTP_FIXED (kVariant.is_final) {
      const bool finite = !GpuTeam<T>().anyone(moved.taint != 0);
      const std::int64_t item = UTP_OWN(stored_item());
      status = finite ? int(status) & ~kUnsymmetric : kNotFinite;
      if ((int(status) & ~kTied) != 0 && item >= 0) spoil(item);
    }
    UTP_OWN(store_info(status));
  }

  UTP_INLINE void store_determined(int n, const T* counts) const {
    UTP_OWN(store_determined(n, counts));
  }
#undef UTP_OWN

 private:
  template <int k = 0>
  UTP_INLINE void spoil(std::int64_t item) const {
    UTP_NO_UNROLL for (int d = 0; d < moved.coefficients[k]; ++d) {
      T* const to = item_of<T>(job.operands[k], d, item);
      UTP_NO_UNROLL for (int at = member(); at < moved.entries[k]; at += lanes()) to[at] = NAN;
    }
    if constexpr (k + 1 < Moved<T>::kOperands) spoil<k + 1>(item);
  }
};

}  // namespace utp::UTP_TARGET
