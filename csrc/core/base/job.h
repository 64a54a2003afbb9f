// One call of a kernel on a whole batch. torch_utp/_backends/compiled.py fills it in.
#pragma once

#include <cstdint>

namespace utp {

enum class Kernel { kQr, kQrPullback, kEigh, kEighBackward, kResolve, kMatmul };

// These three agree with torch_utp/_backends/codes.py.
enum Status { kRankDeficient = 1, kNotFinite = 2, kNotConverged = 4, kUnsymmetric = 8, kTied = 16 };
enum class Signs { kLapack, kPositive };
enum class Read { kSymmetricPart, kCheckedSymmetricPart, kLower, kUpper };

// A tensor of shape (D, batch, rows, columns), with strides in elements and of any sign. A vector
// is one row. `data` is null for an operand that is left out.
struct Operand {
  void* data;
  std::int64_t coefficient, item, row, column;
};

// The first operand is M×N, and only the product uses K: it is (M×N)(N×K).
struct Shape {
  int D, M, N, K;
};

struct Job {
  Kernel kernel;
  bool is_double;
  std::int64_t batch;
  Shape shape;
  Operand operands[6];       // in the order that each kernel lists, results last
  std::int32_t* info;        // (batch), or null
  std::int32_t* determined;  // (batch, N), or null
  int option;                // Signs for QR, Read for eigh
  double rtol;               // negative for the default rule
};

}  // namespace utp
