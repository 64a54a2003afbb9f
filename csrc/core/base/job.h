// One call of a kernel on a whole batch. torch_utp/_runtime/backends/compiled.py fills it in.
#pragma once

#include <cstdint>

namespace utp {

// All of these agree with torch_utp/_runtime/codes.py.
enum class Kernel {
  kQr,
  kQrPullback,
  kEigh,
  kEighBackward,
  kResolve,
  kMatmul,
  kCholesky,
  kCholeskyPullback,
  kLu,
  kDet,
  kSvd,
  kSvdPullback,
  kFunction,
  kExponential,
  kPolar,
  kPolarPullback,
  kPivoting,
  kSchur,
  kPrincipal
};
// kHard leaves an item, whose results then mean nothing, to a second pass.
enum Status {
  kRankDeficient = 1,
  kNotFinite = 2,
  kNotConverged = 4,
  kUnsymmetric = 8,
  kTied = 16,
  kHard = 32
};
enum class Signs { kLapack, kPositive };
enum class Read { kSymmetricPart, kCheckedSymmetricPart, kLower, kUpper };
enum Form { kLowerTriangle = 1, kUpperTriangle = 2, kUnitDiagonal = 4, kJudged = 8 };
enum class Use { kSeries, kFactors, kFullRank, kRotation };
enum class Given { kDouble, kSingle };

// A tensor of shape (D, batch, rows, columns), with strides in elements and of any sign. A vector
// is one row. `data` is null for an operand that is left out.
struct Operand {
  void* data;
  std::int64_t coefficient, item, row, column;
};

// The first operand is M×N. K is N, or what the kernel says.
struct Shape {
  int D, M, N, K;
};

struct Job {
  Kernel kernel;
  bool is_double;
  std::int64_t batch;
  Shape shape;
  Operand operands[8];       // in the order that each kernel lists, results last
  std::int32_t* info;        // (batch), or null
  std::int32_t* determined;  // (batch, N), or null
  int option;                // Signs, Read, Form, Use or Given
  double rtol;               // negative for the default rule; the exponent of a power; a share
  // Strides count real numbers, and the rows of a complex operand are dense. A bit for each operand
  // says that the kernel is to take its transpose, if it is square, or its conjugate.
  bool is_complex;
  unsigned transposed, conjugated;
};

}  // namespace utp
