"""vmap, alone and around derivatives."""

import collections

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from transform_samples import CASES, CORE, close, convolve, general, symmetric

import torch_utp


class Calls(TorchDispatchMode):
    """Counts the calls that reach our kernels."""

    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "torch_utp":
            self.counts[func.name()] += 1
        return func(*args, **(kwargs or {}))


def looped(function, items):
    return torch.stack([function(A) for A in items])


def items_of(case, count=3):
    return case.input(count, 2).movedim(1, 0)


@pytest.mark.parametrize("name", CASES)
def test_over_every_axis(name):
    case = CASES[name]
    items = items_of(case)
    expected = looped(case.vector, items)
    for axis in range(items.dim()):
        close(torch.vmap(case.vector, in_dims=axis)(items.movedim(0, axis)), expected)


@pytest.mark.parametrize("name", CASES)
def test_reaches_each_kernel_as_often_as_one_call_does(name):
    case = CASES[name]
    items, function = items_of(case), torch.func.grad(case.loss)
    expected = function(items[1])
    with Calls() as single:
        close(function(items[1]), expected)
    with Calls() as mapped:
        close(torch.vmap(function)(items)[1], expected)
    assert mapped.counts == single.counts and single.counts


def test_nested_maps_reach_the_kernel_once():
    A = symmetric(2, 3, 4, 3, 3)
    with Calls() as calls:
        w, V, info, determined = torch.vmap(torch.vmap(torch_utp.eigh_ex, 1), 2)(A)
    assert calls.counts == {"torch_utp::eigh": 1}
    expected = torch_utp.eigh_ex(A)
    close((w.transpose(0, 2), V.transpose(0, 2)), expected[:2])
    close((info.T, determined.transpose(0, 1)), expected[2:])


@pytest.mark.parametrize("name", CORE)
def test_derivatives_inside_and_outside(name):
    case = CASES[name]
    items, gradient = items_of(case), torch.func.grad(case.loss)
    expected, moves = looped(gradient, items), torch.randn_like(items)
    close(torch.func.grad(lambda X: torch.vmap(case.loss)(X).sum())(items), expected)
    leaf = items.clone().requires_grad_()
    close(torch.autograd.grad(torch.vmap(case.loss)(leaf).sum(), leaf)[0], expected)
    slopes = (expected.conj() * moves).flatten(1).sum(1).real
    close(torch.func.jvp(torch.vmap(case.loss), (items,), (moves,))[1], slopes)
    inner = torch.vmap(lambda A, dA: torch.func.jvp(case.loss, (A,), (dA,))[1])
    close(inner(items, moves), slopes)


def test_one_operand_mapped_and_one_broadcast():
    A, B = general(2, 4, 3, 2), general(2, 5, 2, 3)
    result = torch.vmap(torch_utp.matmul, in_dims=(None, 1), out_dims=1)(A, B)
    close(result, convolve(A[:, None], B[:, :, None]))


def test_info_follows_its_item():
    A = general(2, 3, 3, 2)
    A[0, 1] = 1
    assert torch.vmap(torch_utp.qr_ex, 1)(A).info.bool().tolist() == [False, True, False]
    with pytest.raises(torch.linalg.LinAlgError, match="batch item 1"):
        torch.vmap(torch_utp.qr, 1)(A)


@pytest.mark.parametrize("name", CASES)
def test_empty_batches(name):
    case = CASES[name]

    def first(A):
        results = case.function(A)
        return results if isinstance(results, torch.Tensor) else results[0]

    like = first(case.input())
    none = torch.zeros(0, 2, *case.shape, dtype=case.dtype)
    assert torch.vmap(first)(none).shape == (0, *like.shape)
    empty = torch.zeros(3, 2, 0, *case.shape, dtype=case.dtype)
    assert torch.vmap(torch.func.grad(lambda A: first(A).real.sum()))(empty).shape == empty.shape


def test_many_points_that_share_a_few_directions(dtype):
    """The directions go outermost, and each gets a launch of its own instead of a copy."""
    A, E = torch.randn(1000, 2, 3, 3, dtype=dtype), torch.randn(4, 2, 3, 3, dtype=dtype)

    def f(A, E):
        S = torch_utp.matmul(A.mT, E)
        _, pull = torch.func.vjp(lambda A: torch_utp.eigh(A + A.mT), A)
        (gradient,) = pull(torch_utp.return_types.Eigh(S[:, 0], S))
        return S, gradient, *torch_utp.eigh_ex(S + S.mT), *torch_utp.qr_ex(S)

    A[7, 0] = torch.diag(torch.tensor([1.0, 2, 0]))  # so one row of items lacks rank
    nested = torch.func.vmap(torch.func.vmap(f, (None, 0)), (0, None))(A, E)
    assert (
        nested[0].stride(1) > nested[0].stride(0) and nested[-1].nonzero()[:, 0].tolist() == [7] * 4
    )
    for k in range(4):
        expected = torch.func.vmap(f, (0, None))(A, E[k])
        torch.testing.assert_close([Y[:, k] for Y in nested], list(expected), equal_nan=True)
