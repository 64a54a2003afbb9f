// Repeated eigenvalues. A block that is tied up to level s is, from coefficient s on, a smaller
// relaxed problem, whose eigenvectors turn the block's columns of V.
//
// Lanes solve their blocks of one size together, wherever these start, and the other lanes wait.
//
// A gap at level s ties if it is at most share × size, where:
// - size is that of the terms which formed the block's coefficient s, for the block itself may be
//   pure rounding noise. So may a whole coefficient of the input, so size is also at least a small
//   part of what the coefficients before and after suggest, their geometric interpolation.
// - share is rtol after an exact tie. A gap g that an earlier level ignored leaves errors near g in
//   the block, and dividing by another gap near g would blow them up. So share rises to a margin
//   times the largest relative gap ignored so far.
#pragma once

#include "relaxed.h"
#include "symmetric.h"

namespace utp::UTP_TARGET {

// f(team, size). A backend may overload this, to hand small blocks to a team of constant size.
template <class Team, class F>
UTP_FN auto with_size(const Team& team, int size, F f) {
  return f(team, size);
}

template <class Team, class S>
struct Ties {
  using T = Part<S>;
  using Limits = Thresholds<T>;

  int D;
  Relaxed<Team, S> whole;
  View<S> rows;         // scratch for `decompose`
  T* determined;        // per eigenvalue
  View<T> formed;       // per coefficient and eigenvalue: the size of the terms
  T* ignored;           // per eigenvalue: the largest relative gap ignored
  T* next_labels;       // the labels of the next level
  T* sizes;             // per coefficient: `formed` for the block at hand
  Arena<Team, S> rest;  // for the block's own problem

  // `sizes` holds the largest magnitude of each coefficient of the input.
  UTP_FN Ties(int D, Relaxed<Team, S> whole, View<S> rows, T* determined, T* sizes,
              Arena<Team, S>& arena)
      : D(D),
        whole(whole),
        rows(rows),
        determined(determined),
        formed(arena.real_series(D, 1, whole.n)),
        ignored(arena.real_vector(whole.n)),
        next_labels(arena.real_vector(whole.n)),
        sizes(sizes),
        rest(arena) {
    block_problem<Team>(whole.n, arena);
  }

  template <class Solver>
  UTP_FN Relaxed<Solver, S> block_problem(int m, Arena<Team, S>& arena) const {
    Arena<Team, S> reused = {whole.U.data};
    return {m,
            arena.series(D, m, m),
            reused.series(D, m, m),
            whole.H,
            arena.real_series(D, 1, m),
            arena.series(D, m, m),
            arena.real_vector(m),
            whole.scratch};
  }

  // Takes over after `whole.lift` and `whole.assemble`. Returns where an iteration failed.
  UTP_FN Mask<T> split_all(const Team& team, double rtol) const {
    const int n = whole.n;
    T* labels = whole.labels;
    const T size = larger(magnitude(whole.w(0, 0)), magnitude(whole.w(0, n - 1)));
    team.each(n, [&](int j) {
      if (j == 0) sizes[0] = size;
      ignored[j] = all<T>(0);
    });
    record(team, whole, 0, 0, size, all<T>(0), !nowhere<T>());
    Mask<T> failed = nowhere<T>();
    for (int level = 1; level < D; ++level) {
      team.sync();
      team.each(n, [&](int j) { labels[j] = next_labels[j]; });
      bool larger = true;
      for (int m = 2; larger; ++m) {
        larger = false;
        for (T last = all<T>(-1);;) {
          Places<T> places = next_blocks(n, labels, m, last, larger);
          if (places.count == 0) break;
          const auto solve = [&](const auto& solver, int size) {
            return split(solver, level, places, size, rtol);
          };
          failed = with_size(team, m, solve) || failed;
        }
      }
    }
    return failed;
  }

  // Solves a block of m eigenvalues in each lane that has a place.
  template <class Solver>
  UTP_FN Mask<T> split(const Solver& team, int level, Places<T>& places, int m, double rtol) const {
    const int n = whole.n, E = D - level;
    const T zero = all<T>(0);
    team.each(D, [&](int d) {
      T size = zero;
      places.each([&](int at, Mask<T> lanes) {
        for (int j = at; j < at + m; ++j) size = select(lanes, larger(formed[d](0, j), size), size);
      });
      sizes[d] = size;
    });
    const T size = reference_size(level);
    Mask<T> active = nowhere<T>();
    T earlier = zero;
    places.each([&](int at, Mask<T>& lanes) {
      lanes = settle_flat(team, level, at, m, lanes, size * all<T>(Limits::kNoiseShare * rtol));
      active = active || lanes;
      earlier = select(lanes, ignored[at], earlier);
    });
    if (!any(active)) return active;

    Arena<Team, S> arena = rest;
    const Relaxed<Solver, S> block = block_problem<Solver>(m, arena);
    const View<S> L = whole.L[level], turned = paired<S>(whole.H);
    const View<T> w = whole.w[level];
    bool first = true;
    places.each([&](int at, Mask<T> lanes) {
      for (int d = 0; d < E; ++d)
        team.each(m, m, [&](int i, int j) {
          const S entry = i == j ? S(w[d](0, at + j)) : L[d](at + i, at + j);
          block.B[d](i, j) = select(lanes, entry, first ? S(zero) : block.B[d](i, j));
        });
      first = false;
    });
    const T norm = largest(team, 1, m, m, block.B, whole.scratch);
    const Mask<T> failed =
        decompose(team, m, block.B, norm, block.w.data, true, turned, block.U, rows);

    const T share = smaller(larger(earlier * T(Limits::kTieMargin), all<T>(rtol)),
                            all<T>(Limits::kTieMargin * rtol));
    const T threshold = select(active && is_finite(size), share * size, all<T>(-1));
    const bool ties = label_blocks(team, m, block.w.data, threshold, block.labels);
    for (int d = 1; d < E; ++d) fill(team, m, m, block.L[d], S(zero));
    block.lift(team, E, ties);
    block.extend(team, E, D);
    block.assemble(team, D);

    places.each([&](int at, Mask<T> lanes) {
      record(team, block, level, at, size, earlier, lanes);
      for (int d = 0; d < E; ++d)
        team.each(m, m, [&](int i, int j) {
          if (i == j)
            w[d](0, at + j) = select(lanes, block.w[d](0, j), w[d](0, at + j));
          else if (d > 0)
            L[d](at + i, at + j) = select(lanes, block.L[d](i, j), L[d](at + i, at + j));
        });
      const View<S> V = whole.B.block(0, at);
      for (int d = D - 1; d >= 0; --d) {
        assign(team, turned, {n, m, m, V, block.B[d], kFull, d + 1});
        team.each(n, m,
                  [&](int i, int j) { V[d](i, j) = select(lanes, turned(i, j), V[d](i, j)); });
      }
    });
    return failed;
  }

  UTP_FN T reference_size(int level) const {
    T chord = all<T>(0);
    for (int before = 0; before < level; ++before)
      for (int after = level + 1; after < D; ++after) {
        const T low = rough_log(sizes[before]), high = rough_log(sizes[after]);
        const T part = all<T>(Real<T>(level - before) / Real<T>(after - before));
        const Mask<T> usable = smaller(sizes[before], sizes[after]) > all<T>(0) &&
                               is_finite(sizes[before] + sizes[after]);
        chord = larger(select(usable, madd(part, high - low, low), all<T>(0)), chord);
      }
    return larger(rough_exp(chord) * T(Limits::kNoiseShare), sizes[level]);
  }

  // A block that is a multiple of the identity up to `noise` stays tied, with nothing to turn.
  // Gives such lanes that multiple as their eigenvalues, and returns the other lanes.
  template <class Solver>
  UTP_FN Mask<T> settle_flat(const Solver& team, int level, int at, int m, Mask<T> lanes,
                             T noise) const {
    const View<S> L = whole.L[level].block(at, at);
    const View<T> w = whole.w[level].block(0, at);
    T mean = all<T>(0);
    for (int j = 1; j < m; ++j) mean = mean + (w(0, j) - w(0, 0));
    mean = madd(mean, all<T>(Real<T>(1) / Real<T>(m)), w(0, 0));
    team.each(m, [&](int i) {
      T deviation = grow(all<T>(0), w(0, i) - mean);
      for (int j = 0; j < i; ++j) deviation = grow(deviation, L(i, j));
      whole.scratch[i] = deviation;
    });
    const Mask<T> flat = lanes && largest(team, m, whole.scratch) <= noise;
    if (any(flat)) team.each(m, [&](int j) { w(0, j) = select(flat, mean, w(0, j)); });
    return lanes && !flat;
  }

  // Notes what the solved problem, which sits at `at`, leaves for the next level.
  template <class Solver>
  UTP_FN void record(const Solver& team, const Relaxed<Solver, S>& solved, int level, int at,
                     T size, T earlier, Mask<T> lanes) const {
    const int m = solved.n, E = D - level;
    team.each(m, [&](int j) {
      const int column = at + j;
      const T label = solved.labels[j];
      T low = solved.w(0, j), high = low;
      for (int i = j - 1; i >= 0 && any(solved.labels[i] == label); --i)
        low = select(solved.labels[i] == label, solved.w(0, i), low);
      for (int i = j + 1; i < m && any(solved.labels[i] == label); ++i)
        high = select(solved.labels[i] == label, solved.w(0, i), high);
      const Mask<T> tied = is_tied(m, solved.labels, j);
      ignored[column] = select(lanes, larger((high - low) / size, earlier), ignored[column]);
      next_labels[column] = select(lanes, label + all<T>(at), next_labels[column]);
      determined[column] = select(lanes && !tied, all<T>(E), determined[column]);
      for (int d = 0; d < D; ++d)
        formed[d](0, column) = select(lanes, sizes[d], formed[d](0, column));
      if (!any(lanes && tied)) return;
      for (int d = 1; d < E; ++d) {
        T u = all<T>(0);
        for (int i = 0; i < m; ++i) u = grow(u, solved.U[d](i, j));
        for (int k = 0; d + k < E; ++k) {
          // The block's own first coefficient reaches the later ones through rounding alone.
          const T weight = k == 0 ? sizes[level] * T(Limits::kNoiseShare) : sizes[level + k];
          T& total = formed[level + d + k](0, column);
          total = select(lanes, madd(weight, u, total), total);
        }
      }
    });
  }
};

}  // namespace utp::UTP_TARGET
