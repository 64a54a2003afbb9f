"""The contexts of a training loop."""

import concurrent.futures
import contextlib
import multiprocessing

import pytest
import torch
from torch.utils.checkpoint import checkpoint
from transform_samples import CASES, CORE, close, flat, general, score, slope, symmetric

import torch_utp


def gradient(loss, A, create_graph=False):
    A = A if A.requires_grad else A.clone().requires_grad_()
    return torch.autograd.grad(loss(A), A, create_graph=create_graph)[0]


def penalty(loss):
    return lambda A: gradient(loss, A, create_graph=True).abs().square().sum()


def single(A):
    return A.to(torch.complex64 if A.is_complex() else torch.float32)


@pytest.mark.parametrize("name", CASES)
def test_autocast_computes_in_float32_in_every_pass(name, device):
    case = CASES[name]
    A = single(case.input(2))

    def passes():
        tangent = torch.func.jvp(case.vector, (A,), (A.flip(0),))[1]
        return case.vector(A), tangent, gradient(case.loss, A), gradient(penalty(case.loss), A)

    expected = passes()
    with torch.autocast(device.type, torch.bfloat16):
        close(passes(), expected, 1e-6)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("function", [torch_utp.qr, torch_utp.eigh])
def test_half_precision_input_computes_in_float32(function, dtype):
    A = symmetric(2, 3, 3).to(dtype)
    close(function(A), function(A.float()), 0)
    result, expected = (gradient(lambda X: score(function(X)), X) for X in (A, A.float()))
    close(result, expected.to(dtype), 0)


@pytest.mark.parametrize("name", CASES)
def test_inference_mode(name):
    case = CASES[name]
    A = case.input(2).requires_grad_()
    expected = case.vector(A)
    with torch.inference_mode():
        frozen = A.clone()
        close(case.vector(A), expected)
        close(torch.vmap(case.vector)(frozen[None])[0], expected)
    close(case.vector(frozen), expected)


def test_an_inference_tensor_beside_a_normal_one():
    A = general(2, 3, 3)
    with torch.inference_mode():
        frozen = A.clone()
    close(torch_utp.matmul(frozen, A), torch_utp.matmul(A, A))
    close(torch.vmap(torch_utp.matmul, (None, 0))(frozen, A[None])[0], torch_utp.matmul(A, A))


@pytest.mark.parametrize("name", ["qr", "eigh", "eigvalsh"])
def test_func_derivatives_inside_inference_mode(name):
    case = CASES[name]
    A = case.input()
    expected = gradient(case.loss, A)
    with torch.inference_mode():
        close(torch.func.grad(case.loss)(A), expected)
        close(torch.func.jacfwd(case.loss)(A), expected)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("name", [*CORE, "qr_pullback", "eigh_pullback", "eigh_lift"])
def test_checkpointing(name, reentrant):
    case = CASES[name]
    A = case.input(2).requires_grad_()
    checkpoint(case.loss, A, use_reentrant=reentrant).backward()
    close(A.grad, gradient(case.loss, A))


@pytest.mark.parametrize("name", ["qr", "qr_complete", "eigh", "eigvalsh"])
def test_double_backward_with_checkpoints_and_saved_tensor_hooks(name):
    def checkpointed(function):
        return lambda X: checkpoint(function, X, use_reentrant=False)

    case = CASES[name]
    A, dA = case.input(), 0.1 * case.input()
    expected = slope(penalty(case.loss), A, dA)
    for loss, context in [
        (penalty(checkpointed(case.loss)), contextlib.nullcontext),
        (checkpointed(penalty(case.loss)), contextlib.nullcontext),
        (penalty(case.loss), torch.autograd.graph.save_on_cpu),
    ]:
        with context():
            close((gradient(loss, A) * dA).sum(), expected, 1e-8)


@pytest.mark.parametrize("name", ["qr_complex", "eigh_complex"])
def test_selective_checkpointing_can_keep_our_results(name):
    def contexts():
        kept = [torch.ops.torch_utp.qr.default, torch.ops.torch_utp.eigh.default]
        return torch.utils.checkpoint.create_selective_checkpoint_contexts(kept)

    case = CASES[name]
    A = case.input(2).requires_grad_()
    checkpoint(case.loss, A, use_reentrant=False, context_fn=contexts).backward()
    close(A.grad, gradient(case.loss, A))


def test_a_checkpoint_around_a_second_derivative():
    case = CASES["qr"]
    A, dA = case.input(), 0.1 * case.input()
    loss = penalty(penalty(case.loss))
    result = gradient(lambda X: checkpoint(loss, X, use_reentrant=False), A)
    close((result * dA).sum(), slope(loss, A, dA), 1e-7)


@pytest.mark.parametrize("name", CASES)
def test_editing_a_result_in_place_raises_or_is_differentiated(name):
    def first(A):
        results = case.function(A)
        return results if isinstance(results, torch.Tensor) else results[0]

    case = CASES[name]
    A = case.input()
    original = A.clone()
    first(A).zero_()
    assert torch.equal(A, original)
    try:
        result = gradient(lambda X: score(first(X).mul_(2)), A)
    except RuntimeError as error:
        assert "modified by an inplace operation" in str(error)
    else:
        close(result, gradient(lambda X: score(2 * first(X)), A))


def test_editing_the_input_before_backward_raises():
    A = symmetric(2, 3, 3).requires_grad_().clone()
    loss = score(torch_utp.eigh(A))
    A.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_backward_twice_and_under_anomaly_detection():
    case = CASES["eigh"]
    A = case.input().requires_grad_()
    with torch.autograd.set_detect_anomaly(True):
        loss = penalty(case.loss)(A)
        first = torch.autograd.grad(loss, A, retain_graph=True)
        close(torch.autograd.grad(loss, A), first, 0)


def test_several_python_threads(backend):
    def work(job):
        name, A = job
        return CASES[name].vector(A), gradient(CASES[name].loss, A)

    jobs = [(name, CASES[name].input(40, D=3)) for name in ("qr", "eigh", "qr_complete") * 6]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        close(list(pool.map(work, jobs)), list(map(work, jobs)), 1e-12)


def test_a_dual_level_in_one_thread_leaves_others_alone():
    A = general(2, 3, 3)
    with concurrent.futures.ThreadPoolExecutor(1) as pool, torch.autograd.forward_ad.dual_level():
        result = pool.submit(gradient, penalty(CASES["qr_ex"].loss), A).result()
    close(result, gradient(penalty(CASES["qr_ex"].loss), A))


def _both(A):
    return flat((*torch_utp.qr(A), *torch_utp.eigh(A)))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*(fork|worker processes in total)")
def test_dataloader_workers_after_fork():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with torch.device("cpu"):
            items = [symmetric(3, 1024, 4, 4) for _ in range(2)]
            # The parent has used its thread pool by the time that it forks.
            expected = list(map(_both, items))
            loader = torch.utils.data.DataLoader(
                items,
                batch_size=None,
                collate_fn=_both,
                num_workers=2,
                multiprocessing_context="fork",
                timeout=120,
            )
            close(list(loader), expected, 1e-12)
    finally:
        torch.set_num_threads(threads)
