// The reduced SVD of an M×N series, M >= N. The vectors may be left out. The option is a `Use`:
//
//   kSeries    leaves items whose values may be tied, or vanish, to a second pass.
//   kFactors   is for one coefficient, where ties do not matter.
//   kFullRank  is kFactors that leaves items whose last value may vanish.
//   kRotation  is kFactors with the sign of the determinant in the last value and its left vector.
//
// With C = A V0 and V = V0 Y, coefficient d of C Y = U S and Cᴴ U = Y S is the step of frame.h, for
//
//   F = Σ (C_k Y_(d−k) − U_(d−k) S_k),    G = Σ (C_kᴴ U_(d−k) − Y_(d−k) S_k)
//
// over 0 < k <= d without the terms in S_d. Unit columns fix the diagonals, and those give S_d.
// V has the signs of eigh, and with kSeries also its phases.
#pragma once

#include "../eigh/phases.h"
#include "../lu/factors.h"
#include "frame.h"
#include "jacobi.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct Svd {
  using T = Part<S>;
  enum { kA, kU, kS, kV };

  int D, m, n;
  View<S> C, U, Y, F, rows;  // Y[0] is V0
  View<T> s;
  Factors<Team, S> factors;
  Frame<Team, S> frame;

  UTP_FN Svd(Shape shape, Workspace<Team, S>& space)
      : D(shape.D),
        m(shape.M),
        n(shape.N),
        C(space.fast.series(D, m, n)),
        U(space.fast.series(D, m, n)),
        Y(space.fast.series(D, n, n)),
        F(space.fast.matrix(m, n)),
        rows(space.fast.matrix(scratch_rows(n), n)),
        s(space.fast.real_series(D, 1, n)),
        factors(n, space.fast),
        frame{m,
              n,
              U,
              s.data,
              factors.LU,
              space.fast.matrix(n, n),
              space.fast.real_matrix(D > 1 ? n : 0, n)} {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    const Use use = Use(job.option);
    io.load(kA, 0, m, n, C);
    Mask<T> hard = jacobi().decompose(team, C);
    if (use == Use::kSeries) hard = hard || may_be_tied(D, m, n, s.data, job.rtol, 1);
    if (use == Use::kFullRank)
      hard = hard || s(0, n - 1) <= s(0, 0) * T(Thresholds<T>::rank_rtol(m));
    if (pins(job)) pin_signs(team);
    if constexpr (!kIsComplex<S>)
      if (use == Use::kRotation) hard = orient(team) || hard;
    io.store_info(flag<T>(expand(team, io, job, hard), kHard));
  }

  UTP_INLINE static bool pins(const Job& job) {
    return job.operands[kV].data != nullptr && (!kIsComplex<S> || Use(job.option) == Use::kSeries);
  }

  UTP_INLINE Jacobi<Team, S> jacobi() const {
    return {m, n, U, Y, s.data, F, frame.f, frame.again, rows};
  }

  // Finds the later coefficients, and stores all. Returns `hard`, and where one is not finite.
  template <class Io>
  UTP_INLINE Mask<T> expand(const Team& team, const Io& io, const Job& job, Mask<T> hard) const {
    const bool wants_vectors = job.operands[kV].data != nullptr;
    T* const scratch = parts(rows).data;
    if (D > 1) frame.prepare(team);
    for (int d = 1; d < D; ++d) {
      io.load(kA, d, m, n, F);
      lift(team, d);
      if constexpr (kIsComplex<S>)
        if (pins(job)) keep_phases(team, d);
    }
    if (D > 1) {
      hard = not_finite(team, 1, m, n, U[D - 1], scratch) || hard;
      hard = not_finite(team, 1, n, n, Y[D - 1], scratch) || hard;
      hard = not_finite(team, 1, 1, n, s[D - 1], scratch) || hard;
    }
    for (int d = 0; d < D; ++d) {
      io.store(kS, d, 1, n, s[d]);
      if (!wants_vectors) continue;
      if (d > 0) assign(team, frame.f, {n, n, n, Y, Y[d]});
      io.store(kU, d, m, n, U[d]);
      io.store(kV, d, n, n, d > 0 ? frame.f : Y);
    }
    return hard;
  }

  UTP_FN void pin_signs(const Team& team) const {
    team.each(n, [&](int j) {
      const auto turn = [&](S sign) {
        for (int i = 0; i < m; ++i) U(i, j) = U(i, j) * sign;
        for (int i = 0; i < n; ++i) Y(i, j) = Y(i, j) * sign;
      };
      if constexpr (kIsComplex<S>) {
        const T row = leading_row(n, Y, j);
        const S entry = entry_in(row, n, Y, j);
        turn(conjugate(entry) * reciprocal(root(squared(entry))));
        for (int i = 0; i < n; ++i) Y(i, j).im = select(row == all<T>(i), all<T>(0), Y(i, j).im);
      } else {
        turn(leading_signs(Column<T>{j, j + 1}, n, Y));
      }
    });
  }

 private:
  // Turns each pair of columns by the multiple of t^d that leaves the leading entry of V real.
  UTP_FN void keep_phases(const Team& team, int d) const {
    team.each(n, [&](int j) {
      const T row = leading_row(n, Y, j);
      S entry = all<S>(0);
      for (int k = 0; k < n; ++k) entry = madd(entry_in(row, n, Y, k), Y[d](k, j), entry);
      const S turn = {all<T>(0), -entry.im / entry_in(row, n, Y, j).re};
      for (int i = 0; i < m; ++i) U[d](i, j) = madd(U(i, j), turn, U[d](i, j));
      Y[d](j, j) = Y[d](j, j) + turn;
    });
  }

  // Returns where several rotations may be equally near. No value is left exactly zero.
  UTP_FN Mask<T> orient(const Team& team) const {
    constexpr Real<T> kEps = Format<T>::kEps;
    assign(team, factors.LU, {n, n, n, Y.transposed(), U});
    factors.factor(team);
    T sign = factors.parity();
    for (int k = 0; k < n; ++k) sign = select(factors.LU(k, k) < all<T>(0), -sign, sign);
    const T least = madd(s(0, 0), T(kEps * kEps), T(Format<T>::kTiny / kEps));
    const T last = select(s(0, n - 1) < least, least, s(0, n - 1) * sign);
    const Mask<T> near =
        n > 1 ? s(0, n - 2) + last <= madd(s(0, 0), T(20 * kEps), least + least) : nowhere<T>();
    team.sync();
    team.each(m, [&](int i) {
      U(i, n - 1) = U(i, n - 1) * sign;
      if (i == 0) s(0, n - 1) = last;
    });
    return near;
  }

  // F holds A_d on entry.
  UTP_FN void lift(const Team& team, int d) const {
    assign(team, C[d], {m, n, n, F, Y});
    assign(team, Y[d], {n, m, n, C[1].transposed(), U[d - 1], kAdjoint, d});
    if (d > 1)
      add(team, F, C[d], {m, n, n, C[1], Y[d - 1], kFull, d - 1});
    else
      copy(team, m, n, C[1], F);
    const View<T> lengths = parts(rows);
    team.strips(0, n, [&](auto strip) {
      subtract_scaled(strip, m, F, U[1], s[d - 1], d - 1);
      subtract_scaled(strip, n, Y[d], Y[1], s[d - 1], d - 1);
      strip.store(lengths.row(0), real_part(column_dots(strip, m, U[1], U[d - 1], d - 1)));
      strip.store(lengths.row(1), real_part(column_dots(strip, n, Y[1], Y[d - 1], d - 1)));
    });
    frame.step(team, F, Y[d], U[d], [&](int j, S& x, S& y) {
      const T left = lengths(0, j) * all<T>(-0.5), right = lengths(1, j) * all<T>(-0.5);
      s[d](0, j) = madd(right - left, s(0, j), real_part(x));
      if constexpr (kIsComplex<S>)
        x = {left, x.im * frame.H(j, j)};
      else
        x = left;
      y = S(right);
    });
  }
};

}  // namespace utp::UTP_TARGET
