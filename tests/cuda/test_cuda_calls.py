"""The Python side of the CUDA path and the calls into the runtime, through the host runner."""

import functools

import pytest
import references as ref
import torch

import torch_utp
from torch_utp import __main__ as main
from torch_utp._runtime.backends import choice, compiled, cpu, cuda, selfcheck
from torch_utp._runtime.codes import Kernel


@pytest.fixture
def unchecked(gpu, monkeypatch):
    """A GPU before its first use, whose check is cut short."""
    cuda._admitted.clear()

    def quick(backend, reference, device, shapes=None):
        return selfcheck.first_mismatch(backend, reference, device, [(2, 3, 3)])

    monkeypatch.setattr(cuda, "first_mismatch", quick)
    return gpu


def assert_qr_works():
    A = ref.full_rank(3, (2,), 4, 3)
    ref.assert_qr(A, *torch_utp.qr(A))


def plan(gpu, kernel, D, M, N, batch=10**6, is_double=True, device=2):
    """(team, teams, blocks, shared bytes, workspace bytes) on a GPU of realistic size."""
    job = (kernel, is_double, batch, D, M, N, N, (), 0, 0, 0, 0.0)
    return gpu.module.plan(job, 1, False, device)


def test_one_launch_on_the_current_stream_and_the_tensors_device(gpu):
    gpu.index, gpu.stream = 1, 0x7F12_3456_7890
    A = ref.separated(3, (5,), 3).requires_grad_()
    for function in (torch_utp.qr, torch_utp.eigh):
        gpu.module.state(launches=0)
        result = function(A)[1]
        state = gpu.module.state()
        assert (state.launches, state.device, state.stream) == (1, 1, gpu.stream)
        result.backward(torch.ones_like(result))
        assert gpu.module.state().launches == 2
    assert not gpu.guarded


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


def test_ex_forms_read_no_value_on_the_host(gpu, monkeypatch):
    # The profiler does not see tolist, so it reads through item here.
    monkeypatch.setattr(torch.Tensor, "tolist", lambda X: [x.item() for x in X])

    def reads(function, *arguments):
        with torch.autograd.profiler.profile() as profile:
            function(*arguments)[0].sum().backward()
        names = {event.name for event in profile.function_events}
        return names & {"aten::_local_scalar_dense", "aten::nonzero", "aten::equal"}

    A = ref.separated(2, (2,), 3).requires_grad_()
    assert reads(torch_utp.eigh, A)
    for function in (torch_utp.qr_ex, torch_utp.eigh_ex, torch_utp.eigvalsh_ex):
        assert not reads(function, A)
    assert not reads(torch_utp.qr_ex, A[..., :2, :])
    assert not reads(torch_utp.qr_ex, A[..., :2], "complete")


def test_large_and_complex_matrices_use_the_blocked_backend(gpu):
    A = ref.separated(2, (), 65)
    ref.assert_eigh(A, *torch_utp.eigh(A))
    A = ref.full_rank(2, (), 257, 33)
    ref.assert_qr(A, *torch_utp.qr(A))
    torch_utp.qr(torch.randn(2, 3, 3, dtype=torch.complex128))
    assert not gpu.module.launches


def test_a_tall_thin_matrix_is_factored_in_panels(gpu):
    A = ref.full_rank(2, (), 257, 2)
    ref.assert_qr(A, *torch_utp.qr(A))
    assert [launch[0][2:6] for launch in gpu.module.launches] == [(3, 1, 64, 2), (1, 1, 64, 2)]


def test_capture_keeps_eigh_of_any_size_in_the_kernels(gpu):
    gpu.capturing = True
    A = torch.empty(2, 1, 100, 100)
    assert choice.backend_for("eigh", A, None) is cuda.BEST
    assert choice.backend_for("matmul", A, None, 100) is None


@pytest.mark.parametrize("call", range(1, 12))
def test_every_call_of_the_runtime_is_checked(gpu, call):
    """With more than 48 KB of shared memory a plan makes five calls, and a launch six."""
    A = ref.randn(8, 4, 4)
    gpu.module.state(failing_call=call)
    with pytest.raises(gpu.module.Failure, match=r"cuda\w+ failed: unknown error"):
        torch_utp.matmul(A, A)
    assert not gpu.guarded and gpu.module.state().launches == 0


def test_a_missing_device_is_an_error(gpu):
    gpu.index = 7
    with pytest.raises(gpu.module.Failure, match="invalid device ordinal"):
        assert_qr_works()


def test_grid_and_workspace_do_not_grow_with_the_batch(gpu):
    for N in (3, 8, 32, 64):
        assert plan(gpu, Kernel.EIGH, 4, N, N) == plan(gpu, Kernel.EIGH, 4, N, N, batch=2**40)
    assert plan(gpu, Kernel.EIGH, 40, 64, 64)[-1] <= 256 << 20


def test_plans_fit_the_device(gpu):
    """Teams tile whole warps, and the limit on shared memory is the device's own."""
    kernels = Kernel.QR, Kernel.QR_PULLBACK, Kernel.EIGH, Kernel.EIGH_BACKWARD, Kernel.MATMUL
    for kernel in kernels:
        for N in (*range(1, 10), 16, 17, 32, 33, 64):
            for D in (1, 4, 9, 70):
                for device, limit in ((2, 163 << 10), (1, 64 << 10)):
                    team, teams, blocks, shared, _ = plan(gpu, kernel, D, N, N, device=device)
                    assert team * teams == max(team, 32) <= 256 and team & (team - 1) == 0
                    assert blocks >= 1 and shared <= limit
                    if D <= 4 and N <= 32 and device == 2:
                        assert shared > 64 and (team == 1) == (2 <= N <= 4)


def test_a_workspace_too_large_to_index_is_an_error(gpu):
    A = torch.zeros(()).expand(2**20, 1, 64, 64)
    with pytest.raises(MemoryError, match="fewer coefficients"):
        cuda.BEST.matmul(A, A, A, 0)


def test_the_first_use_is_checked_once_and_quietly(unchecked):
    A = ref.full_rank(3, (2,), 4, 3)
    state = torch.get_rng_state()
    torch_utp.qr(A)
    assert torch.equal(torch.get_rng_state(), state)
    assert len(unchecked.module.launches) > 10
    unchecked.module.launches.clear()
    assert_qr_works()
    assert len(unchecked.module.launches) == 1


def test_the_check_works_inside_transforms(unchecked):
    A = ref.separated(2, (3,), 3)
    with torch.autocast("cpu"):
        gradient = torch.vmap(torch.func.grad(lambda X: torch_utp.eigvalsh(X)[0].sum()), 1, 1)(A)
    ref.assert_close(gradient, ref.constant(torch.eye(3).expand(3, 3, 3), 2))
    assert list(cuda._admitted.values()) == [True]


def test_the_check_waits_until_capture_ends(unchecked):
    unchecked.capturing = True
    assert_qr_works()
    assert len(unchecked.module.launches) == 1 and not cuda._admitted
    unchecked.capturing = False
    assert_qr_works()
    assert list(cuda._admitted.values()) == [True]


@pytest.mark.parametrize("fault", ["idle", "inexact", "failing"])
def test_a_failed_check_warns_once_and_falls_back(unchecked, monkeypatch, fault):
    launch = unchecked.module.launch

    def faulty(job, *rest):
        if job[0] != Kernel.EIGH:
            launch(job, *rest)
        elif fault == "inexact":
            launch((*job[:-1], 1.0), *rest)  # ties every eigenvalue
        elif fault == "failing":
            unchecked.module.state(failing_call=1)
            launch(job, *rest)

    monkeypatch.setattr(unchecked.module, "launch", faulty)
    cause = "unknown error" if fault == "failing" else "eigh is wrong for 3×3"
    with pytest.warns(UserWarning, match=f"failed their check.*{cause}") as caught:
        assert_qr_works()
        unchecked.module.launches.clear()
        assert_qr_works()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not unchecked.module.launches


def test_a_missing_module_warns_once_and_falls_back(unchecked, monkeypatch):
    monkeypatch.setattr(cuda, "MISSING", "it was not built")
    monkeypatch.setattr(cuda, "_warned_of_missing", False)
    assert choice.available("cuda") == ["blocked"]
    with pytest.warns(UserWarning, match="no CUDA module.*nvcc") as caught:
        assert_qr_works()
        assert_qr_works()
    assert len(caught) == 1 and not unchecked.module.launches


def test_the_whole_check_passes_and_reaches_each_kind_of_launch(gpu):
    assert cuda._fault(torch.device("cpu")) is None
    plans = [plan for _, plan, _ in gpu.module.launches]
    assert {team for team, *_ in plans} >= {1, 8, 32, 128}
    shared = [plan[3] for plan in plans]
    assert min(shared) == 64 and max(shared) > 48 << 10


def test_an_unknown_backend_cannot_be_forced():
    with pytest.raises(ValueError, match="no backend 'fast'"), choice.forced("fast"):
        pass


def test_the_report_checks_every_backend(capsys, monkeypatch):
    quick = functools.partial(selfcheck.first_mismatch, shapes=[(3, 3, 3)])
    monkeypatch.setattr(main, "first_mismatch", quick)
    assert main._main() == 0
    lines = capsys.readouterr().out.splitlines()
    for word in (torch_utp.__version__, torch.__version__, cpu.INSTRUCTION_SETS[0], "CUDA module"):
        assert any(word in line for line in lines[:6])
    assert all(["cpu", name, "ok"] in map(str.split, lines) for name in cpu.BACKENDS)

    monkeypatch.setitem(cpu.BACKENDS, "idle", compiled.Compiled(lambda *_: None))
    assert main._main() == 1
    assert "FAILED: matmul is wrong" in capsys.readouterr().out
