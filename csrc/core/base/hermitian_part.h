// Reading a Hermitian matrix out of a square one.
#pragma once

#include "entrywise.h"
#include "thresholds.h"

namespace utp::UTP_TARGET {

// Makes A the Hermitian matrix that `read` names, and returns its largest magnitude. If the check
// is asked for, `skew` gets the largest |A − Aᴴ|. The first two rows of `rows` are scratch.
template <class Team, class S, class T>
UTP_FN T symmetrize(const Team& team, int n, View<S> A, Read read, View<T> rows, T& skew) {
  const bool triangle = read == Read::kLower || read == Read::kUpper;
  const View<S> source = read == Read::kUpper ? A.transposed() : A;
  team.each(n, [&](int i) {
    const S diagonal = source(i, i);
    T size = grow(all<T>(0), real_part(diagonal)), difference = all<T>(0);
    if constexpr (kIsComplex<S>) {
      if (!triangle) size = grow(size, diagonal.im);
      difference = magnitude(diagonal.im + diagonal.im), A(i, i) = S(diagonal.re);
    }
    for (int j = 0; j < i; ++j) {
      const S a = source(i, j), b = conjugate(source(j, i));
      const S value = triangle ? a : madd(a, all<T>(0.5), b * all<T>(0.5));
      difference = larger(magnitude(a - b), difference);
      size = grow(size, value);
      source(i, j) = value, source(j, i) = conjugate(value);
    }
    rows(0, i) = size;
    rows(1, i) = difference;
  });
  if (read == Read::kCheckedSymmetricPart) skew = largest(team, n, rows.row(1));
  return largest(team, n, rows.row(0));
}

// `symmetrize` for one coefficient after another, with what it has found so far.
template <class T>
struct HermitianReader {
  Read read;
  T size = all<T>(0), skew = all<T>(0);
  Mask<T> unsymmetric = nowhere<T>();

  // Returns this coefficient's largest magnitude.
  template <class Team, class S>
  UTP_FN T take(const Team& team, int n, View<S> A, View<T> rows) {
    const T own = symmetrize(team, n, A, read, rows, skew);
    size = larger(own, size);
    unsymmetric = unsymmetric || skew > size * T(Thresholds<T>::kAsymmetry);
    return own;
  }

  UTP_FN Mask<T> bad() const { return !is_finite(size); }

  // An item that is not finite has no other status.
  UTP_FN T status(T others) const {
    return flag(bad(), kNotFinite, others + flag<T>(unsymmetric, kUnsymmetric));
  }
};

template <class Team, class S>
UTP_FN void take_hermitian_part(const Team& team, int n, View<S> A) {
  const auto half = all<Part<S>>(0.5);
  team.each_lower(n, [&](int i, int j) {
    A(i, j) = madd(A(i, j), half, conjugate(A(j, i)) * half);
    A(j, i) = conjugate(A(i, j));
  });
  if constexpr (kIsComplex<S>) team.each(n, [&](int i) { A(i, i) = S(A(i, i).re); });
}

}  // namespace utp::UTP_TARGET
