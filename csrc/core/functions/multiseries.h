// Matrix series in t and in k further variables whose squares vanish.
//
// The coefficient of e_1 ⋯ e_k in f(A + e_1 E_1 + ... + e_k E_k) is the k-th Fréchet derivative of
// f, so one kernel gives a function, its pullback and all later derivatives. Term `bits` D + d
// carries t^d and the variables in `bits`, and term 0 is the base. The job's K is k + 1, and
// coefficient i D + d of its operand E is coefficient d of E_i.
#pragma once

#include "../base/entrywise.h"

namespace utp::UTP_TARGET {

struct Multiseries {
  int D, n, directions;

  UTP_FN explicit Multiseries(Shape shape) : D(shape.D), n(shape.N), directions(shape.K - 1) {}

  UTP_FN int sets() const { return 1 << directions; }
  UTP_FN int terms() const { return sets() * D; }
  UTP_FN int order() const { return D - 1 + directions; }

  // Loads a term from the operands 0 and 1, which are A and E.
  template <class Team, class Io, class S>
  UTP_FN void load(const Team& team, const Io& io, int bits, int d, View<S> to) const {
    if (bits & (bits - 1)) return fill(team, n, n, to, all<S>(0));
    for (int rest = bits; rest > 1; rest /= 2) d += D;
    bits == 0 ? io.load(0, d, n, n, to) : io.load(1, d, n, n, to);
  }

  // Adds a term of X Y to C, with or without the two products that involve a base.
  template <unsigned kStructure, bool kBases, class Team, class S>
  UTP_FN void add_term(const Team& team, View<S> C, View<S> X, View<S> Y, int bits, int d) const {
    for (int left = bits;; left = (left - 1) & bits) {
      const int first = !kBases && left == 0, last = d - (!kBases && left == bits);
      const View<S> A = X[left * D + first], B = Y[(bits - left) * D + d - first];
      if (first <= last) add(team, C, C, {n, n, n, A, B, kStructure, last - first + 1});
      if (left == 0) return;
    }
  }
};

}  // namespace utp::UTP_TARGET
