// The pullback of the reduced SVD, in Taylor arithmetic:
//
//   A_bar = (X + U diag(s_bar + i Im(μ − ν) / 2s)) Vᴴ + U Yᴴ,
//
// where μ and ν are the diagonals of Uᴴ U_bar and Vᴴ V_bar. The columns of X and Y are orthogonal
// to their own of U and V, and
//
//   X S − A Y = U_bar − U diag(μ),    Y S − Aᴴ X = V_bar − V diag(ν).
//
// A complex V_bar is first made that of V before its phases were pinned.
//
// Each cotangent may be left out. Items whose values may be tied, or vanish, go to a second pass.
#pragma once

#include "../eigh/phases.h"
#include "frame.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct SvdPullback {
  using T = Part<S>;
  enum { kA, kU, kS, kV, kUBar, kSBar, kVBar, kABar };

  int D, m, n;
  View<S> A, U, V, X, Y, G, mu, nu, rows;  // A[0] is scratch; X and Y start as the cotangents
  View<T> s, s_bar;
  Frame<Team, S> frame;

  UTP_FN SvdPullback(Shape shape, Workspace<Team, S>& space)
      : D(shape.D),
        m(shape.M),
        n(shape.N),
        A(space.fast.series(D, m, n)),
        U(space.fast.series(D, m, n)),
        V(space.fast.series(D, n, n)),
        X(space.fast.series(D, m, n)),
        Y(space.fast.series(D, n, n)),
        G(space.fast.matrix(n, n)),
        mu(space.fast.series(D, 1, n)),
        nu(space.fast.series(D, 1, n)),
        rows(space.fast.matrix(2, n)),
        s(space.fast.real_series(D, 1, n)),
        s_bar(space.fast.real_series(D, 1, n)),
        frame{m,
              n,
              U,
              s.data,
              space.fast.matrix(n, n),
              space.fast.matrix(m > n ? n : 0, n),
              space.fast.real_matrix(n, n)} {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    const bool turns = has_turns(job);
    load(team, io, job, turns);
    const Mask<T> hard = may_be_tied(D, m, n, s.data, job.rtol, 2);
    if (turns) frame.prepare(team), solve(team);
    store(team, io, turns);
    io.store_info(flag<T>(hard, kHard));
  }

  UTP_INLINE static bool has_turns(const Job& job) {
    return job.operands[kUBar].data != nullptr || job.operands[kVBar].data != nullptr;
  }

  template <class Io>
  UTP_INLINE void load(const Team& team, const Io& io, const Job& job, bool turns) const {
    for (int d = 0; d < D; ++d) {
      io.load(kU, d, m, n, U[d]);
      io.load(kS, d, 1, n, s[d]);
      io.load(kV, d, n, n, V[d]);
      load_or_clear(team, io, job, kUBar, d, m, n, X[d]);
      load_or_clear(team, io, job, kSBar, d, 1, n, s_bar[d]);
      load_or_clear(team, io, job, kVBar, d, n, n, Y[d]);
      if (turns && d > 0) io.load(kA, d, m, n, A[d]);
    }
    if constexpr (kIsComplex<S>)
      if (turns) release_phases(team, D, n, V, Y, mu, m, U, X);
  }

  template <class Io>
  UTP_INLINE void store(const Team& team, const Io& io, bool turns) const {
    // mu becomes minus the diagonal that multiplies U.
    team.each(n, [&](int j) {
      for (int d = 0; d < D; ++d) {
        T turn = all<T>(0);
        if (kIsComplex<S> && turns) {
          turn = imaginary_part(nu[d](0, j) - mu[d](0, j)) * all<T>(0.5);
          for (int k = 0; k < d; ++k)
            turn = msub(imaginary_part(mu[k](0, j)), s[d - k](0, j), turn);
          turn = turn * frame.H(j, j);
        }
        mu[d](0, j) = from_parts<S>(-s_bar[d](0, j), turn);
      }
    });
    for (int d = 0; d < D; ++d) {
      team.strips(0, n, [&](auto strip) { subtract_scaled(strip, m, X[d], U, mu[d], d + 1); });
      take_adjoint(team, n, V[d]);
      assign(team, A, {m, n, n, X, V[d], kFull, d + 1});
      if (turns) {
        take_adjoint(team, n, Y[d]);
        add(team, A, A, {m, n, n, U, Y[d], kFull, d + 1});
      }
      io.store(kABar, d, m, n, A);
    }
  }

  UTP_FN void solve(const Team& team) const {
    // Only a phase needs the last coefficient of μ and ν.
    for (int d = 0; d < (kIsComplex<S> ? D : D - 1); ++d)
      team.strips(0, n, [&](auto strip) {
        strip.store(mu[d].data, column_dots(strip, m, U, X[d], d + 1));
        strip.store(nu[d].data, column_dots(strip, n, V, Y[d], d + 1));
      });
    for (int d = 0; d < D; ++d) {
      if (d > 0) {
        add(team, A, X[d], {m, n, n, A[1], Y[d - 1], kFull, d});
        add(team, Y[d], Y[d], {n, m, n, A[1].transposed(), X[d - 1], kAdjoint, d});
      } else {
        copy(team, m, n, X, A);
      }
      team.strips(0, n, [&](auto strip) {
        subtract_scaled(strip, m, A, X, s[d], d);
        subtract_scaled(strip, m, A, U[1], mu[d - 1], d);
        subtract_scaled(strip, n, Y[d], Y, s[d], d);
        subtract_scaled(strip, n, Y[d], V[1], nu[d - 1], d);
        strip.store(rows.row(0), column_dots(strip, m, U[1], X[d - 1], d));
        strip.store(rows.row(1), column_dots(strip, n, V[1], Y[d - 1], d));
      });
      assign(team, G, {n, n, n, V.transposed(), Y[d], kAdjoint});
      frame.step(team, A, G, X[d], [&](int j, S& x, S& y) { x = -rows(0, j), y = -rows(1, j); });
      assign(team, Y[d], {n, n, n, V, G});
    }
  }
};

}  // namespace utp::UTP_TARGET
