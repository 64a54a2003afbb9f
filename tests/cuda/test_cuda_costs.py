"""How often each call would launch a kernel on a GPU, and wait for it, where all goes well."""

from functools import partial

import pytest
import torch
from counting import Costs, called, definite

import torch_utp

# The most launches of a call that is made of kernels.
LAUNCHES = {
    **dict.fromkeys(("qr", "cholesky", "expm", "sqrtm", "invsqrtm", "logm", "powm"), 2),
    **dict.fromkeys(("inv", "solve", "solve_triangular", "slogdet", "det"), 2),
    **dict.fromkeys(("eigh", "eigvalsh"), 3),
    **dict.fromkeys(("svd", "svdvals", "polar"), 4),
    "nearest_rotation": 7,
}
COMPOSED = ("eigh_generalized", "spectral_projector", "pinv", "lstsq", "null_space", "qr_pivoted")
CALLS = [
    call
    for name in (*LAUNCHES, *COMPOSED)
    for call in (name, f"{name}_ex")
    if hasattr(torch_utp, call)
]


def test_every_ex_form_is_counted():
    assert {name for name in torch_utp.linalg.__all__ if name.endswith("_ex")} < set(CALLS)


@pytest.mark.parametrize("call", CALLS)
def test_a_plain_call_waits_once_and_an_ex_form_never(costs, call):
    name = call.removesuffix("_ex")
    waits = int(call == name or name == "null_space")  # whose shape depends on values
    for dtype in (torch.float32, torch.complex64)[: 1 if name == "nearest_rotation" else 2]:
        for home, A in ((torch_utp, definite(dtype)), (torch_utp.linalg, definite(dtype)[0])):
            forward, backward = costs.of(partial(called, getattr(home, call)), A)
            assert forward[1] == waits and backward[1] <= (call == name)
            if name in LAUNCHES:
                assert forward[0] <= LAUNCHES[name] + ((name, dtype) == ("svd", torch.complex64))
                assert backward[0] <= 10 or home is torch_utp


def test_other_shapes_wait_no_more(costs):
    A = definite(torch.float32)
    for function in (
        lambda A: torch_utp.qr_ex(A, "complete"),
        torch_utp.svd_ex,
        torch_utp.polar_ex,
    ):
        for X in (A[..., :2, :], A[..., :2]):
            assert [waits for _, waits in costs.of(function, X.clone())] == [0, 0]


@pytest.mark.parametrize(("p", "hermitian"), [(9.5, True), (-40.25, True), (-2, True), (-2, False)])
def test_other_powers_wait_no_more(costs, p, hermitian):
    A = definite(torch.float64)
    for function, waits in ((torch_utp.powm, 1), (torch_utp.powm_ex, 0)):
        forward, backward = costs.of(partial(function, p=p, hermitian=hermitian), A)
        assert forward[1] == waits >= backward[1]


@pytest.mark.parametrize("name", ["sqrtm", "invsqrtm", "logm", "powm"])
def test_general_matrices_wait_no_more(costs, name):
    for home, A in (
        (torch_utp, definite(torch.float32)),
        (torch_utp.linalg, definite(torch.float32)[0]),
    ):
        for call, waits in (name, 1), (f"{name}_ex", 0):
            options = {"hermitian": False} | ({"p": 20.3} if name == "powm" else {})
            forward, backward = costs.of(partial(getattr(home, call), **options), A.triu())
            assert forward[1] == waits >= backward[1] and forward[0] <= 6 and backward[0] <= 10


@pytest.mark.parametrize("name", ["qr_pivoted", "null_space"])
def test_pivoting_takes_no_more_launches_for_more_columns(costs, name):
    function = getattr(torch_utp.linalg, name)
    small, large = (costs.of(function, torch.randn(2, N - 1, N)) for N in (4, 40))
    assert small == large


def test_the_null_space_of_a_singular_series_waits_once(gpu):
    A = definite(torch.float32) * torch.tensor([1, 0, 1])
    assert Costs().of(torch_utp.null_space, A)[0][1] == 1


@pytest.mark.parametrize(("batch", "shape"), [((), (40, 9, 2)), ((), (9,)), ((2,), (9, 130))])
def test_many_right_sides_wait_no_more(costs, batch, shape):
    A, B = torch.randn(1, *batch, 9, 9) + 9 * torch.eye(9), torch.randn(1, *shape)
    forward, backward = costs.of(lambda A: torch_utp.solve_ex(A, B), A)
    assert forward[1] == backward[1] == 0
    torch.testing.assert_close(torch_utp.solve_ex(A, B)[0][0], torch.linalg.solve(A[0], B[0]))
