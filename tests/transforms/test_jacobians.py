"""Every interface to first and second derivatives, against finite differences."""

import functools

import pytest
import torch
from torch.autograd import forward_ad, functional
from transform_samples import CASES, CORE, REAL, close, general, score, slope

import torch_utp

REAL_CORE = [name for name in CORE if CASES[name].dtype == REAL]


@functools.cache
def sample(name):
    case = CASES[name]
    A = case.input()
    dA = 0.3 * torch.randn_like(A)
    return case, A, dA, slope(case.vector, A, dA)


@pytest.mark.parametrize("name", CASES)
def test_jvp_vjp_and_dual_tensors(name):
    case, A, dA, expected = sample(name)
    close(torch.func.jvp(case.vector, (A,), (dA,))[1], expected, 1e-9)
    for mode in (torch.enable_grad, torch.no_grad):
        with mode(), forward_ad.dual_level():
            close(
                forward_ad.unpack_dual(case.vector(forward_ad.make_dual(A, dA)))[1], expected, 1e-9
            )
    C = torch.randn_like(expected)
    (A_bar,) = torch.func.vjp(case.vector, A)[1](C)
    close((A_bar.conj() * dA).sum().real, C @ expected, 1e-9)


JACOBIANS = {
    "jacrev": lambda f, A: torch.func.jacrev(f)(A),
    "jacrev_chunked": lambda f, A: torch.func.jacrev(f, chunk_size=16)(A),
    "jacfwd": lambda f, A: torch.func.jacfwd(f)(A),
    "is_grads_batched": lambda f, A: functional.jacobian(f, A, vectorize=True),
    "batched_duals": lambda f, A: functional.jacobian(
        f, A, vectorize=True, strategy="forward-mode"
    ),
}


@pytest.mark.parametrize("way", JACOBIANS)
@pytest.mark.parametrize("name", [*REAL_CORE, "qr_wide", "block_eigh", "qr_lift", "eigh_lift"])
def test_jacobian(name, way):
    case, A, dA, expected = sample(name)
    close(JACOBIANS[way](case.vector, A).flatten(1) @ dA.flatten(), expected, 1e-9)


def _times(H, dA):
    return torch.tensordot(H, dA, dA.dim())


def _dual_backward(f, A, dA):
    with forward_ad.dual_level():
        X = forward_ad.make_dual(A.clone().requires_grad_(), dA)
        return forward_ad.unpack_dual(torch.autograd.grad(f(X), X)[0]).tangent


def _dual_through_func(f, A, dA):
    with forward_ad.dual_level():
        gradients = torch.vmap(torch.func.grad(f))(forward_ad.make_dual(A, dA)[None])
        return forward_ad.unpack_dual(gradients[0]).tangent


def _backward_of_tangent(f, A, dA):
    A = A.clone().requires_grad_()
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(f(forward_ad.make_dual(A, dA))).tangent
    return torch.autograd.grad(tangent, A)[0]


def _backward_of_func_grad(f, A, dA):
    A = A.clone().requires_grad_()
    return torch.autograd.grad(torch.func.grad(f)(A), A, dA)[0]


HESSIAN_PRODUCTS = {
    "hessian": lambda f, A, dA: _times(torch.func.hessian(f)(A), dA),
    "jacfwd_jacfwd": lambda f, A, dA: _times(torch.func.jacfwd(torch.func.jacfwd(f))(A), dA),
    "jacrev_jacfwd": lambda f, A, dA: _times(torch.func.jacrev(torch.func.jacfwd(f))(A), dA),
    "jacrev_jacrev": lambda f, A, dA: _times(torch.func.jacrev(torch.func.jacrev(f))(A), dA),
    "vjp_of_grad": lambda f, A, dA: torch.func.vjp(torch.func.grad(f), A)[1](dA)[0],
    "is_grads_batched": lambda f, A, dA: _times(functional.hessian(f, A, vectorize=True), dA),
    "hvp": lambda f, A, dA: functional.hvp(f, A, dA)[1],
    "dual_backward": _dual_backward,
    "dual_through_func": _dual_through_func,
    "backward_of_tangent": _backward_of_tangent,
    "backward_of_func_grad": _backward_of_func_grad,
}


@pytest.mark.parametrize("way", HESSIAN_PRODUCTS)
@pytest.mark.parametrize("name", ["qr", "eigh", "eigvalsh"])
def test_hessian(name, way):
    case, A, dA, _ = sample(name)
    expected = slope(torch.func.grad(case.loss), A, dA)
    close(HESSIAN_PRODUCTS[way](case.loss, A, dA), expected, 1e-8)


@pytest.mark.parametrize("name", ["qr", "eigh"])
def test_linearize(name):
    case, A, dA, expected = sample(name)
    with pytest.warns(UserWarning, match="get_attr"):
        linear = torch.func.linearize(case.vector, A)[1]
    close(linear(dA), expected, 1e-9)


@pytest.mark.parametrize("name", ["qr", "eigh", "eigvalsh"])
def test_a_constant_input_beside_a_moving_one(name):
    case, A, _, _ = sample(name)
    value, x = case.loss(A), A.new_ones(())
    close(torch.func.jvp(lambda s: s * case.loss(A), (x,), (x,))[1], value)
    close(torch.func.grad(lambda s: s * case.loss(A))(x), value)


def test_no_grad_stops_reverse_mode_but_not_forward_mode():
    case, A, dA, expected = sample("qr")

    def frozen(X):
        with torch.no_grad():
            Q = case.function(X).Q
        return (Q * X).sum()

    def value(X):
        return torch.func.jvp(frozen, (X,), (dA,))[0]

    close(torch.func.grad(value)(A), case.function(A).Q)
    close(torch.func.jvp(torch.no_grad()(case.vector), (A,), (dA,))[1], expected, 1e-9)


def test_the_transpose_alone_can_be_differentiated():
    case, A, dA, expected = sample("eigh")
    transpose = torch.func.vjp(case.vector, A)[1]
    C = torch.randn_like(expected)
    close(torch.func.jvp(transpose, (C,), (C,))[1], transpose(C))
    close(torch.func.vjp(transpose, C)[1]((dA,))[0], expected, 1e-9)


def test_tangents_of_one_factor_and_of_expanded_inputs():
    A, B, dB = general(2, 3, 2, 2), general(2, 2, 2), general(2, 2, 2)

    def function(Y):
        return score(torch_utp.qr(torch_utp.matmul(A, Y))) + score(
            torch_utp.qr(Y[:, None].expand_as(A))
        )

    expected = slope(torch.func.grad(function), B, dB, 1e-4)
    close(torch.func.jvp(torch.func.grad(function), (B,), (dB,))[1], expected, 1e-8)


@pytest.mark.parametrize("way", JACOBIANS)
def test_every_mode_refuses_a_deficient_rank(way):
    with pytest.raises(torch.linalg.LinAlgError, match="rank-deficient"):
        JACOBIANS[way](lambda A: torch_utp.linalg.qr(A).Q, torch.ones(3, 2, dtype=REAL))
