// torch_utp._cuda. It takes addresses and sizes, and links neither torch nor the driver.
#include "../binding.h"
#include "launch.h"

namespace py = pybind11;
using namespace utp::cuda;

PYBIND11_MODULE(_cuda, module) {
  py::register_local_exception<Failure>(module, "Failure", PyExc_RuntimeError);
  module.attr("ARCHITECTURES") = UTP_ARCHITECTURES;
  module.attr("RUNTIME_VERSION") = runtime_version();

  module.def("plan", [](const py::tuple& fields, int least_team, bool global, int device) {
    const Plan p = plan(utp::read_job(fields), {least_team, global}, device);
    return py::make_tuple(p.team, p.teams, p.blocks, p.shared_bytes, p.workspace_bytes());
  });
  module.def("launch", [](const py::tuple& fields, int least_team, bool global, int device,
                          std::uintptr_t stream, std::uintptr_t workspace, std::int64_t bytes) {
    const utp::Job job = utp::read_job(fields);
    // A launch blocks while the stream's queue is full.
    const py::gil_scoped_release unlocked;
    launch(job, {least_team, global}, device, reinterpret_cast<void*>(stream),
           reinterpret_cast<void*>(workspace), bytes);
  });
}
