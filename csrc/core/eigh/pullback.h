// The pullback of eigh, and the reduced resolvent that it shares with forward mode.
//
// Let [X] be the part of X inside the blocks of tied eigenvalues. The paper's pullback is
//
//   A_bar = sym((V diag(w_bar) + Z) Vᴴ),   Z = V (H ∘ Vᴴ V_bar).
//
// That sum over the other eigenvectors cancels badly beside a near tie. But Z is also the solution
// of  Z diag(w) − A Z = V_bar − V M  and  [Vᴴ Z] = 0,  with M = [Vᴴ V_bar]. Lifting these costs the
// same and keeps the blocks of columns apart. With Z_d = V0 Y and sums over 0 < k <= d,
//
//   Y = H0 ∘ V0ᴴ (V_bar_d + Σ (A_k Z_(d−k) − Z_(d−k) diag(w_k) − V_k M_(d−k))) − [Σ V_kᴴ Z_(d−k)].
#pragma once

#include "blocks.h"
#include "phases.h"
#include "symmetric.h"

namespace utp::UTP_TARGET {

// Whether the resolvent has its code for ties. Without it, items that are marked as tied are left
// to a second pass.
template <class Team, class S>
constexpr bool kResolvesTies = !kIsComplex<S>;

// Kernel::kResolve has no w_bar and returns Z. Kernel::kEighBackward may leave V_bar out.
template <class Team, class S>
struct Resolvent {
  using T = Part<S>;
  enum { kA, kW, kV, kWBar, kVBar, kResult };
  static constexpr bool kTies = kResolvesTies<Team, S>;

  int D, n;
  View<S> A, V, Z, C, rows;  // A[0] is scratch; Z starts as V_bar
  View<T> H, w;              // H shares the place of C
  View<S> diagonal, M;       // M's diagonal, and the rest of it
  T* labels;

  UTP_FN Resolvent(Shape shape, Workspace<Team, S>& space)
      : D(shape.D),
        n(shape.N),
        A(space.fast.series(D, n, n)),
        V(space.fast.series(D, n, n)),
        Z(space.fast.series(D, n, n)),
        C(space.fast.matrix(n, n)),
        rows(space.fast.matrix(2, n)),
        H(parts(C)),
        w(space.fast.real_series(D, 1, n)),
        diagonal(space.fast.series(D, 1, n)),
        M(space.rare.series(kTies ? D : 0, n, n)),
        labels(space.fast.real_vector(n)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    const bool has_V_bar = job.operands[kVBar].data != nullptr;
    for (int d = 0; d < D; ++d) {
      io.load(kW, d, 1, n, w[d]);
      io.load(kV, d, n, n, V[d]);
      load_or_clear(team, io, job, kVBar, d, n, n, Z[d]);
      if (has_V_bar && d > 0) {
        T unused;
        io.load(kA, d, n, n, A[d]);
        symmetrize(team, n, A[d], Read(job.option), parts(rows), unused);
      }
    }
    // By default only equal eigenvalues are tied, and the caller is told of those that nearly are.
    const T threshold = first_threshold(n, w.data, job.rtol < 0 ? 0 : job.rtol);
    const T doubt =
        job.rtol < 0 ? first_threshold(n, w.data, Thresholds<T>::gap_rtol(2)) : threshold;
    Mask<T> doubtful = nowhere<T>();
    for (int j = 1; j < n; ++j) doubtful = doubtful || w(0, j) - w(0, j - 1) <= doubt;
    const bool ties = label_blocks(team, n, w.data, threshold, labels);
    const bool looks = D == 1 && job.rtol < 0 && job.kernel == Kernel::kEighBackward;
    if constexpr (kIsComplex<S>)
      if (has_V_bar && job.kernel == Kernel::kEighBackward)
        release_phases(team, D, n, V, Z, diagonal);
    if (has_V_bar) solve(team, ties, looks ? doubtful : nowhere<T>(), doubt);

    if (job.kernel == Kernel::kResolve) {
      for (int d = 0; d < D; ++d) io.store(kResult, d, n, n, Z[d]);
    } else {
      const View<T> w_bar = w;
      const View<S> Vt = A;
      for (int d = 0; d < D; ++d) io.load(kWBar, d, 1, n, w_bar[d]);
      team.each(D, n, [&](int d, int j) { w_bar[d](0, j) = -w_bar[d](0, j); });
      for (int d = 0; d < D; ++d) {
        team.strips(0, n, [&](auto strip) { subtract_scaled(strip, n, Z[d], V, w_bar[d], d + 1); });
        transpose(team, n, V[d], Vt[d]);
        if (has_V_bar) {
          assign(team, C, {n, n, n, Z, Vt[d], kFull, d + 1});
          take_hermitian_part(team, n, C);
        } else {
          assign(team, C, {n, n, n, Z, Vt[d], kUpperResult, d + 1});
          mirror(team, n, C);
        }
        io.store(kResult, d, n, n, C);
      }
    }
    io.store_info(flag<T>(doubtful, kTied));
  }

  UTP_FN void solve(const Team& team, [[maybe_unused]] bool ties, [[maybe_unused]] Mask<T> doubtful,
                    [[maybe_unused]] T doubt) const {
    const View<S> Y = A;
    inverse_gaps(team, n, w.data, labels, H);
    // The last coefficient of M meets only V0, and H removes that term.
    for (int d = 0; d < D - 1; ++d) {
      team.strips(0, n, [&](auto strip) {
        strip.store(diagonal[d].data, column_dots(strip, n, V, Z[d], d + 1));
      });
      if constexpr (kTies)
        if (ties) spare(*this).overlap_blocks(team, M[d], V, Z[d], d + 1);
    }
    for (int d = 0; d < D; ++d) {
      if (d > 0) {
        add(team, Z[d], Z[d], {n, n, n, A[1], Z[d - 1], kFull, d});
        team.strips(0, n, [&](auto strip) {
          subtract_scaled(strip, n, Z[d], Z, w[d], d);
          subtract_scaled(strip, n, Z[d], V[1], diagonal[d - 1], d);
          strip.store(rows.data, column_dots(strip, n, V[1], Z[d - 1], d));
        });
        if constexpr (kTies)
          if (ties) spare(*this).subtract_blocks(team, d);
      }
      assign(team, Y, {n, n, n, V.transposed(), Z[d], kAdjoint});
      if constexpr (kTies)
        if (any(doubtful)) spare(*this).drop_noise(team, Y, doubtful, doubt);
      team.strips(0, n, [&](auto strip) {
        for (int i = 0; i < n; ++i)
          strip.store(Y.row(i), strip.load(Y.row(i)) * strip.load(H.row(i)));
      });
      if (d > 0) {
        team.each(n, [&](int j) { Y(j, j) = -rows(0, j); });
        if constexpr (kTies)
          if (ties) spare(*this).fill_blocks(team, d, Y);
      }
      assign(team, Z[d], {n, n, n, V, Y});
    }
  }

  // Clears H between near eigenvalues, if their numerators are `only_noise`.
  UTP_RARE void drop_noise(const Team& team, View<S> Y, Mask<T> lanes, T doubt) const {
    const T reach = doubt * T(Thresholds<T>::kResolvedWidths), zero = all<T>(0);
    const auto is_near = [&](int i, int j) { return magnitude(w(0, i) - w(0, j)) <= reach; };
    const Mask<T> drops = only_noise(team, n, Y, parts(rows), is_near) && lanes;
    team.each(n, n, [&](int i, int j) { H(i, j) = select(drops && is_near(i, j), zero, H(i, j)); });
  }

  // C = [X[0]ᴴ Y[0] + X[1]ᴴ Y[-1] + ...] without its diagonal, in the tied ranges.
  UTP_RARE void overlap_blocks(const Team& team, View<S> C, View<S> X, View<S> Y, int terms) const {
    each_tied_range<Team>(n, labels, [&](int at, int size) {
      const View<S> P = C.block(at, at);
      assign(team, P,
             {size, n, size, X.block(0, at).transposed(), Y.block(0, at), kAdjoint, terms});
      team.each(size, size, [&](int i, int j) {
        P(i, j) = i == j ? all<S>(0) : select(labels[at + i] == labels[at + j], P(i, j), all<S>(0));
      });
    });
  }

  UTP_RARE void subtract_blocks(const Team& team, int d) const {
    each_tied_range<Team>(n, labels, [&](int at, int size) {
      const View<S> C = Z[d].block(0, at);
      subtract(team, C, C, {n, size, size, V[1].block(0, at), M[d - 1].block(at, at), kFull, d});
    });
  }

  UTP_RARE void fill_blocks(const Team& team, int d, View<S> Y) const {
    const View<S> P = M[D - 1];
    overlap_blocks(team, P, V[1], Z[d - 1], d);
    each_tied_range<Team>(n, labels, [&](int at, int size) {
      team.each(size, size,
                [&](int i, int j) { Y(at + i, at + j) = Y(at + i, at + j) - P(at + i, at + j); });
    });
  }
};

}  // namespace utp::UTP_TARGET
