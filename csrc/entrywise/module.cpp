// torch_utp._entrywise: one pass over the entries for all the terms of a series, on the CPU.
//
// A series is a list of addresses of contiguous arrays of one length, with 0 for a known zero or
// for a result that is not wanted. The one caller, _engine/shortcuts/fused.py, has checked them.
// pybind11 would take several times as long to compile as the kernels.
#include <Python.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstring>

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
          u[0] = job.equation == Equation::RICCATI ? c + (a + b * y[0]) * y[0] : y[0];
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

using Kernel = void (*)(const Job&, std::int64_t, std::int64_t);

template <class Real>
void baseline(const Job& job, std::int64_t start, std::int64_t stop) {
  Lanes<Real>::run(job, start, stop);
}

#ifdef __x86_64__
// Memory limits the speed, so wider registers would add nothing. Both builds give the same bits.
template <class Real>
__attribute__((target("avx2"))) void avx2(const Job& job, std::int64_t start, std::int64_t stop) {
  Lanes<Real>::run(job, start, stop);
}
#endif

template <class Real>
Kernel best() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2")) return avx2<Real>;
#endif
  return baseline<Real>;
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
  int equation, is_pullback, is_double;
  [[maybe_unused]] int threads;
  long long bytes;
  if (!PyArg_ParseTuple(arguments, "idddO&O&O&O&ipLpi", &equation, &job.a, &job.b, &job.c,
                        read_series, &job.x, read_series, &job.other, read_series, &job.bar,
                        read_series, &job.results, &job.D, &is_pullback, &bytes, &is_double,
                        &threads))
    return nullptr;
  job.is_product = equation < 0;
  job.is_pullback = is_pullback;
  job.equation = Equation(equation);
  const Kernel kernel = is_double ? best<double>() : best<float>();
  constexpr long long SHARE = 512 * WIDTH;
  if (bytes <= SHARE) {
    kernel(job, 0, bytes);
    Py_RETURN_NONE;
  }
  PyThreadState* state = PyEval_SaveThread();
#ifdef _OPENMP
#pragma omp parallel for schedule(static) num_threads(threads) if (threads > 1)
#endif
  for (long long at = 0; at < bytes; at += SHARE) kernel(job, at, std::min(bytes, at + SHARE));
  PyEval_RestoreThread(state);
  Py_RETURN_NONE;
}

PyMethodDef methods[] = {{"run", run, METH_VARARGS, nullptr}, {}};
PyModuleDef module = {
    PyModuleDef_HEAD_INIT, "_entrywise", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__entrywise() { return PyModule_Create(&module); }
