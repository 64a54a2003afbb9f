// The sizes of tiny.h for kernels of many steps. Their products and moves are calls, which all of
// them share: inlined, those would take most of the build and save little.
#pragma once

#include "tiny.h"
#include "tiny_io.h"

namespace utp::UTP_TARGET {

constexpr int kLargestSmall = 4;

template <class R, int N>
struct SmallTeam : TinyTeam<R, N> {
  using P = Pack<R>;

  __attribute__((always_inline)) void multiply(const Product<P>& p) const {
    // Only a linear system has a right factor that is not N×N.
    if (p.columns != N) return this->each(N, p.columns, [&](int i, int j) { p.entry(i, j); });
    const bool transposed = p.A.row_stride == 1;
    if (p.structure & kUpperResult)
      transposed ? choose<kUpperResult, true>(p) : choose<kUpperResult, false>(p);
    else
      transposed ? choose<kFull, true>(p) : choose<kFull, false>(p);
  }

 private:
  template <unsigned kStructure, bool kTransposed>
  __attribute__((always_inline)) void choose(const Product<P>& p) const {
    P* const start = p.has_start ? p.start.data : nullptr;
    (p.subtract ? run<kStructure, kTransposed, true>
                : run<kStructure, kTransposed, false>)(p.C.data, start, p.A.data, p.B.data, p.terms,
                                                       this->ahead);
  }

  template <unsigned kStructure, bool kTransposed, bool kSubtract>
  __attribute__((noinline, flatten)) static void run(P* C, P* start, P* A, P* B, int terms,
                                                     Lookahead& ahead) {
    const auto view = [](P* data) { return View<P>{data, N, 1, N * N}; };
    Product<P> p(N, N, N, kTransposed ? view(A).transposed() : view(A), view(B), kStructure, terms);
    TinyTeam<R, N>{{}, ahead}.multiply(p.into(view(C), view(start), start != nullptr, kSubtract));
  }
};

template <template <class, class> class Object, class R, int N>
Object<AcrossTeam<R>, Pack<R>> spare(const Object<SmallTeam<R, N>, Pack<R>>& object) {
  return bit_cast<Object<AcrossTeam<R>, Pack<R>>>(object);
}

// Rows are not padded, so a matrix moves as one run of numbers.
template <class R, int N, bool kComplex>
struct SmallIo : TinyIo<R, N> {
  using P = Pack<R>;
  static constexpr int kMatrix = (1 + kComplex) * N * N;

  void load(int operand, int d, int m, int n, View<P> to) const {
    const Operand& x = this->job.operands[operand];
    if (!this->is_dense(x, m, n) || (m * n != N && m * n != kMatrix))
      return load_any(operand, d, m, n, to.data);
    (m * n == N ? load_run<N> : load_run<kMatrix>)(*this, this->at(x, d), x.item, to.data);
  }

  void store(int operand, int d, int m, int n, View<P> from) const {
    R* const to = this->at(this->job.operands[operand], d);
    if (m * n == N || m * n == kMatrix)
      (m * n == N ? store_run<N> : store_run<kMatrix>)(*this, to, from.data);
    else if (m * n == 1 && this->full())
      (*from.data + P(R(0))).store(to);
    else
      this->template store_dense<0>(to, m, n, from.data, n);
  }

 private:
  __attribute__((noinline)) void load_any(int operand, int d, int m, int n, P* to) const {
    AcrossIo<R>::load(operand, d, m, n, {to, n, 1, 0});
  }

  template <int S>
  __attribute__((noinline, flatten)) static void load_run(const SmallIo& io, const R* from,
                                                          std::int64_t item, P* to) {
    io.template load_items<S>(from, item, to);
  }

  template <int S>
  __attribute__((noinline, flatten)) static void store_run(const SmallIo& io, R* to, P* from) {
    io.template store_items<S>(to, from);
  }
};

}  // namespace utp::UTP_TARGET
