// Several registers used as one value. A strip of them has as many independent chains of
// arithmetic, which hides the latency of each.
#pragma once

#include <utility>

#include "pack.h"

#define UTP_UNROLL _Pragma("GCC unroll 16")
#define UTP_ROLLED _Pragma("GCC unroll 1")

namespace utp::UTP_TARGET {

// The parts are spelled out by expansion. With loops over them, GCC keeps a copy in memory.
template <class R, int... k>
struct BundleOf {
  using Real = R;
  using P = Pack<R>;
  using B = BundleOf;
  struct Less {
    Lanes<R> parts[sizeof...(k)];
  };
  struct Parts {};

  P parts[sizeof...(k)];

  explicit BundleOf(R x) : BundleOf(P(x)) {}
  explicit BundleOf(P x) : parts{((void)k, x)...} {}
  template <class... Packs>
  BundleOf(Parts, Packs... packs) : parts{packs...} {}

  static B load(const R* from) { return {Parts(), P::load(from + k * P::kWidth)...}; }
  void store(R* to) const { (parts[k].store(to + k * P::kWidth), ...); }

  friend B operator-(const B& a) { return {Parts(), -a.parts[k]...}; }
  friend B operator+(const B& a, const B& b) { return {Parts(), a.parts[k] + b.parts[k]...}; }
  friend B operator-(const B& a, const B& b) { return {Parts(), a.parts[k] - b.parts[k]...}; }
  friend B operator/(const B& a, const B& b) { return {Parts(), a.parts[k] / b.parts[k]...}; }
  friend B operator*(const B& a, const B& b) { return {Parts(), a.parts[k] * b.parts[k]...}; }
  friend Less operator<(const B& a, const B& b) { return {{a.parts[k] < b.parts[k]...}}; }
  friend B magnitude(const B& a) { return {Parts(), magnitude(a.parts[k])...}; }
  friend B larger(const B& a, const B& b) { return {Parts(), larger(a.parts[k], b.parts[k])...}; }
  friend B smaller(const B& a, const B& b) { return {Parts(), smaller(a.parts[k], b.parts[k])...}; }
  friend B madd(const B& a, const B& b, const B& c) {
    return {Parts(), madd(a.parts[k], b.parts[k], c.parts[k])...};
  }
  friend B select(const Less& m, const B& a, const B& b) {
    return {Parts(), select(m.parts[k], a.parts[k], b.parts[k])...};
  }
};

template <class R, int... k>
BundleOf<R, k...> bundle_of(std::integer_sequence<int, k...>);

template <class R, int K>
using Bundle = decltype(bundle_of<R>(std::make_integer_sequence<int, K>()));

}  // namespace utp::UTP_TARGET
