// torch_utp._cpu. It takes addresses and sizes, and does not link against torch.
#include <cstring>

#include "../binding.h"
#include "batch.h"

namespace py = pybind11;

PYBIND11_MODULE(_cpu, module) {
  module.def("instruction_sets", [] {
    py::list names;
    for (const std::string& name : utp::instruction_sets()) names.append(name);
    return names;
  });
  module.def("prefer_huge_pages", utp::prefer_huge_pages);
  module.def("is_zero", [](std::uintptr_t address, std::size_t bytes) {
    const char* data = reinterpret_cast<const char*>(address);
    return bytes == 0 || (data[0] == 0 && std::memcmp(data, data + 1, bytes - 1) == 0);
  });
  module.def("run", [](const py::tuple& fields, int instruction_set, int layout, int threads) {
    const utp::Job job = utp::read_job(fields);
    const auto chosen = layout < 0 ? std::nullopt : std::optional(utp::Layout(layout));
    const auto interrupted = [] {
      const py::gil_scoped_acquire locked;
      return PyErr_CheckSignals() != 0;
    };
    const auto run = [&] {
      const py::gil_scoped_release unlocked;
      return utp::run_batch(job, instruction_set, chosen, threads, interrupted);
    };
    if (!run()) throw py::error_already_set();
  });
}
