// A fractional power, or the logarithm, of the Hermitian part of a series, or a derivative of it.
//
// The work is done in the eigenbasis of A[0] = V diag(w) Vᴴ. With Use::kFactors, w and V are found
// and stored, and otherwise they are given. The job's rtol is the power, below 9 in size, or 0 for
// the logarithm. Items that are not safely positive definite, or near the ends of the range, go to
// a second pass.
#pragma once

#include "../eigh/symmetric.h"
#include "fractional.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct HermitianFunction {
  using T = Part<S>;
  enum { kA, kE, kW, kV, kF };
  static constexpr Real<T> kEps = Format<T>::kEps, kTiny = Format<T>::kTiny;

  int D, n;
  Fractional<Team, S> fractional;
  View<S> V, rows;
  View<T> w;
  T *logs, *values;

  UTP_FN HermitianFunction(Shape shape, Workspace<Team, S>& space)
      : D(shape.D),
        n(shape.N),
        fractional(shape, space),
        V(space.fast.matrix(n, n)),
        rows(space.fast.matrix(scratch_rows(n), n)),
        w(space.fast.real_matrix(1, n)),
        logs(space.fast.real_vector(n)),
        values(space.fast.real_vector(n)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    const Multiseries series = fractional.series;
    // The places of the two bases are free.
    const View<S> C = fractional.C, Z = fractional.X, adjoint = fractional.R;
    const bool factors = Use(job.option) == Use::kFactors;
    const double p = job.rtol;
    HermitianReader<T> reader = {factors ? Read::kCheckedSymmetricPart : Read::kSymmetricPart};
    Mask<T> hard = nowhere<T>();
    if (factors) {
      io.load(kA, 0, n, n, V);
      const T size = reader.take(team, n, V, parts(rows));
      hard = decompose(team, n, V, size, w.data, true, C, Z, rows);
      hard = hard || w(0, 0) <= w(0, n - 1) * T(Thresholds<T>::rank_rtol(n));
      io.store(kW, 0, 1, n, w);
      io.store(kV, 0, n, n, V);
    } else {
      io.load(kW, 0, 1, n, w);
      io.load(kV, 0, n, n, V);
    }
    const T spread = binary_order(w(0, n - 1)) - binary_order(w(0, 0));
    hard = hard || !(w(0, 0) > T(2 * kTiny) && w(0, n - 1) < T(0.5 / kTiny)) || steep(p, spread);
    team.sync();
    team.each(n, [&](int i) { w(0, i) = select(hard, all<T>(1), w(0, i)); });

    const T scale = scale_of(root(w(0, 0)) * root(w(0, n - 1))), order = binary_order(scale);
    team.each(n, [&](int i) { evaluate(i, p, order); });
    Scaled<T> factor;
    View<S> F = Z;
    if (series.terms() > 1) {
      if (p != 0) factor = power(order, all<T>(0), p);
      for (int bits = 0; bits < series.sets(); ++bits) {
        const T unit = load(team, io, reader, bits, scale);
        factor.exponent = factor.exponent + binary_order(unit) - order;
      }
      F = fractional.apply(team, p, w.data, scale, logs, factor.exponent)[series.terms() - D];
    }

    transpose(team, n, V, adjoint);
    const T first = factor.mantissa * factor.first_factor(), second = factor.second_factor();
    for (int d = 0; d < D; ++d) {
      const bool base = d == 0 && series.directions == 0;
      if (base)
        team.each(n, n, [&](int i, int j) { C(i, j) = V(i, j) * values[j]; });
      else
        assign(team, C, {n, n, n, V, F[d]});
      assign(team, Z, {n, n, n, C, adjoint, kUpperResult});
      each_upper(team, n, [&](int i, int j) {
        set_both(Z, i, j, base ? Z(i, j) : Z(i, j) * first * second);
      });
      const T size = largest(team, 1, n, n, Z, parts(rows).data);
      hard = hard || !is_finite(size);
      // A term that has underflowed may be one that the factor would have brought back.
      if (!base)
        hard = hard ||
               (factor.exponent > all<T>(16) && size < first * T(kTiny / kEps / kEps) * second);
      io.store(kF, d, n, n, Z);
    }
    io.store_info(reader.status(all<T>(0)) + flag<T>(hard || reader.bad(), kHard));
  }

 private:
  // Where the terms of a high power cancel, given the base 2 logarithm of the condition number.
  UTP_FN Mask<T> steep(double p, T spread) const {
    const double order = fractional.series.order(), reach = p < order ? p : order;
    return spread * all<T>(reach > 2 ? reach - 2 : 0) > all<T>(reach > 2 ? reach + 4 : 1);
  }

  UTP_FN void evaluate(int i, double p, T order) const {
    if (p == 0.5 || p == -0.5) {
      values[i] = p > 0 ? root(w(0, i)) : reciprocal(root(w(0, i)));
      return;
    }
    const Logarithm<T> own(w(0, i));
    logs[i] = own.over(order);
    values[i] = p == 0 ? own.over(all<T>(0)) : power(own.order, own.rest, p).value();
  }

  // Brings the terms with the variables `bits` into the eigenbasis. Those of A are divided by
  // `scale`, and those of a direction by their own size. Returns that divisor.
  template <class Io>
  UTP_FN T load(const Team& team, const Io& io, HermitianReader<T>& reader, int bits,
                T scale) const {
    const View<S> X = fractional.X[bits * D], C = fractional.C;
    const bool given = (bits & (bits - 1)) == 0;
    T size = all<T>(0);
    for (int d = bits == 0; d < D; ++d) {
      fractional.series.load(team, io, bits, d, X[d]);
      if (given) size = larger(reader.take(team, n, X[d], parts(rows)), size);
    }
    if (!given) return scale;
    if (bits > 0) scale = scale_of(size);
    for (int d = bits == 0; d < D; ++d) {
      assign(team, C, {n, n, n, X[d], V});
      assign(team, X[d], {n, n, n, V.transposed(), C, kAdjoint | kUpperResult});
      each_upper(team, n,
                 [&](int i, int j) { set_both(X[d], i, j, X[d](i, j) * inverse_power(scale)); });
    }
    return scale;
  }
};

}  // namespace utp::UTP_TARGET
