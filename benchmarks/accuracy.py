"""The error of eigh on the paper's first example. Run as `python -m benchmarks.accuracy`."""

import torch
from torch import Tensor

import torch_utp


def frame(x: Tensor) -> Tensor:
    c, s, one = x.cos(), x.sin(), torch.ones_like(x)
    entries = [c, one, s, -one, -s, -one, c, -one, one, -s, one, c, -one, c, one, s]
    return torch.stack(entries).view(4, 4) / 3**0.5


def error(delta: float, D: int, dtype: torch.dtype, rotations: Tensor) -> float:
    rows = [[0.5, 1, 1 + delta, 2], [1, 5, 5 + delta, 3], [1, 4, 4 + delta / 2, 0]]
    w = torch_utp.taylor(*rotations.new_tensor([*rows, [0, 0, 1 - delta / 2, 0]]), order=D - 1)
    x = torch_utp.taylor(*rotations.new_ones(2), order=D - 1)
    Q = rotations @ torch_utp.jet(frame, x).unsqueeze(1)
    A = torch_utp.matmul(torch_utp.matmul(Q, torch.diag_embed(w)), Q.mT)
    return (torch_utp.eigvalsh(A.to(dtype)) - w.unsqueeze(1)).abs().max().item()


def main() -> None:
    torch.manual_seed(0)
    rotations = torch.linalg.qr(torch.randn(200, 4, 4, dtype=torch.float64)).Q
    deltas = torch.logspace(-16, -2, 113, dtype=torch.float64).tolist()
    print("| Precision | D | At δ = 0 | At the worst δ | That δ |\n|---|---:|---:|---:|---:|")
    for dtype in (torch.float64, torch.float32):
        for D in (5, 8):
            worst, at = max((error(delta, D, dtype, rotations), delta) for delta in deltas)
            cells = f"{error(0, D, dtype, rotations):.0e} | {worst:.0e} | {at:.0e}"
            print(f"| {str(dtype).removeprefix('torch.')} | {D} | {cells} |")


if __name__ == "__main__":
    main()
