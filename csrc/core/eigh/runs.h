// Runs of ascending values that rounding may have parted. grouping.h says which of them are ties.
#pragma once

#include "../base/thresholds.h"

namespace utp::UTP_TARGET {

// One member of a team calls the methods that write labels.
template <class T>
struct Runs {
  using Limits = Thresholds<T>;

  int D, n;
  const T* w;
  const T* rounding;  // per value: its change when the entries of A[0] are rounded
  const T* error;     // per value: its distance from the Rayleigh quotient
  T* keeps;           // scratch

  UTP_FN Real<T> isolation() const {
    return D == 1 ? Limits::kIsolation : Limits::kSeriesIsolation;
  }

  UTP_FN T gap(int j) const { return w[j] - w[j - 1]; }

  // The width that rounding gives a tie of m values.
  UTP_FN static T width(T m, T rounding, T error) {
    return madd(madd(root(m), all<T>(2), T(Limits::kTieRoundings)), rounding, error + error);
  }

  UTP_FN T noise(int j) const {
    return width(all<T>(2), larger(rounding[j], rounding[j - 1]), larger(error[j], error[j - 1]));
  }

  // Labels the runs in which linked(j) joins j to j − 1.
  template <class F>
  UTP_FN void link(T* labels, F linked) const {
    labels[0] = all<T>(0);
    for (int j = 1; j < n; ++j) labels[j] = select(linked(j), labels[j - 1], all<T>(j));
  }

  UTP_FN bool has_ties(const T* labels) const {
    bool found = false;
    for (int j = 1; j < n; ++j) found |= any(labels[j] < all<T>(j));
    return found;
  }

  // Labels the ties. near(j) says whether j may be tied with j − 1 at all.
  template <class F>
  UTP_FN void find_ties(T* labels, F near) const {
    link(labels, [&](int j) { return near(j) && gap(j) <= noise(j); });
    prune(labels, true, [&](int j) { return near(j) && gap(j) == all<T>(0); });
  }

  // Labels the ties `tight` and the runs on trial, and returns whether there are such runs.
  // coupling[j] is the share of A[1] that lies between the vectors of j and j − 1.
  template <class F>
  UTP_FN bool find_trials(T* labels, const T* tight, const T* coupling, F near) const {
    const auto tied = [&](int j) { return tight[j] == tight[j - 1]; };
    link(labels, [&](int j) { return tied(j) || (near(j) && coupling[j] * gap(j) <= noise(j)); });
    prune(labels, false, tied);
    bool found = false;
    for (int j = 1; j < n; ++j) found |= any(labels[j] < tight[j]);
    return found;
  }

 private:
  // Breaks up the runs that are not `isolation` times their width from their neighbours or, with
  // `narrow`, are wider than rounding. The links that `stays` names are left.
  template <class F>
  UTP_FN void prune(T* labels, bool narrow, F stays) const {
    const T zero = all<T>(0), far = all<T>(INFINITY);
    T first = zero, before = far, most_rounding = zero, most_error = zero;
    // The verdict that counts is that of a run's last member.
    for (int j = 0; j < n; ++j) {
      const Mask<T> starts = labels[j] == all<T>(j);
      first = select(starts, w[j], first);
      before = select(starts, j > 0 ? gap(j) : far, before);
      most_rounding = larger(select(starts, zero, most_rounding), rounding[j]);
      most_error = larger(select(starts, zero, most_error), error[j]);
      const T span = w[j] - first, count = all<T>(j + 1) - labels[j];
      Mask<T> good = span * T(isolation()) <= smaller(before, j + 1 < n ? gap(j + 1) : far);
      if (narrow) good = good && span <= width(count, most_rounding, most_error);
      keeps[j] = select(good, all<T>(1), zero);
    }
    for (int j = n - 2; j >= 0; --j)
      keeps[j] = select(labels[j] == labels[j + 1], keeps[j + 1], keeps[j]);
    link(labels, [&](int j) { return (labels[j] < all<T>(j) && keeps[j] > zero) || stays(j); });
  }
};

}  // namespace utp::UTP_TARGET
