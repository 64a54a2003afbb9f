// The relaxed eigenproblem: diagonalize coefficient 0, and block-diagonalize the others.
//
// In the eigenbasis V0 of A0, let B = V0ᴴ A V0 and V = V0 U with U0 = I. Write the block diagonal
// result as diag(w) + L. Coefficient d of B U = U (diag(w) + L) is
//
//   diag(w_d) + L_d + (w0_j − w0_i) U_d(i,j) = K = B_d + Σ (B_k U_(d−k) − U_(d−k) (diag(w_k) +
//   L_k))
//
// over 0 < k < d. Between blocks this gives U_d, and inside them w_d and L_d. There U_d is taken
// Hermitian, so that Uᴴ U = I fixes it: U_d = −½ Σ U_kᴴ U_(d−k). The cost is O(D²), where the
// paper's triple sum costs O(D³). No block of columns reads another, so a near tie, whose
// coefficients are huge, does not disturb the other eigenpairs.
#pragma once

#include "blocks.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct Relaxed {
  using T = Part<S>;

  int n;
  View<S> B;  // V0, A_1, A_2, ... on entry, and V after `assemble`
  View<S> U;  // U[0] is scratch
  View<T> H, w;
  View<S> L;
  T *labels, *scratch;

  // Finds E coefficients of w, U and, if there are ties, L. Without kTies there must be none.
  template <bool kTies = true>
  UTP_FN void lift(const Team& team, int E, bool ties) const {
    if (E > 1) inverse_gaps(team, n, w.data, labels, H);
    for (int d = 1; d < E; ++d) {
      assign(team, U, {n, n, n, B[d], B});
      assign(team, B[d], {n, n, n, B.transposed(), U, kAdjoint | kUpperResult});
      mirror(team, n, B[d]);

      const View<S> K = d == 1 ? B[1] : U;
      if (d > 1) add(team, K, B[d], {n, n, n, B[1], U[d - 1], kFull, d - 1});
      if constexpr (kTies)
        if (d > 1 && ties) spare(*this).subtract_blocks(team, d, K);
      team.strips(0, n, [&](auto strip) {
        subtract_scaled(strip, n, K, U[1], w[d - 1], d - 1);
        for (int i = 0; i < n; ++i)
          strip.store(U[d].row(i), strip.load(K.row(i)) * strip.load(H.row(i)));
        strip.store(scratch, real_part(column_dots(strip, n, U[1], U[d - 1], d - 1)));
      });
      team.each(n, [&](int j) {
        w[d](0, j) = real_part(K(j, j));
        U[d](j, j) = S(scratch[j] * all<T>(-0.5));
      });
      if constexpr (kTies)
        if (ties) spare(*this).fill_blocks(team, d, K);
    }
  }

  // Extends U from E to D coefficients, keeping it unitary: the paper's qlift.
  UTP_FN void extend(const Team& team, int E, int D) const {
    for (int d = E; d < D; ++d) {
      assign(team, U, {n, n, n, U[1].transposed(), U[d - 1], kAdjoint | kUpperResult, d - 1});
      team.each(n, n, [&](int i, int j) {
        U[d](i, j) = (i < j ? U(i, j) : conjugate(U(j, i))) * all<T>(-0.5);
      });
    }
  }

  UTP_FN void assemble(const Team& team, int D) const {
    for (int d = 1; d < D; ++d) assign(team, B[d], {n, n, n, B, U[d]});
  }

  UTP_RARE void subtract_blocks(const Team& team, int d, View<S> K) const {
    each_tied_range<Team>(n, labels, [&](int at, int size) {
      subtract(team, K.block(0, at), K.block(0, at),
               {n, size, size, U[1].block(0, at), L[d - 1].block(at, at), kFull, d - 1});
    });
  }

  // The entries of U[d] and L[d] inside the blocks, off the diagonal.
  UTP_RARE void fill_blocks(const Team& team, int d, View<S> K) const {
    each_tied_range<Team>(n, labels, [&](int at, int size) {
      const View<S> P = L[d].block(at, at);
      assign(team, P,
             {size, n, size, U[1].block(0, at).transposed(), U[d - 1].block(0, at),
              kAdjoint | kUpperResult, d - 1});
      team.each(size, [&](int i) { P(i, i) = all<S>(0); });
      team.each_lower(size, [&](int row, int column) {
        const int j = at + row, i = at + column;
        const Mask<T> inside = labels[i] == labels[j];
        const S u = L[d](i, j) * all<T>(-0.5);
        U[d](i, j) = select(inside, u, U[d](i, j));
        U[d](j, i) = select(inside, conjugate(u), U[d](j, i));
        set_both(L[d], i, j, select(inside, madd(w(0, i) - w(0, j), u, K(i, j)), all<S>(0)));
      });
    });
  }
};

}  // namespace utp::UTP_TARGET
