"""Whole programs: the drivers against the best plain torch code, and `capture` against JAX.

Each job is written for each side as its users would write it. All are in float32.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap

import torch_utp

from .timing import race

Function = Callable[[Tensor], Tensor]
Run = Callable[[], Sequence[Any]]
PARTICLES = 8


@dataclass
class Job:
    """Functions of the points `x`. If the job `trains`, they return a loss to differentiate."""

    x: Tensor
    ours: Function
    plain: dict[str, Function]
    net: nn.Module = field(default_factory=nn.Identity)
    trains: bool = False
    in_jax: Callable[[Any, Any], Any] | None = None  # of the network's parameters, and x

    def step(self, function: Function) -> Sequence[Tensor]:
        if not self.trains:
            return [function(self.x)]
        loss = function(self.x)
        return loss, *torch.autograd.grad(loss, [*self.net.parameters()], materialize_grads=True)


def _network(*sizes: int) -> nn.Module:
    layers = [layer for a, b in pairwise(sizes) for layer in (nn.Linear(a, b), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def _jax_network(parameters: Sequence[Any], x: Any) -> Any:
    import jax.numpy

    for k in range(0, len(parameters), 2):
        x = (jax.numpy.tanh(x) if k else x) @ parameters[k].T + parameters[k + 1]
    return x


def training(order: int) -> Job:
    """The mean square of a derivative of a 1-64-64-64-1 network less sin x, at 2048 points."""
    net = _network(1, 64, 64, 64, 1)

    def ours(x: Tensor) -> Tensor:
        return torch_utp.derivative(net, x, torch.ones_like(x), order)

    def reverse(x: Tensor) -> Tensor:
        y = net(x := x.detach().requires_grad_())
        for _ in range(order):
            (y,) = torch.autograd.grad(y.sum(), x, create_graph=True)
        return y

    def forward(x: Tensor, order: int = order) -> Tensor:
        return jvp(partial(forward, order=order - 1), (x,), (x * 0 + 1,))[1] if order else net(x)

    def loss(derivative: Function) -> Function:
        return lambda x: (derivative(x) - x.sin()).square().mean()

    def in_jax(parameters: Any, x: Any) -> Any:
        import jax.numpy as jnp
        from jax.experimental.jet import jet

        line = [jnp.ones_like(x)] + [jnp.zeros_like(x)] * (order - 1)
        top = jet(partial(_jax_network, parameters), (x,), (line,))[1][-1]
        return jnp.mean((top - jnp.sin(x)) ** 2)

    plain = {"nested autograd.grad": loss(reverse), "nested jvp": loss(forward)}
    return Job(torch.linspace(-1, 1, 2048)[:, None], loss(ours), plain, net, True, in_jax)


def _laplacians(f: Function, x: Tensor, net: nn.Module, in_jax: Callable[[Any, Any], Any]) -> Job:
    """`f` takes one point, or a batch."""
    net.requires_grad_(False)

    def loop(x: Tensor) -> Tensor:
        x = x.detach().requires_grad_()
        (slopes,) = torch.autograd.grad(f(x).sum(), x, create_graph=True)
        return sum(
            torch.autograd.grad(slopes[:, i].sum(), x, retain_graph=True)[0][:, i]
            for i in range(x.shape[1])
        )

    def trace(second: Function) -> Function:
        return vmap(lambda x: second(x).diagonal().sum())

    def by_folx(parameters: Any, x: Any) -> Any:
        import folx
        import jax

        return jax.vmap(folx.forward_laplacian(partial(in_jax, parameters)))(x).laplacian

    plain = {
        "loop of autograd.grad": loop,
        "trace of hessian": trace(hessian(f)),
        "trace of jacrev(grad)": trace(jacrev(grad(f))),
    }
    return Job(x, vmap(partial(torch_utp.laplacian, f)), plain, net, in_jax=by_folx)


def network_laplacian() -> Job:
    """Of a 32-128-128-128-1 network, at 128 points."""
    net = _network(32, 128, 128, 128, 1)
    return _laplacians(
        lambda x: net(x)[..., 0], torch.randn(128, 32), net, lambda p, x: _jax_network(p, x)[0]
    )


def determinant_laplacian() -> Job:
    """Of log |det| of the orbitals that a 3-32-32-8 network gives 8 particles, at 64 points."""
    net = _network(3, 32, 32, PARTICLES)
    # Without the diagonal, an untrained network's matrix is too near singular to compare results.
    diagonal = torch.eye(PARTICLES)

    def f(x: Tensor) -> Tensor:
        orbitals = net(x.unflatten(-1, (PARTICLES, 3)))
        return torch.linalg.slogdet(orbitals + diagonal)[1]

    def in_jax(parameters: Any, x: Any) -> Any:
        import jax.numpy as jnp

        orbitals = _jax_network(parameters, x.reshape(PARTICLES, 3))
        return jnp.linalg.slogdet(orbitals + jnp.eye(PARTICLES))[1]

    return _laplacians(f, torch.randn(64, 3 * PARTICLES), net, in_jax)


def energy_hessians(stretches: tuple[float, ...], noise: float) -> Job:
    """Of an Ogden energy of the eigenvalues of Fᵀ F, for 10000 matrices F of size 3×3."""

    def energy(F: Tensor) -> Tensor:
        w = torch.linalg.eigvalsh(F.mT @ F)
        return (w**1.3).sum() + w.log().sum() ** 2

    F = torch.tensor(stretches).diag() + noise * torch.randn(10000, 3, 3)
    plain = {
        "hessian": vmap(hessian(energy)),
        "jacrev(grad)": vmap(jacrev(grad(energy))),
        "jacfwd(grad)": vmap(jacfwd(grad(energy))),
    }
    return Job(F, vmap(partial(torch_utp.hessian, energy)), plain)


JOBS: dict[str, Callable[[], Job]] = {
    "Training step on u″": partial(training, 2),
    "Training step on u⁗": partial(training, 4),
    "Laplacian of a network": network_laplacian,
    "Laplacian of log det": determinant_laplacian,
    "Hessians of an energy": partial(energy_hessians, (0.7, 1, 1.3), 0.03),
    "The same, with near ties": partial(energy_hessians, (1, 1, 1), 0.1),
}


def _job(name: str, device: str) -> Job:
    torch.manual_seed(0)
    with torch.device(device):
        return JOBS[name]()


def _compare(runs: dict[str, Run], budget: float) -> dict[str, Any]:
    """The seconds of each run that agrees with the first, and the names of the others."""
    ours, *others = (
        [y.detach().cpu() if isinstance(y, Tensor) else torch.tensor(y.tolist()) for y in run()]
        for run in runs.values()
    )
    first, *names = runs
    wrong = [
        name
        for name, theirs in zip(names, others, strict=True)
        if not all((a - b).norm() <= 1e-3 * a.norm() for a, b in zip(ours, theirs, strict=True))
    ]
    names = [name for name in (first, *names) if name not in wrong]
    seconds = race([runs[name] for name in names], budget * len(names))
    return {"seconds": dict(zip(names, seconds, strict=True)), "differ": wrong}


def eager(name: str, device: str, budget: float) -> dict[str, Any]:
    job = _job(name, device)
    functions = {"ours": job.ours} | job.plain
    return _compare({side: partial(job.step, f) for side, f in functions.items()}, budget)


def compiled(name: str, device: str, budget: float, with_jax: bool) -> dict[str, Any]:
    job = _job(name, device)
    module = torch.compile(torch_utp.capture(job.ours, job.x), fullgraph=True, dynamic=False)
    runs = {"ours": partial(job.step, job.ours), "compiled": partial(job.step, module)}
    return _compare(runs | ({"jax": _jitted(job)} if with_jax and job.in_jax else {}), budget)


def _jitted(job: Job) -> Run:
    import jax

    device = jax.devices("gpu" if job.x.is_cuda else "cpu")[0]
    tensors = *job.net.parameters(), job.x
    *parameters, x = (jax.device_put(X.detach().cpu().numpy(), device) for X in tensors)
    function = jax.jit(jax.value_and_grad(job.in_jax) if job.trains else job.in_jax)
    return lambda: jax.tree.leaves(jax.block_until_ready(function(parameters, x)))


def row(name: str, eager: dict[str, Any], compiled: dict[str, Any]) -> dict[str, str]:
    """A line of the table, from the results of the functions of those names."""
    columns = "eager ms", "plain torch", "its best code", "compiled ms", "JAX"
    cells = {"": name} | dict.fromkeys(columns, "")
    for column, found in ("eager ms", eager), ("compiled ms", compiled):
        cells[column] = found.get("skipped", "").split(":")[0]
    plain = dict(eager.get("seconds", {}))
    if (ours := plain.pop("ours", None)) and plain:
        best = min(plain, key=plain.get)
        cells["eager ms"], cells["its best code"] = f"{1e3 * ours:.1f}", best
        cells["plain torch"] = f"{plain[best] / ours:.2f}"
    seconds = compiled.get("seconds", {})
    if ours := seconds.get("compiled"):
        cells["compiled ms"] = f"{1e3 * ours:.1f}"
        cells["JAX"] = f"{seconds['jax'] / ours:.2f}" if "jax" in seconds else ""
    return cells | {"differs": ", ".join(eager.get("differ", []) + compiled.get("differ", []))}
