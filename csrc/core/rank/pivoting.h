// Gram-Schmidt with column pivoting on one M×N matrix, for the choices that it makes in its
// K = min(M, N) steps.
//
// Step k takes the first column whose remainder is at least a share of the longest. That share is
// the job's rtol. The step is kept while the longest exceeds atol, and rtol times that of step 0.
// Otherwise a coordinate vector that is far from the span fills in. A matrix that is not finite
// counts as the identity. All results are whole numbers.
#pragma once

#include "../base/entrywise.h"
#include "../base/sums.h"
#include "../base/thresholds.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct Pivoting {
  using T = Part<S>;
  enum { kA, kRtol, kAtol, kOrder, kKept, kFillers };

  int m, n, K;
  View<S> W, Q;  // the remainders, and in the rows of Q the orthonormal vectors
  S* overlaps;
  View<T> limits, order, choices;
  T *columns, *sizes, *unused, *room;  // `room` is the squared distance of each coordinate vector

  UTP_FN Pivoting(Shape shape, Workspace<Team, S>& space)
      : m(shape.M),
        n(shape.N),
        K(shape.K),
        W(space.fast.matrix(m, n)),
        Q(space.fast.matrix(K, m)),
        overlaps(space.fast.vector(K)),
        limits(space.fast.real_series(2, 1, 1)),
        order(space.fast.real_matrix(1, n)),
        choices(space.fast.real_series(2, 1, K)),
        columns(space.fast.real_vector(K)),
        sizes(space.fast.real_vector(n)),
        unused(space.fast.real_vector(n)),
        room(space.fast.real_vector(m)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    const T zero = all<T>(0), one = all<T>(1);
    io.load(kA, 0, m, n, W);
    io.load(kRtol, 0, 1, 1, limits[0]);
    io.load(kAtol, 0, 1, 1, limits[1]);
    const Mask<T> bad = not_finite(team, 1, m, n, W, sizes);
    team.each(m, n, [&](int i, int j) { W(i, j) = select(bad, all<S>(i == j), W(i, j)); });
    team.each(n, [&](int j) { unused[j] = one, order(0, j) = zero; });
    team.each(m, [&](int i) { room[i] = one; });

    T threshold = zero, scale = one;
    Mask<T> kept = !nowhere<T>();
    for (int k = 0; k < K; ++k) {
      if (any(kept)) scale = measure(team);
      const T longest = largest(team, n, sizes);
      if (k == 0) threshold = larger(limits[1](0, 0), longest * limits(0, 0) * scale);
      kept = kept && (bad || (longest * scale > threshold && is_finite(longest)));
      const T column =
          select(kept, first(n, sizes, longest * all<T>(job.rtol)), first(n, unused, one));
      const T filler = first(m, room, largest(team, m, room) * T(Thresholds<T>::kGoodEnough));
      team.sync();
      team.each(1, [&](int) {
        columns[k] = column, choices(0, k) = select(kept, one, zero), choices[1](0, k) = filler;
      });
      team.each(m, [&](int i) {
        const S entry = entry_in(column, n, W.transposed(), i) * inverse_power(scale);
        Q(k, i) = select(kept, entry, S(select(filler == all<T>(i), one, zero)));
      });
      team.each(n, [&](int j) { unused[j] = select(column == all<T>(j), zero, unused[j]); });
      if (k + 1 == K) break;
      orthonormalize(team, k);
      if (any(kept)) take_out(team, k);
    }
    arrange(team);
    io.store(kOrder, 0, 1, n, order);
    io.store(kKept, 0, 1, K, choices[0]);
    io.store(kFillers, 0, 1, K, choices[1]);
  }

 private:
  UTP_FN static T first(int count, const T* x, T least) {
    T place = all<T>(0);
    for (int j = count - 1; j >= 0; --j) place = select(x[j] >= least, all<T>(j), place);
    return place;
  }

  // Σ conj(x(i)) y(i) over m terms.
  template <class X, class Y>
  UTP_FN S dot(X x, Y y) const {
    const auto left = [&](int i) { return conjugate(x(i)); };
    return add_terms(left(0) * y(0), 1, m, left, y);
  }

  // Leaves the norms of the columns in `sizes`, in the unit that it returns.
  UTP_FN T measure(const Team& team) const {
    const T scale = scale_of(largest(team, 1, m, n, W, sizes));
    team.each(n, [&](int j) {
      const auto entry = [&](int i) { return W(i, j) * inverse_power(scale); };
      sizes[j] = root(real_part(dot(entry, entry)));
    });
    return scale;
  }

  UTP_FN void orthonormalize(const Team& team, int k) const {
    const auto row = [&](int l) { return [&, l](int i) { return Q(l, i); }; };
    team.each(k, [&](int l) { overlaps[l] = dot(row(l), row(k)); });
    team.each(m, [&](int i) {
      S rest = Q(k, i);
      for (int l = 0; l < k; ++l) rest = msub(Q(l, i), overlaps[l], rest);
      Q(k, i) = rest;
    });
    const T inverse = reciprocal(root(real_part(dot(row(k), row(k)))));
    team.sync();
    team.each(m, [&](int i) { room[i] = room[i] - squared(Q(k, i) = Q(k, i) * inverse); });
  }

  // Takes vector k out of every column. Those that are used become exactly zero.
  UTP_FN void take_out(const Team& team, int k) const {
    team.each(n, [&](int j) {
      const S overlap = dot([&](int i) { return Q(k, i); }, [&](int i) { return W(i, j); });
      for (int i = 0; i < m; ++i) W(i, j) = msub(Q(k, i), overlap, W(i, j)) * unused[j];
    });
  }

  // The columns that no step has taken follow the others, in their own order.
  UTP_FN void arrange(const Team& team) const {
    team.each(n, [&](int j) {
      const T own = all<T>(j);
      T place = all<T>(K + j);
      for (int k = 0; k < K; ++k) place = select(columns[k] < own, place - all<T>(1), place);
      for (int k = 0; k < K; ++k) place = select(columns[k] == own, all<T>(k), place);
      scatter(order.data, place, own);
    });
  }
};

}  // namespace utp::UTP_TARGET
