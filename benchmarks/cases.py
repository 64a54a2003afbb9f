"""What is measured."""

from dataclasses import dataclass

import torch
from torch import Tensor

import torch_utp

FUNCTIONS = ("qr", "eigh")

# (N, batch)
HEADLINE = ((3, 16384), (8, 4096), (16, 1024), (32, 256), (128, 16), (512, 1), (8, 1))
SIZES = (2, 4, 5, 6, 7, 9, 12, 15, 17, 20, 24, 31, 33, 40, 48, 64, 96, 129, 160, 192, 256, 384)
TIES = ("pairs", "identity", "constant", "mixed")


@dataclass(frozen=True)
class Case:
    section: str
    function: str
    N: int
    batch: int
    D: int = 4
    rows: int | None = None
    dtype: str = "float64"
    backward: bool = False
    ties: str | None = None

    @property
    def M(self) -> int:
        return self.rows or self.N

    @property
    def label(self) -> str:
        size = f"{self.M}×{self.N}" if self.rows else str(self.N)
        return f"{size} × {self.batch}" + (f", {self.ties}" if self.ties else "")

    def input(self, device: str) -> Tensor:
        """Gaussian coefficients, the same in every process; symmetrized for eigh."""
        generator = torch.Generator().manual_seed(0)
        shape = (self.D, self.batch, self.M, self.N)
        A = torch.randn(shape, dtype=torch.float64, generator=generator)
        if self.function == "eigh":
            A = A + A.mT if self.ties is None else _tied(A, self.ties, generator)
        return A.to(device, getattr(torch, self.dtype))


def _tied(A: Tensor, pattern: str, generator: torch.Generator) -> Tensor:
    """Symmetric series in which every item has ties.

    "pairs" all split at order 1, as does the one block of "identity". In "constant" half of the
    eigenvalues stay zero for ever, in a turning frame. "mixed" has other blocks in each item.
    """
    D, batch, N, _ = A.shape
    Q = torch_utp.qr(torch_utp.taylor(A[0], A[1] / N, order=D - 1)).Q
    w = torch.randn(D, batch, N, dtype=A.dtype, generator=generator)
    if pattern == "constant":
        w[..., : N // 2 + 1] = 0
        return torch_utp.matmul(Q, torch_utp.matmul(torch.diag_embed(w), Q.mT))
    spectra = {
        "pairs": torch.arange(N).div(2).floor().expand(batch, N),
        "identity": torch.ones(batch, N),
        "mixed": torch.randint(max(N // 2, 2), (batch, N), generator=generator),
    }
    A = A + A.mT
    A[0] = Q[0] * spectra[pattern].unsqueeze(-2) @ Q[0].mT
    return A


def _batch(N: int) -> int:
    """About 2¹⁸ entries in a coefficient, as in the headline."""
    return max(1, min(16384, 2**18 // N**2))


def all_cases() -> list[Case]:
    cases = []
    for f in FUNCTIONS:
        cases += [Case("headline", f, *size) for size in HEADLINE]
        cases += [Case("sizes", f, N, _batch(N)) for N in SIZES]
        cases += [Case("orders", f, 8, 1024, D) for D in (1, 2, 3, 4, 6, 8, 12, 16)]
        cases += [Case("batches", f, 8, batch) for batch in (3, 9, 100, 1000, 10000, 100000)]
        cases += [Case("batches", f, N, batch) for N in (32, 128, 256) for batch in (1, 3)]
        cases += [Case("float32", f, N, _batch(N), dtype="float32") for N in (3, 8, 16, 32, 128)]
        cases += [
            Case("backward", f, N, _batch(N), backward=True) for N in (3, 8, 16, 32, 128, 512)
        ]
        cases += [Case("ordinary", f, N, _batch(N), D=1) for N in (2, 3, 4, 5, 8, 16, 32, 128)]
    tall = ((6, 3, 8192), (32, 4, 2048), (128, 16, 128), (1000, 16, 16), (100000, 8, 1))
    cases += [Case("tall", "qr", N, batch, rows=M) for M, N, batch in tall]
    cases += [Case("ties", "eigh", N, _batch(N), ties=ties) for N in (3, 8, 32) for ties in TIES]
    return cases


def memory_cases() -> list[Case]:
    cases = [Case("memory", f, 8, batch) for f in FUNCTIONS for batch in (4096, 40960)]
    cases += [Case("memory", f, 32, batch) for f in FUNCTIONS for batch in (256, 2560)]
    return [*cases, Case("memory", "qr", 8, 1, rows=100000)]
