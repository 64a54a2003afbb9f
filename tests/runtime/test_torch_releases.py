"""Private interfaces of torch: where they may be used, and what happens when one changes."""

import ast
import contextlib
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad

import torch_utp
from torch_utp._runtime import compatibility, torch_private
from torch_utp._runtime.compatibility import AUTOGRAD, JET, TRANSFORMS

PACKAGE = Path(torch_utp.__file__).parent


def is_private(name):
    return re.fullmatch(r"_[^_]\w*", name) is not None


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("self", "cls"):
            yield from [node.attr] * isinstance(node.ctx, ast.Store)


def private_uses(tree, ours):
    """Private names that are reached from torch, or that the package does not define."""
    for node in ast.walk(tree):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = [prefix + alias.name for alias in node.names]
        elif isinstance(node, ast.Attribute):
            paths = [f"{ast.unparse(node.value)}.{node.attr}"] * is_private(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            owner, name = ast.unparse(node.args[0]), str(getattr(node.args[1], "value", ""))
            paths = [f"{owner}.{name}"] * is_private(name)
        else:
            continue
        for path in paths:
            root, *rest = path.split(".")
            if root in ("torch", "Tensor"):
                yield from [path] * any(map(is_private, rest))
            elif not isinstance(node, (ast.Import, ast.ImportFrom)) and rest[-1] not in ours:
                yield path


@pytest.mark.parametrize(
    "code",
    [
        "import torch._dynamo",
        "from torch.utils._pytree import tree_map",
        "from torch.autograd.forward_ad import _set_fwd_grad_enabled",
        "torch._C.DispatchKey",
        "torch._cell",
        "op._schema",
        "getattr(x, '_base', None)",
    ],
)
def test_the_search_finds_a_private_use(code):
    assert len(list(private_uses(ast.parse(code), {"_cell"}))) == 1


def test_private_interfaces_are_in_one_module():
    files = [path for path in PACKAGE.rglob("*.py") if path.name != "torch_private.py"]
    trees = {path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_bytes()) for path in files}
    ours = {name for tree in trees.values() for name in defined_names(tree)}
    ours |= {path.stem for path in PACKAGE.rglob("*.py*")}
    ours |= {"_getframe", "_make", "_replace", "_fields", "_asdict"}  # Python's
    found = {name: list(private_uses(trees[name], ours)) for name in trees}
    assert {name: uses for name, uses in found.items() if uses} == {}


def test_this_release_has_every_interface():
    missing = torch_private._Missing
    assert [name for name, x in vars(torch_private).items() if isinstance(x, missing)] == []


@pytest.mark.parametrize(
    ("version", "tested"),
    [
        ("2.13.0+cpu", True),
        ("2.14.1", True),
        ("2.99.0", False),
        ("2.15.0.dev20260801", False),
        ("2.16.0a0+git1234", False),
    ],
)
def test_which_releases_are_probed(version, tested, monkeypatch):
    monkeypatch.setattr(torch, "__version__", version)
    assert compatibility.Feature("x").unproven != tested


@pytest.fixture
def untested(monkeypatch):
    """As before the first call on a later torch."""
    for feature in AUTOGRAD, TRANSFORMS, JET:
        monkeypatch.setattr(feature, "unproven", True)
        monkeypatch.setattr(feature, "_passed", set())
        monkeypatch.setattr(feature, "_failure", None)


def length(x):
    return torch_utp.linalg.qr(x.unsqueeze(-1), positive=True).R.sum()


def point():
    return torch.tensor([3.0, 4.0])


def backward():
    x = point().requires_grad_()
    return torch.autograd.grad(length(x), x)[0][0]


def dual():
    with forward_ad.dual_level():
        x = forward_ad.make_dual(point(), torch.tensor([1.0, 0]))
        return forward_ad.unpack_dual(torch.vmap(length)(x[None])).tangent[0]


def jet():
    return torch_utp.jet(length, torch.tensor([[3.0, 4], [1, 0]]))[1]


def grad():
    return torch.func.grad(length)(point())[0]


def jvp():
    return torch.func.jvp(length, (point(),), (torch.tensor([1.0, 0]),))[1]


def compiled():
    torch.compiler.reset()
    return torch.compile(torch.func.grad(length), backend="aot_eager", fullgraph=True)(point())[0]


def exported():
    class Model(torch.nn.Module):
        def forward(self, x):
            return x[0] / length(x)

    return torch.export.export(Model(), (point(),)).module()(point())


def inference():
    with torch.inference_mode(), torch.autocast("cpu"):
        return jet()


@pytest.mark.parametrize("use", [backward, dual, jet, grad, jvp, compiled, exported, inference])
def test_the_probes_pass_wherever_the_first_call_is(use, untested):
    state = torch.get_rng_state()
    assert use().item() == pytest.approx(0.6)
    assert not AUTOGRAD.unproven
    assert torch.equal(torch.get_rng_state(), state)
    assert [grad().item(), jet().item()] == pytest.approx([0.6, 0.6])
    assert not (TRANSFORMS.unproven or JET.unproven)


def idle(*args):
    return contextlib.nullcontext()


@pytest.mark.parametrize(
    ("name", "change", "broken", "spared"),
    [
        ("any_requires_grad", lambda *_: False, backward, None),
        ("unpack_dual", lambda X, level: (X, None), jvp, None),
        ("transforms_active", lambda: False, grad, None),
        ("all_plain", lambda args: True, grad, backward),
        ("allow_single_level", idle, grad, backward),
        ("forward_grad_enabled", lambda: False, jvp, backward),
        ("set_forward_grad_enabled", idle, jvp, backward),
        ("swap_contents", lambda *_: None, jet, grad),
        ("force_keys", idle, jet, grad),
        ("without_upper_layers", idle, jet, grad),
        ("is_composite", lambda op: False, jet, grad),
        ("make_wrapper", torch_private._find("_gone"), jet, grad),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_change_is_a_clear_error(name, change, broken, spared, untested, monkeypatch):
    monkeypatch.setattr(torch_private, name, change)
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"does not work with torch .* pip install"):
            broken()
    if spared:
        assert spared().item() == pytest.approx(0.6)


def test_a_silent_zero_is_named(untested, monkeypatch):
    monkeypatch.setattr(torch_private, "forward_grad_enabled", lambda: False)
    with pytest.raises(RuntimeError, match=r"jvp of \w+ gave 0\.0 instead of 0\.072"):
        jvp()


def test_what_only_jet_needs_may_be_missing():
    script = """
import torch
torch.__version__ = type(torch.__version__)("2.99.0")
names = "_dispatch_keyset_full_after", "_dispatch_has_kernel", "_swap_tensor_impl"
hidden = {name: vars(torch._C).pop(name) for name in names}
import torch_utp
vars(torch._C).update(hidden)  # torch itself needs them
x = torch.tensor([[3.0], [4.0]], requires_grad=True)
torch_utp.linalg.qr(x, positive=True).R.sum().backward()
assert torch.allclose(x.grad, x / 5)
torch_utp.jet(torch.sin, x)
"""
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=PACKAGE.parent, capture_output=True, text=True
    )
    assert "torch._C._dispatch_has_kernel is missing" in result.stderr
    assert "2.99.0 here: in a check of jet" in result.stderr.splitlines()[-1]


def test_a_release_without_gradients_in_inference_mode_raises(monkeypatch):
    def cube(x):
        return x.pow(3).sum()

    monkeypatch.setattr("torch_utp._programs.transform.is_tested", lambda: False)
    with torch.inference_mode():
        assert torch_utp.hessian(cube, torch.ones(1)) == 6
        monkeypatch.setattr(torch.func, "grad", lambda f: torch.zeros_like)  # as in torch 2.8
        with pytest.raises(RuntimeError, match="no_grad"):
            torch_utp.hessian(cube, torch.ones(1))
