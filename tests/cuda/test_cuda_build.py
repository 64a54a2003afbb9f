"""The module, compiling with NVRTC, and what only a GPU can test.

`make cuda-check` compiles every kernel.
"""

import shutil
import subprocess
from pathlib import Path

import host_runner
import pytest
import references as ref
import torch

import torch_utp
from torch_utp._runtime.backends import cpu, cuda, nvrtc, samples, selfcheck
from torch_utp._runtime.codes import Kernel

CSRC = Path(__file__).parents[2] / "csrc"
CUDA_H = Path("/usr/local/cuda/include/cuda.h")
TRIVIAL = 'extern "C" __global__ void f(int* x) { *x = 1; }'
built = pytest.mark.skipif(cuda.MISSING is not None, reason="there is no CUDA module")


@pytest.fixture
def compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_UTP_CACHE", str(tmp_path / "cache"))
    try:
        nvrtc.version()
    except nvrtc.Failure as error:
        pytest.skip(str(error))


@built
@pytest.mark.skipif(not shutil.which("readelf"), reason="needs readelf")
def test_the_module_needs_neither_cuda_nor_torch():
    listing = subprocess.check_output(["readelf", "-d", cuda._cuda.__file__], text=True)
    needed = [line for line in listing.splitlines() if "NEEDED" in line]
    assert needed and not any(word in line for line in needed for word in ("cuda", "torch", "c10"))


@pytest.mark.skipif(not CUDA_H.exists(), reason="needs cuda.h")
def test_the_drivers_interface_is_that_of_cuda_h():
    source = """
        #include <cuda.h>
        #include <type_traits>
        #include "cuda/driver.h"
        using namespace utp::cuda;
        template <class T> struct Plain {
            using Type = std::conditional_t<std::is_enum_v<T>, int, T>;
        };
        template <> struct Plain<CUstreamCaptureMode*> { using Type = int*; };
        template <class... P> auto plain(CUresult (*)(P...)) -> int (*)(typename Plain<P>::Type...);
        #define F(f, ...) static_assert(std::is_same_v<decltype(plain(f)), int (*)(__VA_ARGS__)>);
        UTP_DRIVER_FUNCTIONS(F)
        static_assert(kMultiprocessorCount == CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT);
        static_assert(kSharedBytesOnRequest ==
                      CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN);
        static_assert(kDynamicSharedLimit == CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES);
        static_assert(kRelaxedCapture == CU_STREAM_CAPTURE_MODE_RELAXED);
    """
    command = [
        "g++",
        "-std=c++17",
        "-fsyntax-only",
        f"-I{CUDA_H.parent}",
        f"-I{CSRC}",
        "-xc++",
        "-",
    ]
    subprocess.run(command, input=source, text=True, check=True)


@built
def test_a_kernel_compiles_to_machine_code(compiler):
    (first,) = host_runner.plan(samples.outline(Kernel.MATMUL, False, 2, 2, 2))
    code, log = nvrtc.build(first.preamble + cuda._cuda.SOURCE, "sm_80")
    assert code.startswith(b"\x7fELF") and b"utp_kernel" in code and not log


def test_each_gpu_gets_code_that_it_can_run(compiler):
    assert [nvrtc.target(x) for x in ((8, 6), (9, 0))] == ["sm_86", "sm_90"]
    if nvrtc.version() >= (12, 8):
        assert [nvrtc.target(x) for x in ((10, 0), (12, 0))] == ["sm_100", "sm_120"]
    future = nvrtc.target((99, 0))
    assert future.startswith("compute_") and b".entry f" in nvrtc.image(TRIVIAL, future)
    with pytest.raises(nvrtc.Failure, match=r"6\.1 is too old"):
        nvrtc.target((6, 1))


def test_an_error_of_the_compiler_is_passed_on(compiler):
    with pytest.raises(nvrtc.Failure, match="nonsense"):
        nvrtc.image("nonsense x;", "sm_80")


def test_the_cache_is_used_unless_it_is_damaged_or_out_of_reach(compiler, monkeypatch):
    builds, build = [], nvrtc.build
    monkeypatch.setattr(nvrtc, "build", lambda *x: builds.append(x) or build(*x))
    code = nvrtc.image(TRIVIAL, "sm_80")
    assert nvrtc.image(TRIVIAL, "sm_80") == code and len(builds) == 1
    (path,) = nvrtc.cache_folder().iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert nvrtc.image(TRIVIAL, "sm_80") == code and len(builds) == 2
    assert nvrtc.image(TRIVIAL.replace("1", "2"), "sm_80") != code != nvrtc.image(TRIVIAL, "sm_90")
    monkeypatch.setenv("TORCH_UTP_CACHE", str(path / "below a file"))
    assert nvrtc.image(TRIVIAL, "sm_80") == code


@built
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
class TestOnAGpu:
    @pytest.mark.parametrize("name", cuda.BACKENDS)
    def test_every_device_passes_the_check(self, name):
        for index in range(torch.cuda.device_count()):
            before, device = torch.cuda.current_device(), torch.device("cuda", index)
            shapes = [(35, 3, 3), (2, 32, 32)]
            assert selfcheck.first_mismatch(cuda.BACKENDS[name], cpu.BEST, device, shapes) is None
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

    def test_a_compiled_step_is_captured_and_warns_of_ties(self):
        def loss(A):
            U, _, Vh, _ = torch_utp.linalg.svd_ex(torch_utp.linalg.sqrtm_ex(A)[0])
            return (U @ Vh).sum()

        step = torch.compile(loss, mode="reduce-overhead", fullgraph=True)
        A = torch.tensor([1.0, 2, 3], device="cuda").diag().requires_grad_()
        for _ in range(4):
            torch.testing.assert_close(*(torch.autograd.grad(f(A), A) for f in (step, loss)))
        with pytest.warns(torch_utp.TieWarning):
            step(torch.eye(3, device="cuda", requires_grad=True)).backward()
            torch.cuda.synchronize()
            torch_utp.linalg.inv_ex(A)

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
