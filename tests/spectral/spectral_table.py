"""Print the table of errors in docs/spectral-functions.md."""

import torch
from spectral_references import SCALARS, distance, expansion, line, mp_funm, mp_svd_funm

import torch_utp

GAPS = [0, 1e-13, 1e-10, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 1]
# The function f, the spectrum (a, a + gap, b), and the shape for svd_funm.
ROWS = [
    ("exp", 1, 3, None),
    ("phase", 1, 3, None),
    ("fermi", 0, -0.5, None),
    ("relu", 0.1, -0.1, None),
    ("log", 1e-3, 1, None),
    ("rsqrt", 1e-6, 1, None),
    ("log", 1, 3, (3, 3)),
    ("tanh", 0, 1, (4, 3)),
    ("tikhonov", 0, 1, (3, 4)),
]


def errors(name, values, shape):
    (f, g), A = SCALARS[name], line(values, 5, shape=shape)
    function = torch_utp.svd_funm if shape else torch_utp.funm
    expected = expansion((mp_svd_funm if shape else mp_funm)(g), A)
    slope = torch.func.jvp(lambda X: function(X, f), (A[:1],), (A[1:2],))[1]
    single = distance(function(A.float(), f), expected) if not 0 < values[0] < 1e-4 else torch.nan
    return distance(function(A, f), expected), distance(slope, expected[1:2]), single


if __name__ == "__main__":
    torch.manual_seed(0)
    for name, a, b, shape in ROWS:
        worst = torch.tensor([errors(name, [a, a + gap, b], shape) for gap in GAPS]).amax(0)
        print(f"| {name} | {shape} | {a} | {b} | " + " | ".join(f"{e:.0e}" for e in worst) + " |")
