// Reads a Job from the tuple that torch_utp/_runtime/backends/compiled.py builds. That one caller
// has checked every shape, dtype and layout, so nothing is checked again.
#pragma once

#include <pybind11/pybind11.h>

#include "core/base/job.h"

namespace utp {

// (kernel, is_double, batch, D, M, N, K, operands, info, determined, option, rtol), and for
// complex matrices also (transposed, conjugated). An operand is None or (address, four strides).
inline Job read_job(const pybind11::tuple& fields) {
  const auto integer = [](pybind11::handle tuple, int index) {
    return pybind11::handle(PyTuple_GET_ITEM(tuple.ptr(), index)).cast<std::int64_t>();
  };
  Job job = {};
  job.kernel = Kernel(integer(fields, 0));
  job.is_double = integer(fields, 1) != 0;
  job.batch = integer(fields, 2);
  job.shape = {fields[3].cast<int>(), fields[4].cast<int>(), fields[5].cast<int>(),
               fields[6].cast<int>()};
  Operand* operand = job.operands;
  for (const pybind11::handle x : fields[7]) {
    if (!x.is_none())
      *operand = {reinterpret_cast<void*>(integer(x, 0)), integer(x, 1), integer(x, 2),
                  integer(x, 3), integer(x, 4)};
    ++operand;
  }
  job.info = reinterpret_cast<std::int32_t*>(integer(fields, 8));
  job.determined = reinterpret_cast<std::int32_t*>(integer(fields, 9));
  job.option = int(integer(fields, 10));
  job.rtol = fields[11].cast<double>();
  job.is_complex = fields.size() > 12;
  if (job.is_complex) job.transposed = integer(fields, 12), job.conjugated = integer(fields, 13);
  return job;
}

}  // namespace utp
