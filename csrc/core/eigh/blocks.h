// Blocks of tied eigenvalues. An eigenvalue's label is the index at which its block starts.
#pragma once

#include "../base/entrywise.h"
#include "../base/thresholds.h"

namespace utp::UTP_TARGET {

// Ties ascending neighbours that are within `threshold`; none if it is negative or NaN.
// Returns whether any lane has a tie.
template <class Team, class T>
UTP_FN bool label_blocks(const Team& team, int n, const T* w, T threshold, T* labels) {
  const Range first_tie = team.solo([&] {
    Range found = {0, 0};
    labels[0] = all<T>(0);
    for (int j = 1; j < n; ++j) {
      const Mask<T> tied = w[j] - w[j - 1] <= threshold;
      labels[j] = select(tied, labels[j - 1], all<T>(j));
      found.end |= any(tied);
    }
    return found;
  });
  return first_tie.end != 0;
}

// The threshold at level 0.
template <class T>
UTP_FN T first_threshold(int n, const T* w, double rtol) {
  const T threshold = larger(magnitude(w[0]), magnitude(w[n - 1])) * all<T>(rtol);
  return select(is_finite(threshold), threshold, all<T>(-1));
}

// Where eigenvalue j shares its block with another.
template <class T>
UTP_FN Mask<T> is_tied(int n, const T* labels, int j) {
  const Mask<T> follows = labels[j] < all<T>(j);
  return j + 1 < n ? follows || labels[j + 1] == labels[j] : follows;
}

// Calls f(begin, size) for disjoint ranges that hold every lane's ties and start at multiples of
// the team's granule. A product with a block diagonal factor needs only these.
template <class Team, class T, class F>
UTP_FN void each_tied_range(int n, const T* labels, F f) {
  bool tied = false;
  for (int begin = 0, j = 1; j <= n; ++j) {
    if (j < n && any(labels[j] < all<T>(j))) {
      tied = true;
    } else if (j == n || j % Team::kGranule == 0) {
      if (tied) f(begin, j - begin);
      begin = j, tied = false;
    }
  }
}

// Blocks of one size, at most one in each lane. Those that start at the same index share a place.
template <class T>
struct Places {
  static constexpr int kMost = sizeof(T) / sizeof(Real<T>);

  int count = 0, starts[kMost] = {};
  Mask<T> lanes[kMost] = {};

  // Calls f(start, lanes) for each place.
  template <class F>
  UTP_FN void each(F f) {
    for (int k = 0; k < (kMost == 1 ? 1 : count); ++k) f(starts[k], lanes[k]);
  }
};

// Each lane's first block of m eigenvalues that starts behind `last`, which moves to its start.
// Sets `larger` if it sees a larger block.
template <class T>
UTP_FN Places<T> next_blocks(int n, const T* labels, int m, T& last, bool& larger) {
  Places<T> places;
  Mask<T> found = nowhere<T>();
  for (int at = 0; at + m <= n; ++at) {
    const T start = all<T>(at);
    const Mask<T> goes_on = at + m < n ? labels[at + m] == start : nowhere<T>();
    const Mask<T> lanes = labels[at + m - 1] == start && !goes_on && last < start && !found;
    larger |= any(goes_on);
    if (!any(lanes)) continue;
    const int k = places.kMost == 1 ? 0 : places.count;
    places.starts[k] = at, places.lanes[k] = lanes, ++places.count;
    found = found || lanes, last = select(lanes, start, last);
  }
  return places;
}

// H(i, j) = 1 / (w[j] − w[i]) between blocks, and 0 inside them.
template <class Team, class T>
UTP_FN void inverse_gaps(const Team& team, int n, const T* w, const T* labels, View<T> H) {
  team.each(n, [&](int i) { H(i, i) = all<T>(0); });
  team.each_lower(n, [&](int i, int j) {
    H(i, j) = select(labels[i] == labels[j], all<T>(0), all<T>(1) / (w[j] - w[i]));
    H(j, i) = -H(i, j);
  });
}

// A loss of the whole subspace of some near values has no terms between them, but rounding leaves
// noise in their numerators, the skew part of Y = Vᴴ V_bar. Returns where that is all there is, in
// the entries that is_near(i, j) names. Two `rows` are scratch.
template <class Team, class S, class T, class F>
UTP_FN Mask<T> only_noise(const Team& team, int n, View<S> Y, View<T> rows, F is_near) {
  T *const squares = rows.row(0), *const excess = rows.row(1);
  const T shrink = inverse_power(scale_of(largest(team, 1, n, n, Y, squares))), zero = all<T>(0);
  const Real<T> noise = Thresholds<T>::kNumeratorRoundings * Format<T>::kEps;
  team.each(n, [&](int j) {
    squares[j] = zero;
    for (int i = 0; i < n; ++i) squares[j] = add_squared(squares[j], Y(i, j) * shrink);
  });
  team.each(n, [&](int i) {
    excess[i] = zero;
    for (int j = 0; j < i; ++j) {
      const S skew = (Y(i, j) - conjugate(Y(j, i))) * shrink * all<T>(1 / noise);
      const T term = madd(squared(skew), all<T>(n), -(squares[i] + squares[j]));
      excess[i] = excess[i] + select(is_near(i, j), term, zero);
    }
  });
  T total = zero;
  for (int i = 0; i < n; ++i) total = total + excess[i];
  return total <= zero;
}

}  // namespace utp::UTP_TARGET
