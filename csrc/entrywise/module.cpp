// torch_utp._entrywise: one pass over the entries for all the terms of a series, on the CPU.
//
// A series is a list of addresses of contiguous arrays of one length, with 0 for a known zero or
// for a result that is not wanted. _engine/compiled.py has checked them.
// pybind11 would take several times as long to compile as the kernels.
#include <Python.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstring>
#include <type_traits>

#include "../core/entrywise/recurrences.h"

using namespace utp::UTP_TARGET::entrywise;

namespace {

using Addresses = std::array<char*, MOST_TERMS>;

struct Job {
  int D;
  Addresses x, other, bar, results;
  bool is_product, is_pullback;
  Equation equation;
  double a, b, c;
};

// Two registers of AVX2, since the steps of one recurrence wait for each other.
constexpr std::int64_t WIDTH = 64;

template <class Real>
struct Pair {
  typedef Real Register __attribute__((vector_size(WIDTH / 2)));
  Register low, high;

  UTP_INLINE Pair& operator+=(const Pair& y) { return *this = {low + y.low, high + y.high}; }
  UTP_INLINE Pair& operator*=(Real s) { return *this = s * *this; }
  UTP_INLINE Pair operator*(const Pair& y) const { return {low * y.low, high * y.high}; }
  UTP_INLINE friend Pair operator*(Real s, const Pair& y) { return {s * y.low, s * y.high}; }
  UTP_INLINE friend Pair operator+(Real s, const Pair& y) { return {s + y.low, s + y.high}; }
};

template <class Real>
struct Lanes {
  typedef Real Unaligned __attribute__((vector_size(WIDTH / 2), aligned(1), may_alias));
  using T = Pair<Real>;

  static UTP_INLINE void load(const Addresses& from, int D, std::int64_t at, std::int64_t bytes,
                              Series<T>& x) {
    x.present = 0;
    for (int k = 0; k < D; ++k) {
      if (!from[k]) continue;
      x.present |= 1u << k;
      const Unaligned* source = reinterpret_cast<const Unaligned*>(from[k] + at);
      if (bytes == WIDTH) {
        x[k] = {source[0], source[1]};
      } else {
        x[k] = T();
        std::memcpy(&x[k], source, bytes);
      }
    }
  }

  static UTP_INLINE void store(char* to, std::int64_t bytes, const T& term) {
    Unaligned* target = reinterpret_cast<Unaligned*>(to);
    if (bytes == WIDTH) {
      target[0] = term.low;
      target[1] = term.high;
    } else {
      const T spare = term;  // whose address may escape
      std::memcpy(to, &spare, bytes);
    }
  }

  static UTP_INLINE void run(const Job& job, std::int64_t start, std::int64_t stop) {
    const int D = job.D;
    const Real a = Real(job.a), b = Real(job.b), c = Real(job.c);
    Series<T> x = {}, y = {}, u = {}, bar = {};
    for (std::int64_t at = start; at < stop; at += WIDTH) {
      const std::int64_t bytes = std::min(WIDTH, stop - at);
      load(job.x, D, at, bytes, x);
      load(job.other, D, at, bytes, y);
      if (!job.is_product) {
        // `other` holds the value, and the slope unless that follows from the value.
        if (y.has(1)) {
          u[0] = y[1];
        } else {
          u[0] = first_slope(job.equation, a, b, c, y[0]);
        }
        u.present = ~0u;
        lift(job.equation, a, b, D, job.is_pullback ? D : D - 1, x, y, u);
      }
      if (job.is_pullback) load(job.bar, D, at, bytes, bar);
      for (int k = 0; k < D; ++k) {
        if (!job.results[k]) continue;
        T term;
        if (job.is_pullback) {
          correlate(k, D, bar, job.is_product ? y : u, term);
        } else if (job.is_product) {
          convolve(k, x, y, term);
        } else {
          term = y[k];
        }
        store(job.results[k] + at, bytes, term);
      }
    }
  }
};

// The mean of a b over the middle axis of (outer, count, row). With y0, a and b are term 1 of an
// argument, and the results are term 1 of the function and the mean of its term 2.
struct Pooling {
  enum { kA, kB, kMean, kY0, kSlope, kX2, kY1 };
  Addresses at;
  long long count, row_bytes;
  int repeats;  // whether a and b hold one block for all of the outer axis
  Equation equation;
  double a, b, c;
};

constexpr std::int64_t AHEAD = 4096;  // bytes

// Calls f(i, a null T*) for the numbers from i on, where T is a register and at the end one number.
template <class Real, class F>
UTP_INLINE void each(std::int64_t n, F f) {
  constexpr std::int64_t kLanes = WIDTH / sizeof(Real);
  for (std::int64_t i = 0; i + kLanes <= n; i += kLanes) f(i, static_cast<Pair<Real>*>(nullptr));
  for (std::int64_t i = n - n % kLanes; i < n; ++i) f(i, static_cast<Real*>(nullptr));
}

template <class T, class Real>
UTP_INLINE T read(const Real* from) {
  if constexpr (std::is_same_v<T, Real>) {
    return *from;
  } else {
    const auto* halves = reinterpret_cast<const typename Lanes<Real>::Unaligned*>(from);
    return {halves[0], halves[1]};
  }
}

template <class T, class Real>
UTP_INLINE void write(Real* to, const T& x) {
  if constexpr (std::is_same_v<T, Real>)
    *to = x;
  else
    Lanes<Real>::store(reinterpret_cast<char*>(to), WIDTH, x);
}

template <class Real>
UTP_INLINE void work(const Pooling& job, std::int64_t start, std::int64_t stop) {
  const std::int64_t n = job.row_bytes / sizeof(Real), count = job.count;
  const Real a = Real(job.a), b = Real(job.b), c = Real(job.c), share = Real(1) / Real(count);
  for (std::int64_t item = start; item < stop; ++item) {
    const auto row = [&](int operand, std::int64_t k) {
      return job.at[operand] ? reinterpret_cast<Real*>(job.at[operand]) + k * n : nullptr;
    };
    const std::int64_t first = job.repeats ? 0 : item * count;
    const Real *left = row(Pooling::kA, first), *right = row(Pooling::kB, first);
    const Real *y0 = row(Pooling::kY0, item), *slope = row(Pooling::kSlope, item);
    const Real* x2 = row(Pooling::kX2, item);
    Real *mean = row(Pooling::kMean, item), *y1 = row(Pooling::kY1, item * count);
    const auto slope_at = [&](std::int64_t i, auto* kind) __attribute__((always_inline)) {
      using T = std::remove_pointer_t<decltype(kind)>;
      return slope ? read<T>(slope + i) : first_slope(job.equation, a, b, c, read<T>(y0 + i));
    };
    std::fill_n(mean, n, Real(0));
    for (std::int64_t k = 0; k < count * n; k += n)
      each<Real>(n, [&](std::int64_t i, auto* kind) __attribute__((always_inline)) {
        using T = std::remove_pointer_t<decltype(kind)>;
        // The processor's own guesses stop at the end of each page.
        __builtin_prefetch(left + k + i + AHEAD / sizeof(Real));
        if (y0) __builtin_prefetch(y1 + k + i + AHEAD / sizeof(Real), 1);
        const T x = read<T>(left + k + i);
        T sum = read<T>(mean + i);
        write(mean + i, sum += x * read<T>(right + k + i));
        if (y0) write(y1 + k + i, x * slope_at(i, kind));
      });
    each<Real>(n, [&](std::int64_t i, auto* kind) __attribute__((always_inline)) {
      using T = std::remove_pointer_t<decltype(kind)>;
      T top = share * read<T>(mean + i);
      if (y0) {
        const T u = slope_at(i, kind);
        top = top * half_curvature(job.equation, a, b, read<T>(y0 + i), u);
        if (x2) top += u * read<T>(x2 + i);
      }
      write(mean + i, top);
    });
  }
}

// For matrices M of shape (outer, count, n, n), tr M and the mean of tr M^2 over the middle axis.
struct Traces {
  enum { kMatrices, kEach, kMean };
  Addresses at;
  long long count, n;
};

template <class Real>
UTP_INLINE void work(const Traces& job, std::int64_t start, std::int64_t stop) {
  const auto operand = [&](int k) { return reinterpret_cast<Real*>(job.at[k]); };
  const std::int64_t n = job.n, count = job.count;
  for (std::int64_t item = start; item < stop; ++item) {
    double squares = 0;
    for (std::int64_t k = item * count; k < (item + 1) * count; ++k) {
      const Real* M = operand(Traces::kMatrices) + k * n * n;
      double trace = 0;
      for (std::int64_t i = 0; i < n; ++i) {
        const double diagonal = M[i * n + i];
        double pairs = 0;
        for (std::int64_t j = 0; j < i; ++j) pairs += M[i * n + j] * M[j * n + i];
        trace += diagonal;
        squares += 2 * pairs + diagonal * diagonal;
      }
      operand(Traces::kEach)[k] = Real(trace);
    }
    operand(Traces::kMean)[item] = Real(squares / count);
  }
}

template <class Real>
UTP_INLINE void work(const Job& job, std::int64_t start, std::int64_t stop) {
  Lanes<Real>::run(job, start, stop);
}

template <class Real, class Task>
void baseline(const Task& task, std::int64_t start, std::int64_t stop) {
  work<Real>(task, start, stop);
}

#ifdef __x86_64__
// Memory limits the speed, so wider registers would add nothing. Both builds give the same bits.
template <class Real, class Task>
__attribute__((target("avx2"))) void avx2(const Task& task, std::int64_t start, std::int64_t stop) {
  work<Real>(task, start, stop);
}
#endif

constexpr long long SHARE = 512 * WIDTH;  // bytes that are worth a thread's while

// Runs a task from 0 to `stop`, in pieces of `step`.
template <class Task>
PyObject* share_out(const Task& task, bool is_double, long long stop, long long step,
                    [[maybe_unused]] int threads) {
  auto kernel = is_double ? baseline<double, Task> : baseline<float, Task>;
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2")) kernel = is_double ? avx2<double, Task> : avx2<float, Task>;
#endif
  if (stop <= step) {
    kernel(task, 0, stop);
    Py_RETURN_NONE;
  }
  PyThreadState* state = PyEval_SaveThread();
#ifdef _OPENMP
#pragma omp parallel for schedule(static) num_threads(threads) if (threads > 1)
#endif
  for (long long at = 0; at < stop; at += step) kernel(task, at, std::min(stop, at + step));
  PyEval_RestoreThread(state);
  Py_RETURN_NONE;
}

// A converter for PyArg_ParseTuple.
int read_series(PyObject* list, void* to) {
  if (!PyList_Check(list) || PyList_GET_SIZE(list) > MOST_TERMS) {
    PyErr_SetString(PyExc_ValueError, "A series must be a short list of addresses.");
    return 0;
  }
  for (Py_ssize_t k = 0; k < PyList_GET_SIZE(list); ++k)
    (*static_cast<Addresses*>(to))[k] =
        static_cast<char*>(PyLong_AsVoidPtr(PyList_GET_ITEM(list, k)));
  return !PyErr_Occurred();
}

// An equation below 0 stands for the product of x and `other`, or with `bar` its pullback to x.
PyObject* run(PyObject*, PyObject* arguments) {
  Job job = {};
  int equation, is_pullback, is_double, threads;
  long long bytes;
  if (!PyArg_ParseTuple(arguments, "idddO&O&O&O&ipLpi", &equation, &job.a, &job.b, &job.c,
                        read_series, &job.x, read_series, &job.other, read_series, &job.bar,
                        read_series, &job.results, &job.D, &is_pullback, &bytes, &is_double,
                        &threads))
    return nullptr;
  job.is_product = equation < 0;
  job.is_pullback = is_pullback;
  job.equation = Equation(equation);
  return share_out(job, is_double, bytes, SHARE, threads);
}

PyObject* pool(PyObject*, PyObject* arguments) {
  Pooling job = {};
  long long outer;
  int equation, is_double, threads;
  if (!PyArg_ParseTuple(arguments, "idddO&LLLppi", &equation, &job.a, &job.b, &job.c, read_series,
                        &job.at, &outer, &job.count, &job.row_bytes, &job.repeats, &is_double,
                        &threads))
    return nullptr;
  job.equation = Equation(equation);
  return share_out(job, is_double, outer, SHARE / (job.count * job.row_bytes) + 1, threads);
}

PyObject* traces(PyObject*, PyObject* arguments) {
  Traces job = {};
  long long outer;
  int is_double, threads;
  if (!PyArg_ParseTuple(arguments, "O&LLLpi", read_series, &job.at, &outer, &job.count, &job.n,
                        &is_double, &threads))
    return nullptr;
  return share_out(job, is_double, outer, SHARE / (job.count * job.n * job.n) + 1, threads);
}

PyMethodDef methods[] = {{"run", run, METH_VARARGS, nullptr},
                         {"pool", pool, METH_VARARGS, nullptr},
                         {"traces", traces, METH_VARARGS, nullptr},
                         {}};
PyModuleDef module = {
    PyModuleDef_HEAD_INIT, "_entrywise", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__entrywise() { return PyModule_Create(&module); }
