"""The module that nvcc built, the choice of architectures, and what only a GPU can test."""

import shutil
import subprocess
from pathlib import Path

import host_runner
import pytest
import references as ref
import torch

import torch_utp
from torch_utp._runtime.backends import cpu, cuda, selfcheck

CUDA = Path(__file__).parents[2] / "csrc" / "cuda"
built = pytest.mark.skipif(cuda.MISSING is not None, reason="there is no CUDA module")


def gencode(architectures, tmp_path):
    script = tmp_path / "script.cmake"
    script.write_text(
        "cmake_minimum_required(VERSION 3.24)\n"
        f'include("{CUDA}/architectures.cmake")\n'
        f'utp_gencode("{architectures}" result)\n'
        'message("${result}")\n'
    )
    return subprocess.run([host_runner.tool("cmake"), "-P", script], capture_output=True, text=True)


@pytest.mark.parametrize(
    ("architectures", "expected"),
    [
        ("8.6", "arch=compute_86,code=[sm_86]"),
        ("12.0+PTX;8.0 9.0a", "arch=compute_80,code=[sm_80,sm_90,sm_120,compute_80]"),
        ("Ampere 8.0", "arch=compute_80,code=[sm_80,sm_86,compute_80]"),
        ("6.1 7.5", "arch=compute_75,code=[sm_75]"),
    ],
)
def test_architectures(architectures, expected, tmp_path):
    result = gencode(architectures, tmp_path)
    assert result.returncode == 0 and result.stderr.split()[-1] == expected


def test_an_unknown_architecture_is_named(tmp_path):
    result = gencode("8.0 sm_90", tmp_path)
    assert result.returncode != 0 and "'sm_90'" in result.stderr


@built
@pytest.mark.skipif(not shutil.which("readelf"), reason="needs readelf")
def test_the_module_holds_device_code_and_needs_neither_cuda_nor_torch():
    listing = subprocess.check_output(["readelf", "-SWd", cuda._cuda.__file__], text=True)
    assert ".nv_fatbin" in listing
    needed = [line for line in listing.splitlines() if "NEEDED" in line]
    assert needed and not any(word in line for line in needed for word in ("cuda", "torch", "c10"))


@built
def test_a_device_that_is_not_there_is_an_error():
    with pytest.raises(cuda._cuda.Failure, match="cudaSetDevice failed"):
        cuda._cuda.plan((0, True, 1, 2, 3, 3, 3, (), 0, 0, 0, 0.0), 1, False, 1000)


@built
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
class TestOnAGpu:
    @pytest.mark.parametrize("name", cuda.BACKENDS)
    def test_every_device_passes_the_check(self, name):
        for index in range(torch.cuda.device_count()):
            before, device = torch.cuda.current_device(), torch.device("cuda", index)
            assert selfcheck.first_mismatch(cuda.BACKENDS[name], cpu.BEST, device) is None
            assert torch.cuda.current_device() == before

    @pytest.mark.parametrize("N", [3, 8, 32, 70])
    def test_a_graph_captures_the_ex_forms(self, N):
        A = ref.separated(3, (50,), N).cuda()
        torch_utp.eigh_ex(A), torch_utp.qr_ex(A[..., :3])
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            (w, V, *_), (Q, R, _) = torch_utp.eigh_ex(A), torch_utp.qr_ex(A[..., :3])
        A.copy_(ref.separated(3, (50,), N))
        graph.replay()
        with torch.device("cuda"):
            ref.assert_eigh(A, w, V)
            ref.assert_qr(A[..., :3], Q, R)

    def test_a_kernel_waits_for_its_own_stream(self):
        source, stream = ref.separated(3, (50,), 5).cuda(), torch.cuda.Stream()
        A = torch.zeros_like(source)
        torch_utp.eigh(source)
        torch.cuda.synchronize()
        with torch.cuda.stream(stream):
            torch.cuda._sleep(10**8)
            w, V, *_ = torch_utp.eigh_ex(A.copy_(source))
        stream.synchronize()
        with torch.device("cuda"):
            ref.assert_eigh(source, w, V)
