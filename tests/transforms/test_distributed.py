"""The DistributedDataParallel example, with two gloo ranks on the loopback interface."""

import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from transform_samples import close

import torch_utp

EXAMPLE = Path(__file__).parents[2] / "examples" / "distributed.py"
STEPS = 3


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.skipif(
    sys.platform == "win32" or not torch.distributed.is_available(), reason="needs gloo on loopback"
)
def test_two_ranks_give_the_gradient_of_one_process(tmp_path):
    saved = tmp_path / "gradients.pt"
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    launch += ["--local-addr=127.0.0.1", str(EXAMPLE), f"--steps={STEPS}", f"--save={saved}"]
    environment = {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(Path(torch_utp.__file__).parents[1]),
    }
    run = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *launch],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert run.returncode == 0, run.stderr

    example = runpy.run_path(str(EXAMPLE))
    with torch.device("cpu"):
        model, x, targets = example["problem"]()
        losses = list(example["train"](model, x, targets, STEPS))
    expected = [parameter.grad for parameter in model.parameters()]
    assert all(gradient.abs().max() > 1e-4 for gradient in expected)
    close(torch.load(saved), expected, 1e-12)
    assert losses[-1] < losses[0] and f"loss {losses[-1]:.6f}" in run.stdout
