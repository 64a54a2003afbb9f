// Running a kernel on complex matrices, with a backend that knows only real ones.
//
// A complex m×n matrix lies in memory and in the workspace as a real m×2n one.
#pragma once

#include "entrywise.h"

namespace utp::UTP_TARGET {

// A backend may overload this for a team.
template <class Team, class T>
UTP_FN void multiply_complex(const Team& team, const Product<Complex<T>>& product) {
  team.each(product.rows, product.columns, [&](int i, int j) { product.entry(i, j); });
}

template <class Team, class T>
struct ComplexTeam : Team {
  static_assert(Team::kGranule == 1);
  UTP_FN static int stride(int columns) { return (Team::stride(2 * columns) + 1) / 2; }

  template <class F>
  UTP_FN void strips(int begin, int end, F f) const {
    this->each(end - begin, [&](int j) { f(Column<Complex<T>>{begin + j, begin + j + 1}); });
  }

  UTP_INLINE void multiply(const Product<Complex<T>>& product) const {
    multiply_complex(static_cast<const Team&>(*this), product);
  }
};

template <class Team, class T>
constexpr bool kIsCramped<ComplexTeam<Team, T>> = kIsCramped<Team>;

template <class Team, class Io, class T>
struct ComplexIo : Io {
  using Io::load;
  using Io::store;

  const Team& team;
  unsigned transposed, conjugated;

  UTP_FN void load(int operand, int d, int m, int n, View<Complex<T>> to) const {
    Io::load(operand, d, m, 2 * n, parts(to));
    if (transposed >> operand & 1)
      team.each_lower(n, [&](int i, int j) {
        const Complex<T> lower = to(i, j);
        to(i, j) = to(j, i), to(j, i) = lower;
      });
    if (conjugated >> operand & 1)
      team.each(m, n, [&](int i, int j) { to(i, j).im = -to(i, j).im; });
  }

  UTP_FN void store(int operand, int d, int m, int n, View<Complex<T>> from) const {
    Io::store(operand, d, m, 2 * n, parts(from));
  }
};

template <template <class, class> class Template, class Team, class T>
struct OnComplex {
  using Inner = ComplexTeam<Team, T>;
  using Body = Template<Inner, Complex<T>>;

  Body body;

  UTP_FN OnComplex(Shape shape, Workspace<Team, T>& space) : body(lay_out(shape, space)) {}

  template <class Io>
  UTP_FN void run(const Team& team, const Io& io, const Job& job) const {
    body.run(Inner{team}, ComplexIo<Team, Io, T>{io, team, job.transposed, job.conjugated}, job);
  }

 private:
  UTP_FN static Body lay_out(Shape shape, Workspace<Team, T>& space) {
    Workspace<Inner, Complex<T>> pairs = {{reinterpret_cast<Complex<T>*>(space.fast.base)},
                                          {reinterpret_cast<Complex<T>*>(space.rare.base)}};
    const Body body(shape, pairs);
    space.fast.used = 2 * pairs.fast.used, space.rare.used = 2 * pairs.rare.used;
    return body;
  }
};

}  // namespace utp::UTP_TARGET
