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

#include "eigh/forward.h"
#include "eigh/pullback.h"
#include "matmul/forward.h"
#include "qr/forward.h"
#include "qr/pullback.h"

namespace utp::UTP_TARGET {

// Stands for a kernel's template where a value is needed.
template <template <class, class> class Template>
struct KernelTag {
  template <class Team, class T>
  using For = Template<Team, T>;
};

template <class F>
constexpr auto with_kernel(Kernel kernel, F f) {
  switch (kernel) {
    case Kernel::kQr:
      return f(KernelTag<Qr>());
    case Kernel::kQrPullback:
      return f(KernelTag<QrPullback>());
    case Kernel::kEigh:
      return f(KernelTag<Eigh>());
    case Kernel::kMatmul:
      return f(KernelTag<Matmul>());
    default:
      return f(KernelTag<Resolvent>());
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
