// Matrices in the workspace, which the caller owns.
#pragma once

#include <cstddef>
#include <cstdint>

#include "complex.h"

namespace utp::UTP_TARGET {

// Offsets within one item's workspace fit an int; the caller refuses anything larger. That saves a
// GPU registers, while a CPU would spend instructions on widening them.
#ifdef __CUDACC__
using Offset = int;
#else
using Offset = std::ptrdiff_t;
#endif

// A matrix, and also the series that starts with it: X[d] is the matrix d coefficients further on.
template <class T>
struct View {
  T* data;
  Offset row_stride, column_stride, step;

  UTP_FN T& operator()(int i, int j) const { return data[i * row_stride + j * column_stride]; }
  UTP_FN T* row(int i) const { return data + i * row_stride; }
  UTP_FN View operator[](int d) const { return {data + d * step, row_stride, column_stride, step}; }
  UTP_FN View block(int i, int j) const {
    return {&(*this)(i, j), row_stride, column_stride, step};
  }
  UTP_FN View transposed() const { return {data, column_stride, row_stride, step}; }
};

// The real matrix with each entry's parts side by side. X has unit column stride.
template <class S>
UTP_FN View<Part<S>> parts(View<S> X) {
  constexpr int kParts = 1 + kIsComplex<S>;
  return {reinterpret_cast<Part<S>*>(X.data), kParts * X.row_stride, 1, kParts * X.step};
}

// The inverse of `parts`.
template <class S>
UTP_FN View<S> paired(View<Part<S>> X) {
  constexpr int kParts = 1 + kIsComplex<S>;
  return {reinterpret_cast<S*>(X.data), X.row_stride / kParts, X.column_stride, X.step / kParts};
}

// Hands out workspace. With a null base it only measures.
template <class Team, class T>
struct Arena {
  T* base = nullptr;
  std::int64_t used = 0;

  UTP_FN View<T> series(int D, int rows, int columns) {
    const int stride = Team::stride(columns);
    const std::int64_t step = std::int64_t(rows) * stride;
    T* data = base ? base + used : nullptr;
    used += D * step;
    return {data, stride, 1, Offset(step)};
  }
  UTP_FN View<T> matrix(int rows, int columns) { return series(1, rows, columns); }
  UTP_FN T* vector(int n) { return series(1, 1, n).data; }

  // Real numbers, whatever T is.
  UTP_FN View<Part<T>> real_series(int D, int rows, int columns) {
    return parts(series(D, rows, kIsComplex<T> ? (columns + 1) / 2 : columns));
  }
  UTP_FN View<Part<T>> real_matrix(int rows, int columns) { return real_series(1, rows, columns); }
  UTP_FN Part<T>* real_vector(int n) { return real_series(1, 1, n).data; }
};

// Repeated eigenvalues take their workspace from `rare`, which may lie in slower memory.
template <class Team, class T>
struct Workspace {
  Arena<Team, T> fast, rare;
};

}  // namespace utp::UTP_TARGET
