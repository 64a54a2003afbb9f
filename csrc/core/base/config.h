// What lets one set of templates compile for every instruction set and for CUDA.
#pragma once

// Each build of the core lives in a namespace of its own. Otherwise the linker could merge an
// inline function compiled for AVX-512 with its baseline twin.
#ifndef UTP_TARGET
#define UTP_TARGET generic
#endif

// A GPU's kernels decide for themselves what is inlined, and define these three first.
#ifndef UTP_FN
#define UTP_FN inline
#define UTP_INLINE UTP_FN __attribute__((always_inline))

// Keeps a rare path out of the kernels that are inlined whole for small sizes. Call a rare method
// on `spare(object)`: once an object's address escapes, the compiler forgets its constant sizes.
#define UTP_RARE UTP_FN __attribute__((noinline))
#endif

namespace utp::UTP_TARGET {

template <class Object>
UTP_FN Object spare(const Object& object) {
  return object;
}

}  // namespace utp::UTP_TARGET
