#include "driver.h"

#include <dlfcn.h>

#include <string>

namespace utp::cuda {
namespace {

template <class Function>
Function find(const char* name) {
  static void* const library = [] {
    void* found = dlopen("libcuda.so.1", RTLD_NOW);
    if (!found) throw Failure(std::string("NVIDIA's driver cannot be loaded: ") + dlerror());
    return found;
  }();
  void* const symbol = dlsym(library, name);
  if (!symbol) throw Failure(std::string("NVIDIA's driver has no ") + name);
  return reinterpret_cast<Function>(symbol);
}

}  // namespace

void check(int result, const char* call) {
  if (result == 0) return;
  const char* text = nullptr;
  find<int (*)(int, const char**)>("cuGetErrorString")(result, &text);
  throw Failure(std::string(call) + " failed: " + (text ? text : std::to_string(result)));
}

const Driver& driver() {
#define UTP_FIND(name, ...) {#name, find<int (*)(__VA_ARGS__)>(#name)},
  static const Driver found = {UTP_DRIVER_FUNCTIONS(UTP_FIND)};
#undef UTP_FIND
  return found;
}

}  // namespace utp::cuda
