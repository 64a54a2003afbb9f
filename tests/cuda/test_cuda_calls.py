"""The Python side of the CUDA path and the calls into the driver, through the host runner."""

import ctypes
import importlib.util

import host_runner
import pytest
import references as ref
import torch

import torch_utp
from torch_utp import __main__ as main
from torch_utp import _benchmark
from torch_utp._runtime.backends import choice, compiled, cpu, cuda, nvrtc, samples
from torch_utp._runtime.codes import Kernel, Status


@pytest.fixture
def unchecked(checking_gpu):
    """A GPU on which no kernel is loaded."""
    checking_gpu.module.close()
    return checking_gpu


def assert_qr_works():
    A = ref.full_rank(3, (2,), 4, 3)
    ref.assert_qr(A, *torch_utp.qr(A))


def test_launches_are_on_the_current_stream_and_the_tensors_device(gpu):
    """Ties take a second launch, unless only the eigenvalues have a cotangent."""
    gpu.index, gpu.stream = 1, 0x7F12_3456_7890
    A = ref.separated(3, (5,), 3).requires_grad_()
    for function, which, forward, backward in [
        (torch_utp.qr, 1, 1, 1),
        (torch_utp.eigh, 1, 2, 2),
        (torch_utp.eigh, 0, 2, 1),
    ]:
        gpu.module.state(launches=0)
        result = function(A)[which]
        state = gpu.module.state()
        assert (state.launches, state.device, state.stream) == (forward, 1, gpu.stream)
        result.backward(torch.ones_like(result))
        assert gpu.module.state().launches == forward + backward
    assert not gpu.guarded and state.contexts == state.capture_mode == 0


def test_the_workspace_is_a_tensor_that_lives_through_the_launch(gpu, monkeypatch):
    made, new_empty = {}, torch.Tensor.new_empty

    def recording(self, *args, **kwargs):
        X = new_empty(self, *args, **kwargs)
        made[X.data_ptr()] = (
            X.nbytes,
            torch.multiprocessing.reductions.StorageWeakRef(X.untyped_storage()),
        )
        return X

    def launch(*arguments):
        address, size = arguments[-2:]
        assert made[address][0] == size > 0 and not made[address][1].expired()
        launched.append(address)

    launched = []
    monkeypatch.setattr(torch.Tensor, "new_empty", recording)
    monkeypatch.setattr(gpu.module, "launch", launch)
    torch_utp.eigh_ex(ref.separated(2, (5,), 3))
    assert len(launched) == 1 and made[launched[0]][1].expired()


def test_large_matrices_use_the_blocked_backend(gpu):
    A = ref.separated(2, (), 65)
    ref.assert_eigh(A, *torch_utp.eigh(A))
    A = ref.full_rank(2, (), 500, 33)
    ref.assert_qr(A, *torch_utp.qr(A))
    assert not gpu.module.launches


@pytest.mark.parametrize("rows", [257, 4097])
def test_a_batch_of_tall_thin_matrices_stays_in_the_kernels(gpu, rows, monkeypatch):
    A = ref.full_rank(2, (2,), rows, 3, torch.float32)
    monkeypatch.delattr(torch, "geqrf")
    ref.assert_qr(A, *torch_utp.qr(A))
    assert (len(gpu.module.launches) == 1) == (rows == 257)


def test_capture_keeps_eigh_of_any_size_in_the_kernels(gpu):
    gpu.capturing = True
    A = torch.empty(2, 1, 100, 100)
    assert choice.compiled_for("eigh", A) is cuda.BEST
    assert choice.compiled_for("matmul", A, 100) is None


@pytest.mark.parametrize("call", range(1, 6))
def test_every_call_of_the_driver_is_checked(gpu, call):
    """Sizing the workspace makes two calls, and the launch three."""
    A = ref.randn(8, 4, 4)
    torch_utp.matmul(A, A)
    gpu.module.state(failing_call=call, launches=0)
    with pytest.raises(host_runner.REAL.Failure, match=r"cu\w+ failed: unknown error"):
        torch_utp.matmul(A, A)
    state = gpu.module.state()
    assert state.launches == state.contexts == 0


def test_a_missing_device_is_an_error(gpu):
    gpu.index = 7
    with pytest.raises(host_runner.REAL.Failure, match="invalid device ordinal"):
        assert_qr_works()


def test_the_workspace_does_not_grow_with_the_batch(gpu):
    gpu.index = 2

    def workspace(*shape, **options):
        job = samples.outline(Kernel.EIGH, True, *shape, **options)
        cuda.BEST.launch.load(job, torch.device("cpu"))
        return gpu.module.workspace_bytes(job, cuda.BEST.launch.request, gpu.index)

    for N in (3, 8, 32, 64):
        assert workspace(4, N, N, batch=10**6) == workspace(4, N, N, batch=2**40) > 0
    assert workspace(40, 64, 64, batch=10**6) <= 256 << 20


@pytest.mark.parametrize("kernel", samples.NAMES)
def test_plans_fit_the_device(gpu, kernel):
    """Teams tile whole warps, and the limit on shared memory is the device's own."""
    for N in (*range(1, 10), 16, 17, 32, 33, 64):
        for D in (1, 4, 9, 70):
            for device, limit in enumerate(host_runner.SHARED_LIMITS):
                plans = host_runner.plan(samples.outline(kernel, False, D, N, N), device=device)
                for _, place, team, teams, shared in plans:
                    assert team * teams in (32, 64, 128, 256) and team & (team - 1) == 0
                    assert shared <= limit and (team <= 32 or teams == 1)
                    assert place != host_runner.GLOBAL or D > 4 or N > 17 or device == 1
                assert plans[0].team == 1 or D > 1 or N > 3 or kernel >= Kernel.SCHUR


def test_ties_of_every_shape_share_one_compiled_kernel(gpu):
    jobs = [samples.outline(Kernel.EIGH, True, D, N, N) for D in (1, 4) for N in (2, 7, 20)]
    first, second = zip(*(host_runner.plan(job)[-2:] for job in jobs), strict=True)
    assert len({x.preamble for x in first}) == len(jobs) and len({x.preamble for x in second}) == 1


def test_a_workspace_too_large_to_index_is_an_error(gpu):
    A = torch.zeros(()).expand(2**20, 1, 64, 64)
    with pytest.raises(MemoryError, match="fewer coefficients"):
        cuda.BEST.matmul(A, A, A, 0)


def test_each_new_kernel_is_checked_once_and_quietly(unchecked):
    launches, state = unchecked.module.launches, torch.get_rng_state()
    for columns, expected in ((3, 2), (3, 1), (2, 2), (3, 1)):
        launches.clear()
        torch_utp.qr(torch.eye(4, columns).expand(2, 4, columns))
        assert len(launches) == expected and launches[0][1] == launches[-1][1]
    assert torch.equal(torch.get_rng_state(), state)


def test_the_check_works_inside_transforms(unchecked):
    A = ref.separated(2, (3,), 3)
    with torch.autocast("cpu"):
        gradient = torch.vmap(torch.func.grad(lambda X: torch_utp.eigvalsh(X)[0].sum()), 1, 1)(A)
    ref.assert_close(gradient, ref.constant(torch.eye(3).expand(3, 3, 3), 2))
    assert len(unchecked.module.launches) == 4 and not cuda._unchecked


def test_the_check_waits_until_capture_ends(unchecked):
    unchecked.capturing = True
    assert_qr_works()
    assert len(unchecked.module.launches) == 1 and cuda._unchecked
    unchecked.capturing = False
    assert_qr_works()
    assert len(unchecked.module.launches) == 3 and not cuda._unchecked


@pytest.mark.parametrize("fault", ["idle", "inexact", "failing", "uncompiled"])
def test_a_failed_check_warns_once_and_falls_back(unchecked, monkeypatch, fault):
    launch = unchecked.module.launch

    def faulty(job, *rest):
        if fault == "inexact":
            launch(job, *rest)
            ctypes.c_double.from_address(job[7][1][0]).value += 1e-6
        elif fault == "failing":
            unchecked.module.state(failing_call=1)
            launch(job, *rest)

    def refuse(*_):
        raise nvrtc.Failure("NVRTC was not found")

    monkeypatch.setattr(unchecked.module, "launch", faulty)
    if fault == "uncompiled":
        monkeypatch.setattr(nvrtc, "image", refuse)
    cause = {"failing": "unknown error", "uncompiled": "not found"}.get(fault, "eigh is wrong")
    A = ref.separated(2, (2,), 3)
    with pytest.warns(UserWarning, match=f"failed on.*{cause}.*TORCH_UTP_CUDA=0") as caught:
        ref.assert_eigh(A, *torch_utp.eigh(A))
        unchecked.module.launches.clear()
        assert_qr_works()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not unchecked.module.launches


def test_a_device_fault_names_the_switch(unchecked, monkeypatch):
    def fault(*_):
        raise RuntimeError("an illegal memory access was encountered")

    monkeypatch.setattr(unchecked.module, "launch", fault)
    monkeypatch.setattr(unchecked, "synchronize", fault)
    with pytest.raises(RuntimeError, match=r"illegal memory.*cannot be used.*TORCH_UTP_CUDA=0"):
        assert_qr_works()


@pytest.mark.parametrize(
    ("variable", "hip", "reason"), [("0", None, "TORCH_UTP_CUDA"), ("", "7.0", "ROCm")]
)
def test_the_switch_and_rocm_leave_the_kernels_out_in_silence(
    gpu, monkeypatch, variable, hip, reason
):
    monkeypatch.setenv("TORCH_UTP_CUDA", variable)
    monkeypatch.setattr(torch.version, "hip", hip)
    fresh = importlib.util.module_from_spec(cuda.__spec__)
    cuda.__spec__.loader.exec_module(fresh)
    monkeypatch.setattr(choice, "cuda", fresh)
    assert_qr_works()
    assert reason in fresh.MISSING and not gpu.module.launches


def test_a_missing_module_warns_once_and_falls_back(gpu, monkeypatch):
    monkeypatch.setattr(cuda, "MISSING", "the module was not built")
    monkeypatch.setattr(cuda, "_must_warn", True)
    assert choice.available("cuda") == ["blocked"]
    with pytest.warns(UserWarning, match="no CUDA kernels.*UTP_CUDA=OFF") as caught:
        assert_qr_works()
        assert_qr_works()
    assert len(caught) == 1 and not gpu.module.launches


@pytest.mark.parametrize("kernel", samples.NAMES)
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_samples_tell_rounding_from_a_fault(kernel, is_complex):
    """Another instruction set rounds differently, and float64 hardly at all."""
    here, reference = torch.device("cpu"), cpu.BEST.launch
    other = cpu.BACKENDS["baseline-across"].launch
    for D, N in ((1, 1), (1, 3), (4, 2), (8, 5), (20, 3), (3, 17), (2, 64)):
        single, double = (samples.outline(kernel, x, D, N, N, 1, is_complex) for x in (False, True))
        assert samples.agree(single, other, here, reference)
        assert not samples.agree(single, lambda *_: None, here, reference)
        results = [samples.run(job, reference, here, 3) for job in (single, double)]
        statuses = results[0][0], results[1][0]
        done = statuses[0][:, 0].clamp(min=0) & Status.HARD == 0
        assert all(X[:, done].isfinite().all() for X in results[0][2:])
        pairs = zip(results[0][2:], results[1][2:], strict=True)
        assert not torch.equal(*statuses) or all(
            samples.close(X[:, done], Y[:, done]) for X, Y in pairs
        )


def test_an_operator_that_may_read_values_is_kept_out_of_cuda_graphs():
    ops = torch.ops.torch_utp
    assert torch.Tag.cudagraph_unsafe not in ops.matmul.default.tags
    for op in (ops.qr, ops.eigh, ops.eigh_backward, ops.cholesky, ops.guard):
        assert torch.Tag.cudagraph_unsafe in op.default.tags


def test_mps_computes_on_the_cpu_what_it_has_no_kernel_for(monkeypatch):
    geqrf, moved = torch.geqrf, []

    def on_the_cpu_alone(X):
        if not moved:
            raise NotImplementedError("aten::geqrf is not implemented for the MPS device")
        return geqrf(X)

    monkeypatch.setattr(torch, "geqrf", on_the_cpu_alone)
    A = ref.full_rank(2, (2,), 4, 3)
    with choice.forced("blocked"), torch.device("cpu"):
        with pytest.raises(NotImplementedError):
            torch_utp.qr(A)
        monkeypatch.setattr(torch.Tensor, "is_mps", True)
        monkeypatch.setattr(torch.Tensor, "cpu", lambda X: moved.append(X) or X)
        ref.assert_qr(A, *torch_utp.qr(A))


def test_an_unknown_backend_cannot_be_forced():
    with pytest.raises(ValueError, match="no backend 'fast'"), choice.forced("fast"):
        pass


def test_the_report_checks_every_backend(capsys, monkeypatch):
    monkeypatch.setattr(main, "SHAPES", [(3, 3, 3)])
    assert main._main() == 0
    lines = capsys.readouterr().out.splitlines()
    for word in (torch_utp.__version__, torch.__version__, cpu.INSTRUCTION_SETS[0], "CUDA kernels"):
        assert any(word in line for line in lines[:6])
    assert all(["cpu", name, "ok"] in map(str.split, lines) for name in cpu.BACKENDS)

    monkeypatch.setitem(cpu.BACKENDS, "idle", compiled.Compiled(lambda *_: None))
    assert main._main() == 1
    assert "FAILED: matmul is wrong" in capsys.readouterr().out


def test_the_benchmark_prints_a_table_and_notices_wrong_results(capsys, monkeypatch):
    monkeypatch.setattr(_benchmark, "SIZES", (3,))
    monkeypatch.setattr(_benchmark, "ENTRIES", 9)
    assert main._main(["--benchmark"]) == 0
    rows = [line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines() if "|" in line]
    assert [row[0].strip() for row in rows] == ["Function", "---", "qr", "eigh"]
    assert all(0 < float(row[2]) < 1e-4 and min(map(float, row[4:8:2])) > 0 for row in rows[2:])

    _, *others = _benchmark._FUNCTIONS["qr"]
    monkeypatch.setattr(_benchmark, "_FUNCTIONS", {"qr": (lambda A: torch_utp.qr(2 * A), *others)})
    assert main._main(["--benchmark"]) == 1 and "WRONG" in capsys.readouterr().out
