"""The package without its kernels, and on a torch that has lost what `jet` needs."""

import subprocess
import sys
from pathlib import Path

import torch_utp

CHECK = """
x = torch.tensor([[3.0], [4.0]]).repeat(1000, 1, 1).requires_grad_()
torch_utp.linalg.qr(x, positive=True).R.sum().backward()
assert torch.allclose(x.grad, x / 5)
assert torch_utp.linalg.det(2 * torch.eye(2)) == 4
w = torch_utp.eigvalsh(torch_utp.taylor(torch.eye(2), torch.ones(2, 2)))
assert torch.allclose(w[1], torch.tensor([0.0, 2.0]), atol=1e-6)
with torch_utp.accelerate():
    assert torch.allclose(torch.linalg.qr(x).R, torch.tensor(-5.0))
"""


def run(script):
    home = Path(torch_utp.__file__).parents[1]
    return subprocess.run([sys.executable, "-c", script], cwd=home, capture_output=True, text=True)


def test_without_kernels_it_warns_once_and_works():
    result = run(f"""
import os, sys, torch
sys.modules["torch_utp._cpu"] = sys.modules["torch_utp._cuda"] = None
import uuid, concurrent.futures.thread
del os.register_at_fork  # as on Windows
import torch_utp
{CHECK}
torch_utp.qr(torch.ones(2, 2, 2))
""")
    assert result.stderr.count("torch_utp runs without its kernels") == 1
    assert "A[0] is numerically rank-deficient" in result.stderr.splitlines()[-1]


def test_qr_needs_none_of_the_private_interfaces_of_jet():
    result = run(f"""
import importlib.util, re, sys, torch
torch.__version__ = type(torch.__version__)("2.99.0")
name, path = "torch_utp._runtime.torch_private", "torch_utp/_runtime/torch_private.py"
private = sys.modules[name] = type(sys)(name)
common, mark, rest = open(path, encoding="utf-8").read().partition("# Only jet needs the rest")
rest, lost = re.subn(r'(?<= = _find\\(")(?!_C._dispatch_keyset_full_after)', "gone.", rest)
assert lost > 20
exec(common + mark + rest, vars(private))
import torch_utp
{CHECK}
print("qr works")
torch_utp.jet(torch.sin, x)
""")
    assert result.stdout == "qr works\n", result.stderr
    assert "does not work with torch 2.99.0" in result.stderr.splitlines()[-1]
