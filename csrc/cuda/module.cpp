// torch_utp._cuda. It takes addresses and sizes, and links neither torch nor CUDA.
#include <pybind11/stl.h>

#include "../binding.h"
#include "launch.h"

namespace py = pybind11;
using namespace utp::cuda;

// From embed.py.
extern const char* utp_source;

namespace {

Request read_request(const py::tuple& fields) {
  return {fields[0].cast<int>(), fields[1].cast<bool>(), fields[2].cast<bool>()};
}

}  // namespace

PYBIND11_MODULE(_cuda, module) {
  py::register_local_exception<Failure>(module, "Failure", PyExc_RuntimeError);
  module.attr("SOURCE") = utp_source;

  module.def("plan", [](const py::tuple& fields, const py::tuple& request, int shared_limit) {
    py::list passes;
    for (const Plan& p : plan_passes(utp::read_job(fields), read_request(request), shared_limit))
      passes.append(
          py::make_tuple(preamble(p.variant), p.variant.place, p.lanes, p.teams, p.shared_bytes));
    return passes;
  });
  module.def("missing", [](const py::tuple& fields, const py::tuple& request, int device) {
    return missing(utp::read_job(fields), read_request(request), device);
  });
  module.def("load", load, py::call_guard<py::gil_scoped_release>());
  module.def("workspace_bytes", [](const py::tuple& fields, const py::tuple& request, int device) {
    return workspace_bytes(utp::read_job(fields), read_request(request), device);
  });
  module.def("launch", [](const py::tuple& fields, const py::tuple& request, int device,
                          std::uintptr_t stream, std::uintptr_t workspace, std::int64_t bytes) {
    const utp::Job job = utp::read_job(fields);
    const Request wanted = read_request(request);
    // A launch blocks while the stream's queue is full.
    const py::gil_scoped_release unlocked;
    launch(job, wanted, device, reinterpret_cast<void*>(stream), reinterpret_cast<void*>(workspace),
           bytes);
  });
}
