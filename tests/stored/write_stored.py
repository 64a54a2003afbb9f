"""Record the interface of the installed torch_utp: python write_stored.py NEW_FOLDER

The folder 0.1.0 was written by commit 8f9f6cc, on torch 2.13. Add folders, and never rewrite one.
"""

import inspect
import io
import json
import pickle
import sys
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import torch

import torch_utp as utp


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    members = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (utp, utp.linalg)
        for name in module.__all__
    }
    members["torch_utp.Taylor.coefficients"] = utp.Taylor.coefficients
    return {
        name: parameters(member) if inspect.isfunction(member) or member is utp.Taylor else None
        for name, member in members.items()
    }


def schemas():
    names = [n for n in torch._C._dispatch_get_all_op_names() if n.startswith("torch_utp::")]
    names = sorted(name.removeprefix("torch_utp::") for name in names)
    return {name: str(getattr(torch.ops.torch_utp, name).default._schema) for name in names}


def inputs():
    """A tall, a square and a positive definite polynomial, each far from ties and from singular."""
    generator = torch.Generator().manual_seed(0)
    A, G, S = (0.2 * torch.randn(3, M, 3, generator=generator).double() for M in (4, 3, 3))
    for X in A, G, S:
        X[0, :3] += torch.diag(torch.tensor([2.0, 6.0, 4.0]))
    return A, G, (S + S.mT) / 2


def linear_algebra(m, A, G, S):
    """The calls that torch_utp and torch_utp.linalg share."""
    calls = {
        name: getattr(m, name)(A)
        for name in ["qr", "qr_pivoted", "svd", "svdvals", "pinv", "polar"]
    }
    calls |= {name: getattr(m, name)(G) for name in ["det", "slogdet", "inv", "expm"]}
    for name in ["cholesky", "eigh", "eigvalsh", "sqrtm", "invsqrtm", "logm"]:
        calls[name] = getattr(m, name)(S)
    return calls | {
        "qr complete": m.qr(A, "complete"),
        "qr wide": m.qr(A.mT, positive=True),
        "svd reduced": m.svd(A, False),
        "eigh_generalized": m.eigh_generalized((G + G.mT).flip(-1, -2), S),
        "lstsq": m.lstsq(A, A.flip(-2)),
        "null_space": m.null_space(A.mT),
        "powm": m.powm(S, 0.3),
        "solve": m.solve(G, S),
        "solve_triangular": m.solve_triangular(G, S, upper=True),
        "spectral_projector": m.spectral_projector(S, 0, 2),
    }


def calls(A, G, S):
    """Every function that exports, which is all but pullback, hvp and hessian."""
    (Q, R), (w, V), x, v = utp.qr(A), utp.eigh(S), G[0, 0], G[1, 0]

    def f(x):
        return (x.sin() * x.flip(0)).sum()

    ordinary = linear_algebra(utp.linalg, A[0], G[0], S[0])
    return {
        **linear_algebra(utp, A, G, S),
        **{f"linalg.{name}": result for name, result in ordinary.items()},
        "block_eigh": utp.block_eigh(S),
        "derivatives": utp.derivatives(A),
        "eigh_ex": utp.eigh_ex(S),
        "eigh_lift": utp.eigh_lift(S, w[:2], V[:2]),
        "eigh_pullback": utp.eigh_pullback(w, V, w, G),
        "eigvalsh_ex": utp.eigvalsh_ex(S),
        "evaluate": utp.evaluate(A, 0.3),
        "from_derivatives": utp.from_derivatives(A),
        "matmul": utp.matmul(A, G),
        "qlift": utp.qlift(Q[:2], 3),
        "qr_ex": utp.qr_ex(A),
        "qr_lift": utp.qr_lift(A, Q[:2], R[:2]),
        "qr_pullback": utp.qr_pullback(Q, R, A, G),
        "taylor": utp.taylor(G[0], S[0], order=2),
        "jet": utp.jet(f, G[:, 0]),
        "derivative": utp.derivative(f, x, v, 2),
        "derivative_tensor": utp.derivative_tensor(f, x, 2),
        "laplacian": utp.laplacian(f, x),
    }


class Program(torch.nn.Module):
    def forward(self, A, G, S):
        results = calls(A, G, S).items()
        return {name: tuple(X) if isinstance(X, tuple) else X for name, X in results}


def write(folder):
    folder.mkdir(exist_ok=True)
    results = {type(X).__name__: X for X in calls(*inputs()).values() if isinstance(X, tuple)}
    fields = {name: X._fields for name, X in results.items()}
    for name, table in ("signatures", signatures()), ("fields", fields), ("schemas", schemas()):
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items()]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

    contents = {name: tuple(X) for name, X in results.items()} | {"Taylor": (inputs()[0],)}
    results["Taylor"] = utp.Taylor(inputs()[0])
    (folder / "results.pickle").write_bytes(pickle.dumps((results, contents)))
    torch.save((results, contents), folder / "results.pt")

    program = torch.export.export(Program(), inputs())
    for node in program.graph.nodes:
        for key in "stack_trace", "nn_module_stack", "from_node", "torch_fn":
            node.meta.pop(key, None)
    torch.export.save(program, file := io.BytesIO())
    with ZipFile(file) as plain, ZipFile(folder / "program.pt2", "w", ZIP_DEFLATED) as packed:
        for name in plain.namelist():
            packed.writestr(name, plain.read(name))
    torch.save((inputs(), Program()(*inputs())), folder / "program_values.pt")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
