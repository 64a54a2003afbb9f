"""Print the table of errors in docs/matrix-functions.md. Run it with ``PYTHONPATH=.:tests``."""

import torch
from function_references import FUNCTIONS, projector, sample
from test_function_accuracy import errors

GAPS = [0, 1e-13, 1e-11, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1]


def measure(name, values, dtype=torch.float64):
    torch.manual_seed(0)
    top_tied = name == "spectral_projector" and values[1] == values[2]
    return errors(
        *(projector(0, 1) if top_tied else FUNCTIONS[name]), sample(name, values, 5, dtype)
    )


if __name__ == "__main__":
    for name in FUNCTIONS:
        row = [max(measure(name, [1, 1 + gap, 3]) for gap in GAPS)]
        row += [
            max(measure(name, [1 / c, c**-m, 1]) for m in (0, 0.5, 1)) for c in (1e3, 1e6, 1e10)
        ]
        row.append(measure(name, [1, 1, 3], torch.float32))
        print(f"| `{name}` | " + " | ".join(f"{error:.0e}" for error in row) + " |")
