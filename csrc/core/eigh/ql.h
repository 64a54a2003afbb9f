// The QL iteration with Wilkinson's shift, on a tridiagonal matrix of norm near 1.
//
// In each sweep every lane works on its own topmost unreduced block, and idles outside it. So a
// pack needs as many sweeps as its slowest lane, and no lane's arithmetic depends on another's.
#pragma once

#include "../base/entrywise.h"

namespace utp::UTP_TARGET {

// A backend may overload this.
template <class T>
UTP_FN void root_and_inverse(T square, T& length, T& inverse) {
  length = root(square), inverse = all<T>(1) / length;
}

// Where the entry e between two rows is not negligible.
template <class T>
UTP_INLINE Mask<T> couples(T e, T above, T below) {
  constexpr Real<T> kEps = Format<T>::kEps;
  return magnitude(e) > madd(T(kEps / 2), magnitude(above) + magnitude(below), T(kEps * kEps));
}

// The last diagonal entry of a block, less the shift from its top.
template <class T>
UTP_INLINE T shifted(T d_top, T d_next, T e_top, T d_bottom) {
  const T half = (d_next - d_top) * all<T>(0.5), radius = root(madd(half, half, e_top * e_top));
  return d_bottom - d_top + e_top * e_top / (half + select(half < all<T>(0), -radius, radius));
}

// A pair whose squares sum to less is far below the rounding error, and needs no rotation.
template <class T>
constexpr Real<T> kLeastTurned = Format<T>::kTiny / Format<T>::kEps;

// One sweep over rows `first` and beyond; those before have converged. Calls turn(i, cosine, sine)
// for rows (i, i+1), and returns the range of i, which is empty when all is done.
template <class T, class Turn>
UTP_FN Range ql_sweep(int n, int first, T* d, T* e, Turn turn) {
  const T zero = all<T>(0), one = all<T>(1);

  Range range = {n, n};
  T top = all<T>(n), bottom = zero, d_top = zero, d_next = zero, e_top = one, d_bottom = zero;
  T end = all<T>(n - 1), d_end = d[n - 1];
  for (int i = n - 2; i >= first; --i) {
    const Mask<T> coupled = couples(e[i], d[i], d[i + 1]);
    e[i] = select(coupled, e[i], zero);
    top = select(coupled, all<T>(i), top);
    d_top = select(coupled, d[i], d_top);
    d_next = select(coupled, d[i + 1], d_next);
    e_top = select(coupled, e[i], e_top);
    bottom = select(coupled, end, bottom);
    d_bottom = select(coupled, d_end, d_bottom);
    end = select(coupled, end, all<T>(i));
    d_end = select(coupled, d_end, d[i]);
    range.begin = any(coupled) ? i : range.begin;
  }
  if (range.begin == n) return range;
  for (range.end = n - 1; !any(bottom >= all<T>(range.end));) --range.end;

  T g = shifted(d_top, d_next, e_top, d_bottom);
  T c = one, s = one, p = zero;
  for (int i = range.end - 1; i >= range.begin; --i) {
    const T index = all<T>(i);
    const Mask<T> active = top <= index && index < bottom, last = top == index;
    const T f = s * e[i], b = c * e[i], square = madd(f, f, g * g);
    const Mask<T> turns = active && square > T(kLeastTurned<T>);
    T length, inverse;
    root_and_inverse(square, length, inverse);
    const T cosine = select(turns, g * inverse, one), sine = select(turns, f * inverse, zero);
    turn(i, cosine, sine);
    e[i + 1] = select(active && index + one < bottom, select(turns, length, g), e[i + 1]);
    const T below = d[i + 1] - p, t = madd(d[i] - below, sine, (b + b) * cosine);
    c = select(active, cosine, c);
    s = select(active, sine, s);
    p = select(active, sine * t, p);
    g = select(active, madd(cosine, t, -b), g);
    d[i + 1] = select(active, below + p, d[i + 1]);
    d[i] = select(last, d[i] - p, d[i]);
    e[i] = select(last, g, e[i]);
  }
  return range;
}

// A sweep takes its shift from the top, and leaves errors of that size in every row that it passes.
// So small eigenvalues stay accurate only if they come first. Reverses the order where they do not.
template <class Team, class T, class S>
UTP_FN void put_large_end_last(const Team& team, int n, T* d, T* e, bool vectors, View<S> Z) {
  if (n < 3) return;
  const T top = magnitude(d[0]) + magnitude(e[0]),
          bottom = magnitude(d[n - 1]) + magnitude(e[n - 2]);
  const Mask<T> reverse = top > bottom;
  team.sync();
  if (!any(reverse)) return;
  const auto exchange = [&](auto& a, auto& b) {
    const auto old = a;
    a = select(reverse, b, a), b = select(reverse, old, b);
  };
  team.each(n / 2, [&](int i) {
    exchange(d[i], d[n - 1 - i]);
    if (i < n - 2 - i) exchange(e[i], e[n - 2 - i]);
  });
  if (vectors) team.each(n / 2, n, [&](int i, int j) { exchange(Z(i, j), Z(n - 1 - i, j)); });
}

constexpr int kMostSweeps = 30;  // for each eigenvalue

// `ql_iterate` in the workspace. One member finds the rotations of a sweep, and all apply them.
template <class Team, class T, class S>
UTP_INLINE Mask<T> ql_shared(const Team& team, int n, T* d, T* e, T* cosines, T* sines,
                             bool vectors, View<S> Z) {
  const auto record = [=](int i, T c, T s) { cosines[i] = c, sines[i] = s; };
  Range range = {0, 0};
  for (int sweeps = 0; sweeps < kMostSweeps * n; ++sweeps) {
    range = team.solo([&] { return ql_sweep(n, range.begin, d, e, record); });
    if (range.begin == range.end) return nowhere<T>();
    if (!vectors) continue;
    team.strips(0, n, [=](auto strip) {
      using Value = UTP_VALUE(strip);
      Value lower = strip.load(Z.row(range.end));
      for (int i = range.end - 1; i >= range.begin; --i) {
        const Value upper = strip.load(Z.row(i));
        const Part<Value> c(cosines[i]), s(sines[i]);
        strip.store(Z.row(i + 1), madd(c, lower, s * upper));
        lower = madd(-s, lower, c * upper);
      }
      strip.store(Z.row(range.begin), lower);
    });
  }
  return largest(team, n, e) > all<T>(0);
}

// Leaves the eigenvalues in d, unsorted. With `vectors`, the rows of Z are rotated along.
// Returns where the iteration did not converge. A backend may overload this.
template <class Team, class T, class S>
UTP_FN Mask<T> ql_iterate(const Team& team, int n, T* d, T* e, T* cosines, T* sines, bool vectors,
                          View<S> Z) {
  return ql_shared(team, n, d, e, cosines, sines, vectors, Z);
}

// The sweeps leave errors of about √n roundings in the ascending eigenvalues w. One step of
// Newton's method on the determinant of the matrix (d, e) removes them, where no other eigenvalue
// is near.
template <class Team, class T>
UTP_FN void polish(const Team& team, int n, const T* d, const T* e, T* w, T* steps) {
  team.strips(0, n, [=](auto strip) {
    using Value = UTP_PART(strip);
    const Value x = strip.load(w), one = all<Value>(1);
    // Each pivot's inverse, its logarithmic derivative, and the sum of those.
    Value inverse = one / (Value(d[0]) - x), slope = inverse, sum = slope;
    for (int i = 1; i < n; ++i) {
      const Value share = Value(e[i - 1] * e[i - 1]) * inverse;
      inverse = one / (Value(d[i]) - x - share);
      slope = madd(share, slope, one) * inverse;
      sum = sum + slope;
    }
    strip.store(steps, one / sum);
  });
  const T most = larger(magnitude(w[0]), magnitude(w[n - 1])) * all<T>(n * Format<T>::kEps);
  team.each(n, [&](int j) {
    const T gap = smaller(j > 0 ? w[j] - w[j - 1] : all<T>(INFINITY),
                          j + 1 < n ? w[j + 1] - w[j] : all<T>(INFINITY));
    steps[j] = select(magnitude(steps[j]) < smaller(gap * all<T>(0.25), most), steps[j], all<T>(0));
  });
  team.each(n, [&](int j) { w[j] = w[j] + steps[j]; });
}

}  // namespace utp::UTP_TARGET
