// The first pass of the blocked backend's eigh, for which torch's operators need six.
#pragma once

#include "../core/job.h"

namespace utp {

// The operands are A, then the results: the symmetric matrices that `job.option` names, and for
// each a row of two numbers, its largest magnitude and that of A's skew part. NaN counts as
// infinite.
void symmetrize_batch(const Job& job, int threads);

}  // namespace utp
