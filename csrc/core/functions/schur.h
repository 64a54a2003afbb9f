// A = V T W with T upper triangular and W = V⁻¹, for the principal functions of a general matrix.
//
// V is unitary but for a diagonal factor, which balances A. The job's option is the `Given`
// precision. Items that may be singular to that precision, or have an eigenvalue on the negative
// real axis, go to a second pass.
#pragma once

#include "../base/exponents.h"
#include "../qr/triangular.h"
#include "triangulation.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct Schur {
  using T = Part<S>;
  enum { kA, kT, kV, kW };
  static constexpr Real<T> kEps = Format<T>::kEps;
  static constexpr int kMostSweeps = 64;

  int n;
  View<S> B, X, Q, Y, Z, rows;  // B is A, balanced and scaled, and B = Q X Qᴴ
  T *factors, *scratch;

  UTP_FN Schur(Shape shape, Workspace<Team, S>& space)
      : n(shape.N),
        B(space.rare.matrix(n, n)),
        X(space.fast.matrix(n, n)),
        Q(space.fast.matrix(n, n)),
        Y(space.fast.matrix(n, n)),
        Z(space.fast.matrix(n, n)),
        rows(space.fast.matrix(2, n)),
        factors(space.fast.real_vector(n)),
        scratch(space.fast.real_vector(n)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    io.load(kA, 0, n, n, Y);
    Mask<T> hard = not_finite(team, 1, n, n, Y, scratch);
    team.each(n, n, [&](int i, int j) { Y(i, j) = select(hard, all<S>(i == j), Y(i, j)); });
    balance(team, Y);
    const T scale = scale_of(largest(team, 1, n, n, Y, scratch));
    team.each(n, n, [&](int i, int j) { X(i, j) = B(i, j) = Y(i, j) * inverse_power(scale); });
    const T norm = norm_bound(team, n, X, scratch);

    // Near a multiple of the identity, only the rest is worth rounding.
    const S corner = B(0, 0);
    team.each(n, [&](int i) { X(i, i) = B(i, i) - corner; });
    const T rest = norm_bound(team, n, X, scratch);
    const S shift = select(rest + rest < magnitude(corner), corner, all<S>(0));
    team.each(n, [&](int i) { X(i, i) = B(i, i) - shift; });
    hard = Triangulation<Team, S>{n, X, Q, parts(Y), scratch}.run(team) || hard;
    team.each(n, [&](int i) { X(i, i) = X(i, i) + shift; });

    const Real<T> eps = Given(job.option) == Given::kSingle ? Format<float>::kEps : kEps;
    hard = meets_the_axis(team, norm, root(Real<T>(n)) * eps) || hard;
    team.each(n, n, [&](int i, int j) {
      X(i, j) = X(i, j) * scale, Y(i, j) = Q(i, j) * factors[i];
      Z(j, i) = conjugate(Q(i, j)) * inverse_power(factors[i]);
    });
    io.store(kT, 0, n, n, X);
    io.store(kV, 0, n, n, Y);
    io.store(kW, 0, n, n, Z);
    io.store_info(flag<T>(hard, kHard));
  }

 private:
  // Makes each row about as large as its column, by powers of two.
  UTP_FN void balance(const Team& team, View<S> A) const {
    const T zero = all<T>(0), rounder = all<T>(1.5 / kEps);
    team.each(n, [&](int i) { factors[i] = all<T>(1); });
    for (int sweeps = 0; sweeps < kMostSweeps; ++sweeps) {
      team.each(n, [&](int i) {
        T row = zero, column = zero;
        for (int j = 0; j < n; ++j)
          row = row + magnitude(A(i, j)), column = column + magnitude(A(j, i));
        // All rows move at once, so each goes half of the way, rounded towards zero.
        const T order = binary_order(row) - binary_order(column);
        const T step = madd(magnitude(order), all<T>(0.25), all<T>(-0.5)) + rounder - rounder;
        const Mask<T> moves = smaller(row, column) > zero && is_finite(row + column);
        scratch[i] = select(moves, select(order < zero, -step, step), zero);
      });
      if (!any(largest(team, n, scratch) > zero)) return;
      team.each(n, n, [&](int i, int j) { A(i, j) = A(i, j) * two_to(scratch[j] - scratch[i]); });
      team.each(n, [&](int i) { factors[i] = factors[i] * two_to(scratch[i]); });
    }
  }

  // Where relative errors of `noise` in the entries could make B singular, or four times as much
  // could give it a negative eigenvalue. Rounding scatters those of a Jordan block widely.
  UTP_FN Mask<T> meets_the_axis(const Team& team, T norm, Real<T> noise) const {
    Mask<T> found = nowhere<T>();
    for (int place = -1; place < n; ++place) {
      const S w = place < 0 ? all<S>(0) : X(place, place);
      const Mask<T> suspect = magnitude(w.im) <= -w.re;
      if (!any(suspect)) continue;
      const T error = all<T>(place < 0 ? noise : 4 * noise);
      const Mask<T> on_it = magnitude(w.im) < error * -w.re;
      found = (suspect && (may_have(team, w.re, norm, error) || on_it)) || found;
    }
    team.sync();
    return found;
  }

  // Where such errors could make z an eigenvalue, or those of X hide whether they could.
  UTP_FN Mask<T> may_have(const Team& team, T z, T norm, T noise) const {
    const T one = all<T>(1), root_n = all<T>(root(Real<T>(n)));
    team.each(n, n, [&](int i, int j) { Z(i, j) = i == j ? X(i, j) - S(z) : X(i, j); });
    invert_upper(team, n, n, Z, Y, rows);
    const T condition = norm_bound(team, n, Y, scratch) * norm * root_n;
    const Mask<T> hidden = !(condition * T(32 * kEps) < one), unclear = condition * noise >= one;
    if (!any(unclear && !hidden)) return hidden;
    assign(team, Z, {n, n, n, Q, Y, kUpperRight});
    team.each(n, [&](int i) {
      T sum = all<T>(0);
      for (int column = 0; column < n; ++column) {
        S inverse = all<S>(0);
        for (int k = 0; k < n; ++k) inverse = madd(Z(i, k), conjugate(Q(column, k)), inverse);
        sum = add_squared(sum, inverse * B(column, i));
      }
      scratch[i] = sum;
    });
    T sum = all<T>(0);
    for (int i = 0; i < n; ++i) sum = sum + scratch[i];
    team.sync();
    return hidden || (unclear && !(root(sum) * noise < one));
  }
};

}  // namespace utp::UTP_TARGET
