"""Arguments that are refused, with an error that gives the shape received and the remedy."""

import pytest
import torch
from references import assert_close, convolve, randn, separated

import torch_utp

SYMMETRIC = [torch_utp.eigh, torch_utp.eigh_ex, torch_utp.eigvalsh, torch_utp.eigvalsh_ex]
EVERY = [torch_utp.qr, torch_utp.qr_ex, *SYMMETRIC, torch_utp.matmul]

REFUSED = {
    "plain matrix": (lambda: torch.eye(3), ValueError, r"\(3, 3\).*torch_utp\.taylor"),
    "vector": (lambda: torch.ones(3), ValueError, r"\(3,\).*torch_utp\.taylor"),
    "scalar": (lambda: torch.ones(()), ValueError, r"\(\).*torch_utp\.taylor"),
    "no coefficients": (lambda: torch.ones(0, 3, 3), ValueError, r"\(0, 3, 3\).*D = 0.*taylor"),
    "integers": (lambda: torch.ones(2, 3, 3).long(), TypeError, r"\(2, 3, 3\).*int64.*double\(\)"),
    "booleans": (lambda: torch.ones(2, 3, 3).bool(), TypeError, r"\(2, 3, 3\).*bool.*double\(\)"),
    "sparse": (lambda: torch.ones(2, 3, 3).to_sparse(), TypeError, r"\(2, 3, 3\).*to_dense"),
    "list": (lambda: [torch.eye(3), torch.eye(3)], TypeError, r"got list.*torch_utp\.taylor"),
    "array": (lambda: torch.ones(2, 3, 3).cpu().numpy(), TypeError, "got ndarray.*as_tensor"),
}


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.parametrize("f", EVERY)
def test_what_is_not_a_matrix_polynomial(f, name):
    make, error, message = REFUSED[name]
    with pytest.raises(error, match=f"^{f.__name__}: .*{message}"):
        f(make(), make()) if f is torch_utp.matmul else f(make())


@pytest.mark.parametrize("f", SYMMETRIC)
def test_the_arguments_of_eigh(f):
    with pytest.raises(ValueError, match=r"square.*\(2, 4, 3\).*qr or svd"):
        f(torch.ones(2, 4, 3))
    A = separated(2, (), 3)
    with pytest.raises(ValueError, match=r"UPLO 'lower'.*\(2, 3, 3\).*'L' or 'U'"):
        f(A, "lower")
    for rtol in -1e-9, torch.nan, torch.inf, "1e-9":
        with pytest.raises(ValueError, match="rtol must be a finite number"):
            f(A, rtol=rtol)


@pytest.mark.parametrize("f", [torch_utp.qr, torch_utp.qr_ex])
@pytest.mark.parametrize("mode", ["economic", "R", True, None])
def test_an_unknown_mode(f, mode):
    with pytest.raises(
        ValueError, match=r"unknown mode.*\(2, 4, 3\).*'reduced', 'complete' or 'r'"
    ):
        f(torch.ones(2, 4, 3), mode)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((3, 5, 3, 2), r"\(2, 5, 4, 3\).*\(3, 5, 3, 2\).*taylor\(.*order=2\)"),
        ((1, 5, 3, 2), r"differ in D.*order=1"),
        ((2, 5, 4, 2), r"\(2, 5, 4, 3\) has 3 columns.*\(2, 5, 4, 2\) has 4 rows"),
        ((2, 6, 3, 2), r"do not broadcast: A \(2, 5, 4, 3\), B \(2, 6, 3, 2\)"),
    ],
)
def test_factors_that_do_not_fit(shape, message):
    with pytest.raises(ValueError, match=message):
        torch_utp.matmul(torch.ones(2, 5, 4, 3), torch.ones(shape))


def test_factors_of_two_dtypes():
    with pytest.raises(TypeError, match=r"float32.*float64.*B\.to\(A\)"):
        torch_utp.matmul(torch.ones(2, 3, 3).float(), torch.ones(2, 3, 3).double())


def test_batch_axes_broadcast_after_the_first(backend):
    A, B, C = randn(3, 3, 1, 2, 4), randn(3, 5, 4, 3), randn(3, 4, 2)
    assert_close(torch_utp.matmul(A, B), convolve(A, B[:, None]), 20)
    assert_close(torch_utp.matmul(A, C), convolve(A, C[:, None, None]), 20)


def test_a_product_over_an_empty_axis_is_zero():
    assert torch.equal(
        torch_utp.matmul(torch.ones(2, 3, 0), torch.ones(2, 0, 4)), torch.zeros(2, 3, 4)
    )


def test_results_are_named_and_new():
    A = separated(2, (), 1)
    results = torch_utp.qr_ex(A), torch_utp.eigh_ex(A), torch_utp.qr(A), torch_utp.eigh(A)
    assert [result._fields for result in results] == [
        ("Q", "R", "info"),
        ("eigenvalues", "eigenvectors", "info", "determined"),
        ("Q", "R"),
        ("eigenvalues", "eigenvectors"),
    ]
    addresses = [A.data_ptr()] + [X.data_ptr() for result in results for X in result]
    assert len(set(addresses)) == len(addresses)


def test_parameters_and_inference_mode():
    A = separated(2, (3,), 3)
    expected = torch_utp.eigvalsh(A)
    assert torch.equal(torch_utp.eigvalsh(torch.nn.Parameter(A)), expected)
    with torch.inference_mode():
        assert torch.equal(torch_utp.eigvalsh(A.clone()), expected)


def test_views_that_are_negated_lazily():
    """Their memory holds the opposite of their values, with or without autograd in between."""
    A = separated(2, (3,), 3)
    lazy = torch.complex(A, -A).conj().imag
    assert lazy.is_neg()
    assert torch.equal(torch_utp.eigvalsh(lazy), torch_utp.eigvalsh(A))
    assert torch.equal(torch_utp.qr(lazy).R, torch_utp.qr(A).R)
    assert torch.equal(torch_utp.matmul(A, lazy), torch_utp.matmul(A, A))
