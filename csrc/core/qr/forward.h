// The reduced QR decomposition of an M×N series, M >= N, by sequential Hensel lifting.
//
// Coefficient d of Q R = A, times R0⁻¹, reads  Q_d + Q0 U = W,  where
//
//   W = (A_d − Σ Q_k R_(d−k)) R0⁻¹  (0 < k < d)    and    U = R_d R0⁻¹  is upper triangular.
//
// Putting Q_d = W − Q0 U into coefficient d of Qᴴ Q = I gives
//
//   U + Uᴴ = Q0ᴴ W + Wᴴ Q0 + Σ Q_kᴴ Q_(d−k).
//
// With W standing in for Q_d, the right side is one convolution. No M×M matrix is formed.
#pragma once

#include "../base/householder.h"
#include "triangular.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct Qr {
  using T = Part<S>;
  enum { kA, kQ, kR };

  int D, m, n;
  View<S> Q, R, F, U, inverse, rows;

  UTP_FN Qr(Shape shape, Workspace<Team, S>& space)
      : D(shape.D),
        m(shape.M),
        n(shape.N),
        Q(space.fast.series(D, m, n)),
        R(space.fast.series(D, n, n)),
        F(space.fast.matrix(shares() ? 0 : m, n)),
        U(space.fast.matrix(D > 1 && !kIsCramped<Team> ? n : 0, n)),
        inverse(space.fast.matrix(D > 1 ? n : 0, n)),
        rows(space.fast.matrix(2, n)) {
    if (shares()) F = R[D - 1];
    if (kIsCramped<Team>) U = F;
  }

  UTP_FN bool shares() const { return kIsCramped<Team> && D > 1 && m == n; }

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    T* const scratch = parts(rows).data;
    Mask<T> bad = nowhere<T>(), deficient = bad;
    for (int d = 0; d < D; ++d) {
      if (d == 1) deficient = invert_upper(team, m, n, R, inverse, rows);
      io.load(kA, d, m, n, F);
      bad = not_finite(team, 1, m, n, F, scratch) || bad;
      d == 0 ? factor(team, Signs(job.option)) : lift(team, d);
    }
    Mask<T> overflow = check_overflow(team, D, m, n, Q, scratch);
    overflow = check_overflow(team, D, n, n, R, scratch) || overflow;
    spoil(team, deficient, D - 1, m, n, Q[1]);
    spoil(team, deficient, D - 1, n, n, R[1]);
    spoil(team, bad, D, m, n, Q);
    spoil(team, bad, D, n, n, R);
    for (int d = 0; d < D; ++d) {
      io.store(kQ, d, m, n, Q[d]);
      io.store(kR, d, n, n, R[d]);
    }
    io.store_info(
        flag(bad, kNotFinite, flag(deficient, kRankDeficient, flag<T>(overflow, kNotFinite))));
  }

  // Factors F into Q[0] and R[0].
  UTP_FN void factor(const Team& team, Signs signs) const {
    const T zero = all<T>(0), one = all<T>(1);
    S* const tau = rows.data;
    fill(team, m, n, Q, S(zero));
    for (int k = 0; k < n; ++k) {
      Reflector<S> h = {S(zero), real_part(F(k, k))};
      if (k < most_reflectors<S>(m)) {
        h = make_reflector(team, m - k, F.block(k, k));
        team.strips(k + 1, n, [rows = m - k, v = F.block(k, k), h, X = F.block(k, 0)](auto strip) {
          reflect(strip, rows, v, conjugate(h.tau), X);
        });
      }
      const T sign = signs == Signs::kPositive ? select(h.beta < zero, -one, one) : one;
      team.each(n - k, [&](int j) {
        R(k, k + j) = sign * (j == 0 ? S(h.beta) : F(k, k + j));
        if (j == 0) tau[k] = h.tau, Q(k, k) = S(sign);
      });
    }
    clear_lower(team, n, R);
    accumulate_reflectors(team, m, n, n < m ? n : most_reflectors<S>(m), 0, F, tau, Q);
  }

  // F holds A_d on entry.
  UTP_FN void lift(const Team& team, int d) const {
    // Once Q[d] holds W, F is free unless it is R[d], and the last step is done with the inverse.
    View<S> U = this->U;
    if (kIsCramped<Team> && d == D - 1) U.data = inverse.data;
    if (d > 1) subtract(team, F, F, {m, n, n, Q[1], R[d - 1], kUpperRight, d - 1});
    assign(team, Q[d], {m, n, n, F, inverse, kUpperRight});
    assign(team, U, {n, m, n, Q.transposed(), Q[d], kAdjoint | kUpperResult, d + 1});
    clear_lower(team, n, U);
    team.each(n, [&](int i) { U(i, i) = S(real_part(U(i, i)) * all<T>(0.5)); });
    subtract(team, Q[d], Q[d], {m, n, n, Q, U, kUpperRight});
    assign(team, R[d], {n, n, n, U, R, kUpperLeft | kUpperRight | kUpperResult});
    clear_lower(team, n, R[d]);
  }
};

}  // namespace utp::UTP_TARGET
