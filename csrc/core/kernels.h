// The list of kernels.
//
// A kernel is a class template over a team and a scalar type. Its constructor lays out the
// workspace, and `run(team, io, job)` handles one matrix, or one pack of them. The backend's `io`
// moves data, and like a team's calls each of its own ends with a barrier:
//
//   load(operand, d, rows, columns, View)    store(operand, d, rows, columns, View)
//   store_info(T)                            store_determined(n, const T*)
//
// Which io calls are made depends on the job alone, never on values, so several teams may share
// the work of moving their matrices.
#pragma once

#include "base/on_complex.h"
#include "cholesky/forward.h"
#include "cholesky/pullback.h"
#include "eigh/forward.h"
#include "eigh/hermitian.h"
#include "eigh/pullback.h"
#include "functions/exponential.h"
#include "functions/hermitian.h"
#include "functions/polar.h"
#include "functions/principal.h"
#include "functions/schur.h"
#include "lu/det.h"
#include "lu/forward.h"
#include "matmul/forward.h"
#include "qr/forward.h"
#include "qr/pullback.h"
#include "rank/pivoting.h"
#include "svd/forward.h"
#include "svd/pullback.h"

namespace utp::UTP_TARGET {

// Stands for a kernel's template where a value is needed.
template <template <class, class> class Template, bool kComplex = false>
struct KernelTag {
  template <class Team, class T>
  using For = Template<Team, T>;
};

template <template <class, class> class Template>
struct KernelTag<Template, true> {
  template <class Team, class T>
  using For = OnComplex<Template, Team, T>;
};

// The kernels from Kernel::kDet on, and all complex ones, need a team whose granule is 1. Those
// from Kernel::kSchur on exist only for complex doubles.
template <bool kComplex = false, class R = double, class F>
constexpr auto with_kernel(Kernel kernel, F f) {
  switch (kernel) {
    case Kernel::kQr:
      return f(KernelTag<Qr, kComplex>());
    case Kernel::kQrPullback:
      return f(KernelTag<QrPullback, kComplex>());
    case Kernel::kEigh:
      if constexpr (kComplex)
        return f(KernelTag<HermitianEigh, true>());
      else
        return f(KernelTag<Eigh>());
    case Kernel::kMatmul:
      return f(KernelTag<Matmul, kComplex>());
    case Kernel::kCholesky:
      return f(KernelTag<Cholesky, kComplex>());
    case Kernel::kCholeskyPullback:
      return f(KernelTag<CholeskyPullback, kComplex>());
    case Kernel::kLu:
      return f(KernelTag<Lu, kComplex>());
    case Kernel::kDet:
      return f(KernelTag<Det, kComplex>());
    case Kernel::kSvd:
      return f(KernelTag<Svd, kComplex>());
    case Kernel::kSvdPullback:
      return f(KernelTag<SvdPullback, kComplex>());
    case Kernel::kFunction:
      return f(KernelTag<HermitianFunction, kComplex>());
    case Kernel::kExponential:
      return f(KernelTag<Exponential, kComplex>());
    case Kernel::kPolar:
      return f(KernelTag<Polar, kComplex>());
    case Kernel::kPolarPullback:
      return f(KernelTag<PolarPullback, kComplex>());
    case Kernel::kPivoting:
      return f(KernelTag<Pivoting, kComplex>());
    default:
      if constexpr (kComplex && sizeof(R) == sizeof(double)) {
        if (kernel == Kernel::kSchur) return f(KernelTag<Schur, true>());
        if (kernel == Kernel::kPrincipal) return f(KernelTag<Principal, true>());
      }
      return f(KernelTag<Resolvent, kComplex>());
  }
}

// The workspace that one matrix needs, in scalars.
template <class Tag, class Team, class T>
UTP_FN Workspace<Team, T> measure(Shape shape) {
  Workspace<Team, T> space;
  [[maybe_unused]] const typename Tag::template For<Team, T> kernel(shape, space);
  return space;
}

}  // namespace utp::UTP_TARGET
