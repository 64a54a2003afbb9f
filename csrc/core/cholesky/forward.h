// The Cholesky factor L = Uᴴ of the Hermitian part of a series, a row of U at a time.
//
// Row j of coefficient d of Uᴴ U = A has two terms with that row of U_d, which are
// U_0(j,j) U_d(j,:) and U_d(j,j) U_0(j,:). All others are known from earlier rows and coefficients.
#pragma once

#include "../base/hermitian_part.h"
#include "../base/sums.h"
#include "recurrence.h"

namespace utp::UTP_TARGET {

template <class Team, class S>
struct Cholesky {
  using T = Part<S>;
  enum { kA, kL };

  int D, n;
  View<S> U, F, extra;  // F holds A[0] until that is judged
  View<T> rows;
  T* inverses;

  UTP_FN Cholesky(Shape shape, Workspace<Team, S>& space)
      : D(shape.D),
        n(shape.N),
        U(space.fast.series(D, n, n)),
        F(space.fast.matrix(n, n)),
        extra(space.rare.series(2, n, n)),
        rows(space.fast.real_matrix(2, n)),
        inverses(space.fast.real_vector(n)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    HermitianReader<T> reader = {Read(job.option)};
    Mask<T> failed = nowhere<T>();
    for (int d = 0; d < D; ++d) {
      io.load(kA, d, n, n, F);
      reader.take(team, n, F, rows);
      for (int j = 0; j < n; ++j) find_row(team, d, j);
      clear_lower(team, n, U[d]);
      if (d == 0) failed = judge(team);
    }
    spoil(team, failed || reader.bad(), D, n, n, U);
    for (int d = 0; d < D; ++d) {
      transpose(team, n, U[d], F);
      io.store(kL, d, n, n, F);
    }
    io.store_info(reader.status(flag<T>(failed, kRankDeficient)));
  }

  UTP_FN void find_row(const Team& team, int d, int j) const {
    team.strips(j, n, [U = U, F = F, d, j](auto strip) {
      using Value = UTP_VALUE(strip);
      Value sum = strip.load(F.row(j));
      for (int a = 0; a <= d; ++a) {
        const auto left = [&](int k) { return Value(-conjugate(U[a](k, j))); };
        sum = add_terms<16>(sum, 0, j, left, [&](int k) { return strip.load(U[d - a].row(k)); });
      }
      for (int a = 1; a < d; ++a)
        sum = madd(Part<Value>(-real_part(U[a](j, j))), strip.load(U[d - a].row(j)), sum);
      strip.store(U[d].row(j), strip.own(sum));
    });
    const T rest = real_part(U[d](j, j));
    const T diagonal = d == 0 ? root(rest) : rest * inverses[j] * all<T>(0.5);
    const T inverse = d == 0 ? reciprocal(diagonal) : inverses[j];
    team.sync();
    team.strips(j + 1, n, [U = U, d, j, diagonal, inverse](auto strip) {
      using Factor = UTP_PART(strip);
      auto row = strip.load(U[d].row(j));
      if (d > 0) row = madd(Factor(-diagonal), strip.load(U.row(j)), row);
      strip.store(U[d].row(j), row * Factor(inverse));
    });
    team.each(1, [&](int) { U[d](j, j) = S(diagonal), inverses[j] = inverse; });
  }

  // Where A[0] is not positive definite to working precision, by the rule of lu/factors.h. Without
  // pivoting, a pivot that is pure noise can keep more than half of its digits.
  UTP_FN Mask<T> judge(const Team& team) const {
    const Real<T> eps = Format<T>::kEps, doubtful = root(root(eps));
    Mask<T> failed = nowhere<T>(), suspect = failed;
    for (int j = 0; j < n; ++j) {
      const T pivot = squared(real_part(U(j, j))), entry = real_part(F(j, j));
      failed = failed || !(pivot > entry * T(2 * eps));
      suspect = suspect || pivot <= entry * T(doubtful);
    }
    team.sync();
    if (!any(suspect && !failed)) return failed;

    // With a diagonal near 1, the inverse stays in range.
    const View<S> scaled = extra, inverse = extra[1];
    T *const shrink = rows.row(0), *const sums = rows.row(1);
    team.each(n, [&](int j) {
      shrink[j] = inverse_power(scale_of(root(real_part(F(j, j)))));
      sums[j] = inverses[j] * inverse_power(shrink[j]);
    });
    team.each(n, n, [&](int i, int j) {
      scaled(i, j) = U(i, j) * shrink[j];
      inverse(i, j) = S(i == j ? sums[j] : all<T>(0));
    });
    solve_hermitian(team, n, scaled, sums, inverse);
    team.each(n, [&](int i) {
      T sum = all<T>(0);
      for (int j = 0; j < n; ++j)
        sum = madd(magnitude(F(i, j)) * shrink[i] * shrink[j], magnitude(inverse(i, j)), sum);
      sums[i] = sum;
    });
    return failed ||
           (suspect && largest(team, n, sums) * T(Thresholds<T>::rank_rtol(n)) >= all<T>(1));
  }
};

}  // namespace utp::UTP_TARGET
