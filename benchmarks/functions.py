"""The SVD, Cholesky, LU, complex input and the matrix functions: what is compared, and how.

Each measurement returns the seconds of ``ours`` and ``theirs``, taken in turns.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy
import torch
from torch import Tensor

import torch_utp

from .timing import race

Cell = dict[str, Any]


def _through_eigh(name: str) -> Callable[..., Any]:
    def function(xp: Any, A: Any) -> Any:
        w, V = xp.linalg.eigh(A)
        values = {"sqrtm": xp.sqrt, "logm": xp.log}.get(name, lambda w: w ** _POWERS[name])(w)
        return (V * values[..., None, :]) @ V.mT

    return function


def _through_eig(name: str) -> Callable[..., Any]:
    def function(xp: Any, A: Any) -> Any:
        w, V = xp.linalg.eig(A)
        values = xp.sqrt(w) if name.endswith("sqrtm") else xp.log(w)
        return xp.linalg.solve(V, V * values[..., None, :], left=False).real

    return function


def _polar(xp: Any, A: Any) -> Any:
    Q, s, Vh = xp.linalg.svd(A, full_matrices=False)
    return Q @ Vh, (Vh.mT * s[..., None, :]) @ Vh


def _nearest_rotation(xp: Any, A: Any) -> Any:
    Q, _, Vh = xp.linalg.svd(A, full_matrices=False)
    sign = xp.sign(xp.linalg.det(Q @ Vh))[..., None, None]
    return Q @ Vh + (sign - 1) * (Q[..., -1:] @ Vh[..., -1:, :])


def _through_svd(f: Callable[[Any, Any], Any], rank: int | None = None) -> Callable[..., Any]:
    def function(xp: Any, A: Any) -> Any:
        U, s, Vh = xp.linalg.svd(A, full_matrices=False)
        return (U[..., :rank] * f(xp, s)[..., None, :rank]) @ Vh[..., :rank, :]

    return function


def _scipy() -> Any:
    import jax.scipy.linalg

    return jax.scipy.linalg


_GENERAL = "general sqrtm", "general logm"
_POWERS = {"invsqrtm": -0.5, "powm": 0.3}
# What people write with torch or jax.numpy, where that is not the function of the same name.
_USUAL: dict[str, Callable[..., Any]] = {
    **{name: _through_eigh(name) for name in ("sqrtm", "invsqrtm", "logm", "powm")},
    **{name: _through_eig(name) for name in _GENERAL},
    "funm": _through_eigh("logm"),
    "svd_funm": _through_svd(lambda xp, s: xp.tanh(s)),
    "low_rank": _through_svd(lambda xp, s: s, 2),
    "polar": _polar,
    "nearest_rotation": _nearest_rotation,
    "svd": lambda xp, A: xp.linalg.svd(A, full_matrices=False),
    "expm": lambda xp, A: torch.linalg.matrix_exp(A) if xp is torch else _scipy().expm(A),
    "solve_triangular": lambda xp, A, B: (
        torch.linalg.solve_triangular(A, B, upper=True)
        if xp is torch
        else _scipy().solve_triangular(A, B)
    ),
}
_OPTIONS: dict[str, Cell] = {
    "powm": {"p": _POWERS["powm"]},
    "solve_triangular": {"upper": True},
    "funm": {"f": torch.log},
    "svd_funm": {"f": torch.tanh},
    "low_rank": {"k": 2},
    **{name: {"hermitian": False} for name in _GENERAL},
}
_DEFINITE = ("eigh", "sqrtm", "invsqrtm", "logm", "powm", "funm", "cholesky", "solve_triangular")
NAMES = (
    *("complex qr", "complex eigh", "svd", "svdvals", "sqrtm", "invsqrtm", "polar"),
    *("nearest_rotation", "logm", "powm", "expm", "cholesky", "solve", "solve_triangular"),
    *("inv", "slogdet", "det"),
)


@dataclass(frozen=True)
class Call:
    title: str
    N: int
    batch: int | None
    D: int = 1
    backward: bool = False

    @property
    def name(self) -> str:
        return self.title.removeprefix("complex ")

    def inputs(self, device: str) -> list[Tensor]:
        """Gaussian matrices, their exponentials, or covariances of 2 N Gaussian vectors."""
        generator, N = torch.Generator().manual_seed(0), self.N
        dtype = torch.float64 if self.name == self.title else torch.complex128
        outer = (self.D,) if self.batch is None else (self.D, self.batch)
        randn = partial(torch.randn, dtype=dtype, generator=generator)
        A = randn(*outer, N, 2 * N if self.name in _DEFINITE else N)
        A = A @ A.mH / (2 * N) if self.name in _DEFINITE else A
        A = A / N**0.5 if self.name == "det" else A  # or it would overflow
        A = (A / (2 * N**0.5)).matrix_exp() if self.name in _GENERAL else A
        operands = [A, randn(*outer, N, 1)] if self.name.startswith("solve") else [A]
        return [X.to(device) for X in operands]

    def ours(self, home: Any) -> Callable[..., Any]:
        function = getattr(home, self.name.removeprefix("general "))
        return partial(function, **_OPTIONS.get(self.name, {}))

    def usual(self, xp: Any) -> Callable[..., Any]:
        return (
            partial(_USUAL[self.name], xp) if self.name in _USUAL else getattr(xp.linalg, self.name)
        )


def _all(results: Any) -> tuple[Any, ...]:
    return tuple(results) if isinstance(results, tuple | list) else (results,)


def _loss(xp: Any, results: Any) -> Any:
    """A number that no choice of signs or phases changes, and that every result enters."""
    return sum((((X * xp.conj(X)).real + 1) ** 2).sum() for X in _all(results))


def _in_torch(
    function: Callable[..., Any], inputs: list[Tensor], backward: bool
) -> Callable[[], Any]:
    if not backward:
        return partial(function, *inputs)
    inputs = [X.detach().requires_grad_() for X in inputs]
    results = [X for X in _all(function(*inputs)) if X.requires_grad]
    cotangents = torch.autograd.grad(_loss(torch, results), results)

    def run() -> Any:
        results = _all(function(*inputs))
        torch.autograd.grad([X for X in results if X.requires_grad], inputs, cotangents)
        return results

    return run


def _in_jax(call: Call, inputs: list[Tensor]) -> Callable[[], Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    function, arrays = call.usual(jax.numpy), [jax.numpy.array(X.cpu().numpy()) for X in inputs]
    if not call.backward:
        compiled = jax.jit(function)
        return lambda: jax.block_until_ready(compiled(*arrays))
    bars = jax.grad(partial(_loss, jax.numpy))(function(*arrays))

    def both(bars: Any, *arrays: Any) -> Any:
        results, transpose = jax.vjp(function, *arrays)
        return results, transpose(bars)

    compiled = jax.jit(both)
    return lambda: jax.block_until_ready(compiled(bars, *arrays))[0]


def against_peer(call: Call, peer: str, device: str, budget: float) -> Cell:
    """Ordinary tensors, against "torch" or "jax". The results must agree up to their signs."""
    inputs = [X[0] for X in call.inputs(device)]
    ours = _in_torch(call.ours(torch_utp.linalg), inputs, call.backward)
    theirs = (
        _in_jax(call, inputs)
        if peer == "jax"
        else _in_torch(call.usual(torch), inputs, call.backward)
    )
    for X, Y in zip(_all(ours()), _all(theirs()), strict=True):
        Y = Y if isinstance(Y, Tensor) else torch.from_numpy(numpy.array(Y)).to(device)
        if not (error := (X.abs() - Y.abs()).abs().mean() / Y.abs().mean()) < 1e-8:
            return {"skipped": f"differs by {error:.0e}"}
    return dict(zip(("ours", "theirs"), race([ours, theirs], budget), strict=True))


def against_own(call: Call, other: Call, device: str, budget: float) -> Cell:
    runs = [_in_torch(c.ours(torch_utp), c.inputs(device), c.backward) for c in (call, other)]
    return dict(zip(("ours", "theirs"), race(runs, budget), strict=True))


def hessians(batch: int, device: str, budget: float) -> Cell:
    """`torch.func.hessian` of a function of 3×3 eigenvalues, under vmap."""
    (A,) = Call("eigh", 3, batch).inputs(device)

    def through(linalg: Any) -> Callable[[], Tensor]:
        def energy(X: Tensor) -> Tensor:
            w = linalg.eigvalsh((X + X.mT) / 2)
            return (w.log() * w).sum() + w[-1] * w[0]

        return partial(torch.func.vmap(torch.func.hessian(energy)), A[0])

    runs = [through(torch_utp.linalg), through(torch.linalg)]
    torch.testing.assert_close(runs[0](), runs[1](), rtol=1e-6, atol=1e-6)
    return dict(zip(("ours", "theirs"), race(runs, budget), strict=True))


def _batch(N: int) -> int:
    return max(2, min(16384, 2**18 // N**2))


def _yardstick(title: str) -> str:
    return (
        "qr" if title == "complex qr" or NAMES.index(title) >= NAMES.index("cholesky") else "eigh"
    )


def _ratio(cell: Cell, of_ours: bool = False) -> str:
    if "skipped" in cell:
        return str(cell["skipped"]).split(":")[0]
    ratio = cell["ours"] / cell["theirs"] if of_ours else cell["theirs"] / cell["ours"]
    return f"{ratio:.{0 if ratio >= 10 else 1}f}" + "†" * cell.get("one_core", False)


Row = dict[str, str]
# ``measure(peer, function, *arguments)`` adds the device and the budget, and runs that in a worker.
Measure = Callable[..., Cell]


def series_rows(measure: Measure) -> Iterator[Row]:
    for title in NAMES:
        row = {"": title, "over": _yardstick(title)}
        for N in (2, 3, 4, 7, 12, 16):
            calls = (Call(name, N, _batch(N), 4) for name in (title, _yardstick(title)))
            row[f"N = {N}"] = _ratio(measure("torch", against_own, *calls), of_ours=True)
        yield row


def growth_rows(measure: Measure) -> Iterator[Row]:
    for title in ("svd", "sqrtm", "polar", "logm", "expm", "cholesky", "inv", "det"):
        calls = {D: (Call(title, 8, 256, D), Call(title, 8, 256, 4)) for D in (8, 16, 32)}
        cells = {f"D = {D}": measure("torch", against_own, *pair) for D, pair in calls.items()}
        yield {"": title} | {name: _ratio(cell, of_ours=True) for name, cell in cells.items()}


def peer_rows(peer: str, sizes: tuple[int, ...], measure: Measure) -> Iterator[Row]:
    for title in (*NAMES, "funm", "svd_funm", "low_rank", *(_GENERAL if peer == "torch" else ())):
        row = {"": title}
        for N in sizes:
            calls = (Call(title, N, _batch(N), backward=both) for both in (False, True))
            row[f"N = {N}"] = " / ".join(
                _ratio(measure(peer, against_peer, c, peer)) for c in calls
            )
        yield row


def single_rows(measure: Measure) -> Iterator[Row]:
    for title in ("qr", "eigh", *NAMES):
        cell = measure("torch", against_peer, Call(title, 8, None), "torch")
        times = {"ours": "torch_utp µs", "theirs": "torch µs"}
        yield {"": title} | {
            name: f"{1e6 * cell.get(key, numpy.nan):.0f}" for key, name in times.items()
        }


def hessian_rows(measure: Measure) -> Iterator[Row]:
    yield {f"{batch} matrices": _ratio(measure("torch", hessians, batch)) for batch in (100, 10000)}


# For each section its title, the peer that it needs, and its rows.
SECTIONS: dict[str, tuple[str, str, Callable[[Measure], Iterator[Row]]]] = {
    "functions": ("Other functions at D = 4: time over that of qr or eigh", "torch", series_rows),
    "growth": ("Other functions at N = 8: time over that at D = 4", "torch", growth_rows),
    "torch": (
        "Ordinary tensors: torch's time over ours, forward / with backward",
        "torch",
        partial(peer_rows, "torch", (3, 8, 32, 128, 256)),
    ),
    "jax": (
        "Ordinary tensors: JAX's time under jit over ours, forward / with backward",
        "jax",
        partial(peer_rows, "jax", (3, 8)),
    ),
    "single": ("One 8×8 matrix", "torch", single_rows),
    "hessian": (
        "Hessians of a function of 3×3 eigenvalues: torch's time over ours",
        "torch",
        hessian_rows,
    ),
}
