// The exponential of any square series, or a derivative of it, by scaling and squaring.
//
// exp(X) is the Taylor polynomial of X / 2ˢ, squared s times. The polynomial's relative error in a
// term of degree d is what it is for a matrix of norm ‖X_0‖ + d, so the later terms do not affect
// s. While a diagonal entry is near 1, the 1 is kept apart from it. Slow modes beside fast ones
// then keep their digits. Items that overflow, or whose norm may leave no digit, go to a second
// pass.
#pragma once

#include "../base/thresholds.h"
#include "multiseries.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct Exponential {
  using T = Part<S>;
  enum { kA, kE, kF };
  // The polynomial of degree kWidth² is exact to rounding up to the norm kRadius.
  static constexpr int kWidth = sizeof(Real<T>) == 4 ? 3 : 4;
  static constexpr double kRadius = 0.75;

  Multiseries series;
  View<S> powers, pair;  // X, X², ..., and the two places that the iterate moves between
  T *ones, *scratch;

  UTP_FN Exponential(Shape shape, Workspace<Team, S>& space)
      : series(shape),
        powers(space.fast.series(kWidth * series.terms(), shape.N, shape.N)),
        pair(space.fast.series(2 * series.terms(), shape.N, shape.N)),
        ones(space.fast.real_vector(shape.N)),
        scratch(space.fast.real_vector(shape.N)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job&) const {
    const int n = series.n, D = series.D, terms = series.terms();
    const T one = all<T>(1);
    for (int bits = 0; bits < series.sets(); ++bits)
      for (int d = 0; d < D; ++d) series.load(team, io, bits, d, powers[bits * D + d]);
    const T norm = norm_bound(team, n, powers, scratch);
    Mask<T> hard = !(norm * all<T>(Thresholds<T>::kWorstExponential) <= one);
    const T reach = select(hard, one, (norm + all<T>(series.order())) * all<T>(2 / kRadius));
    T step = inverse_power(floor_power(larger(reach, one)));
    each_entry(team,
               [&](int term, int i, int j) { powers[term](i, j) = powers[term](i, j) * step; });

    View<S> Y = pair, Z = pair[terms];
    const auto advance = [&] {
      const View<S> old = Y;
      Y = Z, Z = old;
    };
    for (int k = 1; k < kWidth; ++k) {
      const View<S> next = powers[k * terms];
      each_entry(team, [&](int term, int i, int j) { next[term](i, j) = all<S>(0); });
      add_product(team, next, powers[(k - 1) * terms], powers);
    }
    // After Paterson and Stockmeyer: Horner's rule in the highest power.
    double factorial = 1;
    for (int k = 2; k <= kWidth * kWidth; ++k) factorial *= k;
    for (int block = kWidth - 1; block >= 0; --block, advance()) {
      T c[kWidth];
      for (int k = kWidth - 1; k >= 0; --k)
        c[k] = all<T>(1 / factorial), factorial /= block * kWidth + k + 1;
      each_entry(team, [&](int term, int i, int j) {
        S sum = all<S>(0);
        for (int k = kWidth - 1; k >= 0; --k) sum = madd(powers[k * terms + term](i, j), c[k], sum);
        Z[term](i, j) = sum;
      });
      if (block < kWidth - 1) add_product(team, Z, Y, powers[(kWidth - 1) * terms]);
    }

    team.each(n, [&](int i) { ones[i] = one; });
    for (; any(step < one); step = step + step, advance()) square(team, Y, Z, step < one);
    team.each(n, [&](int i) { Y(i, i) = Y(i, i) + S(ones[i]); });
    hard = not_finite(team, D, n, n, Y[terms - D], scratch) || hard;
    for (int d = 0; d < D; ++d) io.store(kF, d, n, n, Y[terms - D + d]);
    io.store_info(flag<T>(hard, kHard));
  }

 private:
  template <class F>
  UTP_FN void each_entry(const Team& team, F f) const {
    for (int term = 0; term < series.terms(); ++term)
      team.each(series.n, series.n, [&](int i, int j) { f(term, i, j); });
  }

  UTP_FN void add_product(const Team& team, View<S> Z, View<S> X, View<S> Y) const {
    for (int bits = 0; bits < series.sets(); ++bits)
      for (int d = 0; d < series.D; ++d)
        series.add_term<kFull, true>(team, Z[bits * series.D + d], X, Y, bits, d);
  }

  // Z + diag(ones) becomes the square of Y + diag(ones) in these lanes, and equal to it in others.
  UTP_FN void square(const Team& team, View<S> Y, View<S> Z, Mask<T> lanes) const {
    each_entry(
        team, [&](int term, int i, int j) { Z[term](i, j) = Y[term](i, j) * (ones[i] + ones[j]); });
    add_product(team, Z, Y, Y);
    if (any(!lanes))
      each_entry(team, [&](int term, int i, int j) {
        Z[term](i, j) = select(lanes, Z[term](i, j), Y[term](i, j));
      });
    team.each(series.n, [&](int i) {
      const T merged = select(lanes && real_part(Z(i, i)) < all<T>(-0.5), ones[i], all<T>(0));
      Z(i, i) = Z(i, i) + S(merged), ones[i] = ones[i] - merged;
    });
  }
};

}  // namespace utp::UTP_TARGET
