// The polar decomposition A = U P of an M×N series, M >= N, given A[0] = Q diag(s) Vᴴ, and its
// pullback. torch_utp/_linalg/functions/polar_factors.py derives both. Items in which a value is
// zero are left to a second pass.
#pragma once

#include "../base/hermitian_part.h"

namespace utp::UTP_TARGET {

// The singular values and right vectors, and what both kernels derive from them.
template <class Team, class S>
struct PolarBasis {
  using T = Part<S>;

  int n;
  View<S> V, adjoint;
  View<T> s, H;  // H is 1 / (s_i + s_j), on and above the diagonal

  UTP_FN PolarBasis(int n, Arena<Team, S>& arena)
      : n(n),
        V(arena.matrix(n, n)),
        adjoint(arena.matrix(n, n)),
        s(arena.real_matrix(1, n)),
        H(arena.real_matrix(n, n)) {}

  // From the operands 2 and 3. Returns where a value is zero.
  template <class Io>
  UTP_FN Mask<T> load(const Team& team, const Io& io, bool divides) const {
    io.load(2, 0, 1, n, s);
    io.load(3, 0, n, n, V);
    transpose(team, n, V, adjoint);
    if (divides)
      each_upper(team, n, [&](int i, int j) { H(i, j) = reciprocal(s(0, i) + s(0, j)); });
    Mask<T> deficient = nowhere<T>();
    for (int j = 0; j < n; ++j) deficient = deficient || s(0, j) == all<T>(0);
    return deficient;
  }

  UTP_FN void divide_columns(const Team& team, int m, View<S> X) const {
    team.each(m, n, [&](int i, int j) { X(i, j) = X(i, j) * (H(j, j) + H(j, j)); });
  }
};

template <class Team, class S>
struct Polar {
  using T = Part<S>;
  enum { kA, kQ, kS, kV, kU, kP };

  int D, m, n;
  PolarBasis<Team, S> basis;
  View<S> U, P, C, X, G;  // U V and Vᴴ P V, and scratch

  UTP_FN Polar(Shape shape, Workspace<Team, S>& space)
      : D(shape.D),
        m(shape.M),
        n(shape.N),
        basis(n, space.fast),
        U(space.fast.series(D, m, n)),
        P(space.fast.series(D, n, n)),
        C(space.fast.matrix(m, n)),
        X(space.fast.matrix(n, n)),
        G(space.fast.matrix(n, n)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job&) const {
    const Mask<T> hard = basis.load(team, io, D > 1);
    for (int d = 0; d < D; ++d) {
      if (d == 0) {
        io.load(kQ, 0, m, n, U);
        team.each(n, n, [&](int i, int j) { X(i, j) = basis.V(i, j) * basis.s(0, j); });
      } else {
        io.load(kA, d, m, n, U[d]);
        lift(team, d);
        assign(team, X, {n, n, n, basis.V, P[d]});
      }
      assign(team, C, {m, n, n, U[d], basis.adjoint});
      io.store(kU, d, m, n, C);
      assign(team, G, {n, n, n, X, basis.adjoint, kUpperResult});
      mirror(team, n, G);
      io.store(kP, d, n, n, G);
    }
    io.store_info(flag<T>(hard, kHard));
  }

  // U[d] holds A_d on entry.
  UTP_FN void lift(const Team& team, int d) const {
    const View<S> own = P[d];
    const View<T> s = basis.s;
    assign(team, C, {m, n, n, U[d], basis.V});
    if (d > 1) {
      subtract(team, C, C, {m, n, n, U[1], P[d - 1], kFull, d - 1});
      assign(team, G, {n, m, n, U[1].transposed(), U[d - 1], kAdjoint | kUpperResult, d - 1});
    }
    assign(team, own, {n, m, n, U.transposed(), C, kAdjoint});
    if (m > n) {
      subtract(team, C, C, {m, n, n, U, own});
      basis.divide_columns(team, m, C);
    }
    each_upper(team, n, [&](int i, int j) {
      const S upper = own(i, j), lower = conjugate(own(j, i)), g = d > 1 ? G(i, j) : all<S>(0);
      const S above = madd(g, -s(0, i), upper - lower) * basis.H(i, j);
      const S below = madd(g, -s(0, j), lower - upper) * basis.H(i, j);
      X(j, i) = conjugate(below), X(i, j) = above;
      set_both(own, i, j,
               (madd(above, -s(0, j), upper) + madd(below, -s(0, i), lower)) * all<T>(0.5));
    });
    m > n ? add(team, U[d], C, {m, n, n, U, X}) : assign(team, U[d], {m, n, n, U, X});
  }
};

// A_bar = U (W + P_bar) + (U_bar − U Uᴴ U_bar) P⁻¹, where P W + W P = R − Rᴴ for
// R = Uᴴ U_bar + P P_bar, and P_bar counts with its Hermitian part. Either cotangent may be absent.
template <class Team, class S>
struct PolarPullback {
  using T = Part<S>;
  enum { kU, kP, kS, kV, kUBar, kPBar, kABar };

  int D, m, n;
  PolarBasis<Team, S> basis;
  View<S> U, P, U_bar, P_bar, along, W, outside, C, R;  // `along` is Uᴴ U_bar

  UTP_FN PolarPullback(Shape shape, Workspace<Team, S>& space)
      : D(shape.D),
        m(shape.M),
        n(shape.N),
        basis(n, space.fast),
        U(space.fast.series(D, m, n)),
        P(space.fast.series(D, n, n)),
        U_bar(space.fast.series(D, m, n)),
        P_bar(space.fast.series(D, n, n)),
        along(space.fast.series(D, n, n)),
        W(space.fast.series(D, n, n)),
        outside(space.fast.series(m > n ? D + 1 : 0, m, n)),
        C(space.fast.matrix(m, n)),
        R(space.fast.matrix(n, n)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    const Mask<T> hard = basis.load(team, io, true);
    const bool has_P_bar = job.operands[kPBar].data != nullptr;
    for (int d = 0; d < D; ++d) {
      io.load(kU, d, m, n, U[d]);
      if (has_P_bar || d > 0) io.load(kP, d, n, n, P[d]);
      load_or_clear(team, io, job, kUBar, d, m, n, U_bar[d]);
      assign(team, along[d], {n, m, n, U.transposed(), U_bar[d], kAdjoint, d + 1});
      copy(team, n, n, along[d], R);
      if (has_P_bar) {
        io.load(kPBar, d, n, n, P_bar[d]);
        take_hermitian_part(team, n, P_bar[d]);
        add(team, R, R, {n, n, n, P, P_bar[d], kFull, d + 1});
      }
      solve(team, d);
      assign(team, C, {m, n, n, U, W[d], kFull, d + 1});
      if (has_P_bar) add(team, C, C, {m, n, n, U, P_bar[d], kFull, d + 1});
      if (m > n) add_outside(team, d);
      io.store(kABar, d, m, n, C);
    }
    io.store_info(flag<T>(hard, kHard));
  }

  UTP_FN void solve(const Team& team, int d) const {
    if (d > 0) subtract(team, R, R, {n, n, n, P[1], W[d - 1], kFull, d});
    assign(team, C, {n, n, n, R, basis.V});
    assign(team, R, {n, n, n, basis.adjoint, C});
    each_upper(team, n, [&](int i, int j) {
      const S skew = (R(i, j) - conjugate(R(j, i))) * basis.H(i, j);
      R(j, i) = -conjugate(skew), R(i, j) = skew;
    });
    assign(team, C, {n, n, n, basis.V, R});
    assign(team, W[d], {n, n, n, C, basis.adjoint});
  }

  UTP_FN void add_outside(const Team& team, int d) const {
    const View<S> Y = outside[d], turned = outside[D];
    subtract(team, Y, U_bar[d], {m, n, n, U, along[d], kFull, d + 1});
    if (d > 0) subtract(team, Y, Y, {m, n, n, outside, P[d], kFull, d});
    assign(team, turned, {m, n, n, Y, basis.V});
    basis.divide_columns(team, m, turned);
    assign(team, Y, {m, n, n, turned, basis.adjoint});
    team.each(m, n, [&](int i, int j) { C(i, j) = C(i, j) + Y(i, j); });
  }
};

}  // namespace utp::UTP_TARGET
