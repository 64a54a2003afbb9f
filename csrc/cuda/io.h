// Moving matrices between the tensors and the workspace. Neighbouring threads touch neighbouring
// entries of a tensor, so their accesses coalesce.
//
// Results are dense. A stored value has zero added, which clears the sign of a zero: the one thing
// that the shape of a tile can change.
#pragma once

#include "teams.h"

namespace utp::UTP_TARGET {

template <class T>
UTP_DEVICE T* item_of(const Operand& x, int d, std::int64_t item) {
  return static_cast<T*>(x.data) + d * x.coefficient + item * x.item;
}

// A warp of one-thread teams moves its 32 matrices together, each thread reaching into the others'
// workspaces. So all 32 must come here: those past the end of the batch repeat its last item.
// Every operand is N×N or one row of N, and lies unpadded in shared memory.
template <class T, int N>
struct WarpIo {
  const Job& job;
  std::int64_t first;  // the warp's first item
  int spacing;         // from one thread's workspace to the next

  UTP_DEVICE void load(int operand, int d, int m, int, View<T> to) const {
    const Operand& x = job.operands[operand];
    const T* from = item_of<T>(x, d, first);
    if (m == 1)
      gather<1>(from, x.item, x.row, x.column, locate(to.data));
    else
      gather<N>(from, x.item, x.row, x.column, locate(to.data));
  }

  UTP_DEVICE void store(int operand, int d, int m, int, View<T> from) const {
    T* to = item_of<T>(job.operands[operand], d, first);
    if (m == 1)
      deliver<1>(to, locate(from.data));
    else
      deliver<N>(to, locate(from.data));
  }

  UTP_DEVICE void store_info(T status) const {
    if (int(threadIdx.y) < items()) job.info[first + threadIdx.y] = std::int32_t(status);
  }

  UTP_DEVICE void store_determined(int, const T* counts) const {
    deliver<1>(job.determined + first * N, locate(counts));
  }

 private:
  // The warp's matrices, by offset: a pointer would hide from a called function that it is shared.
  struct Matrices {
    int start, spacing, items;

    UTP_DEVICE T& entry(int item, int at) const { return shared()[start + item * spacing + at]; }
  };

  UTP_DEVICE static T* shared() { return reinterpret_cast<T*>(dynamic_shared_memory()); }

  UTP_DEVICE int items() const {
    return job.batch - first < cuda::kWarp ? int(job.batch - first) : cuda::kWarp;
  }

  UTP_DEVICE Matrices locate(const T* own) const {
    return {int(own - shared()) - int(threadIdx.y) * spacing, spacing, items()};
  }

  // Calls f(round, item, index within the item) for this thread's share of the entries.
  template <int Size, class F>
  UTP_DEVICE static void each_entry(F f) {
    UTP_UNROLL for (int round = 0; round < Size; ++round) {
      const unsigned at = round * cuda::kWarp + threadIdx.y;
      f(round, int(at / Size), int(at % Size));
    }
  }

  template <int Rows>
  UTP_CALLED static void gather(const T* from, std::int64_t next, std::int64_t row,
                                std::int64_t column, Matrices to) {
    T entries[Rows * N];
    each_entry<Rows * N>([&](int round, int item, int at) {
      const int source = item < to.items ? item : to.items - 1;
      entries[round] = from[source * next + at / N * row + at % N * column];
    });
    __syncwarp();
    each_entry<Rows * N>([&](int round, int item, int at) { to.entry(item, at) = entries[round]; });
    __syncwarp();
  }

  template <int Rows, class Number>
  UTP_CALLED static void deliver(Number* to, Matrices from) {
    T entries[Rows * N];
    __syncwarp();
    each_entry<Rows * N>(
        [&](int round, int item, int at) { entries[round] = from.entry(item, at); });
    __syncwarp();
    each_entry<Rows * N>([&](int round, int item, int at) {
      if (item < from.items) to[item * Rows * N + at] = Number(entries[round] + T(0));
    });
  }
};

// A team moves its own matrix.
template <class T>
struct GroupIo {
  const Job& job;
  std::int64_t item;

  UTP_DEVICE void load(int operand, int d, int m, int n, View<T> to) const {
    const Operand& x = job.operands[operand];
    const bool by_column = x.row == 1 && x.column > 1;
    gather(item_of<T>(x, d, item), by_column ? x.column : x.row, by_column ? x.row : x.column,
           by_column ? m : n, m * n, by_column ? to.transposed() : to);
  }

  UTP_DEVICE void store(int operand, int d, int m, int n, View<T> from) const {
    T* to = item_of<T>(job.operands[operand], d, item);
    GroupTeam<T>().each(m, n, [&](int i, int j) { to[i * n + j] = from(i, j) + T(0); });
  }

  UTP_DEVICE void store_info(T status) const {
    GroupTeam<T>().each(1, [&](int) { job.info[item] = std::int32_t(status); });
  }

  UTP_DEVICE void store_determined(int n, const T* counts) const {
    GroupTeam<T>().each(n, [&](int j) { job.determined[item * n + j] = std::int32_t(counts[j]); });
  }

 private:
  UTP_CALLED static void gather(const T* from, std::int64_t slow, std::int64_t fast, unsigned width,
                                unsigned size, View<T> into) {
    // Several loads are in flight before the first is needed.
    constexpr int kAhead = 4;
    UTP_NO_UNROLL for (unsigned start = threadIdx.x; start < size; start += kAhead * blockDim.x) {
      T entries[kAhead] = {};
      UTP_UNROLL for (int k = 0; k < kAhead; ++k) {
        const unsigned at = start + k * blockDim.x;
        if (at < size) entries[k] = from[at / width * slow + at % width * fast];
      }
      UTP_UNROLL for (int k = 0; k < kAhead; ++k) {
        const unsigned at = start + k * blockDim.x;
        if (at < size) into(at / width, at % width) = entries[k];
      }
    }
    GroupTeam<T>().sync();
  }
};

}  // namespace utp::UTP_TARGET
