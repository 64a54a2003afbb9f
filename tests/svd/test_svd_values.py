import mpmath
import pytest
import torch
from solver_oracles import (
    C128,
    F64,
    check_gradients,
    close,
    expand,
    identity,
    mul,
    randn,
    series,
    with_singular_values,
)
from torch.autograd import gradcheck, gradgradcheck

import torch_utp as utp

dtypes = pytest.mark.parametrize("dtype", [F64, C128])
shapes = pytest.mark.parametrize("shape", [(4, 4), (5, 4), (4, 30)])


def reference(A):
    return expand(lambda A: mpmath.svd(A, compute_uv=False), A)[..., 0].real


def check(A, tolerance=1e-11):
    U, S, Vh = utp.svd(A)
    K = S.shape[-1]
    size = max(1, U.abs().max().item(), Vh.abs().max().item())
    close(mul(U[..., :K], torch.diag_embed(S).to(A.dtype), Vh[..., :K, :]), A, tolerance * size)
    close(mul(U.mH, U), identity(U), tolerance * size)
    close(mul(Vh, Vh.mH), identity(Vh), tolerance * size)
    close(utp.svdvals(A), S, tolerance)
    return S


@dtypes
@pytest.mark.parametrize("shape", [(1, 1), (3, 1), (1, 3), (3, 3), (5, 3), (3, 4)])
def test_against_mpmath(shape, dtype):
    A = randn(4, *shape, dtype=dtype)
    close(check(A), reference(A))
    close(check(A[:1]), reference(A[:1]))


SPECTRA = [
    [[3, 2, 1, 0.5], [1, -1, 2, 0]],
    [[2, 2, 2, 1], [1, 0, -1, 1], [0, 1, 3, 0]],
    [[2, 2, 1, 1], [1, 1, 0, 0], [2, 1, 0, 0], [0, 0, 1, -1]],
    [[1, 1, 1, 1]],
    [[3, 2, 1, 0], [0, 1, 0, 1], [1, 0, 0, -2]],
    [[3, 2, 1, 0], [0, 1, 0, 0], [1, 0, 0, 2]],
    [[3, 2, 1, 0], [0, 1, 0, 0]],
    [[1, 0, 0, 0], [1, 2, 0, 0], [0, -1, 1, 0]],
    [[1, 1, 0, 0], [1, 0, 1, 1], [0, 0, 1, -1]],
    [[0, 0, 0, 0], [2, 1, 1, 0], [0, 1, 0, 1]],
    [[0, 0, 0, 0]],
]


@shapes
@pytest.mark.parametrize(("D", "dtype"), [(2, F64), (4, C128), (5, F64)])
def test_ties_and_zeros_that_split_at_any_order(shape, dtype, D):
    s = torch.stack([series(*spectrum[:D], D=D) for spectrum in SPECTRA], 1)
    A = torch.stack([with_singular_values(item, *shape, dtype) for item in s.unbind(1)], 1)
    close(check(A), s)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_ties_at_any_scale(scale):
    s = torch.stack([series(*spectrum, D=4) for spectrum in SPECTRA], 1)
    A = torch.stack([with_singular_values(item, 5, 4) for item in s.unbind(1)], 1)
    close(check(A * scale) / scale, s)


@shapes
def test_ties_in_single_precision(shape):
    s = torch.stack([series(*spectrum, D=4) for spectrum in SPECTRA], 1)
    A = torch.stack([with_singular_values(item, *shape) for item in s.unbind(1)], 1)
    close(check(A.float(), 1e-4), s, 1e-4)


@dtypes
@pytest.mark.parametrize(("shape", "rank"), [((3, 3), 2), ((3, 3), 1), ((5, 3), 2), ((2, 4), 0)])
def test_a_generic_direction_from_deficient_rank(shape, rank, dtype):
    A = randn(4, *shape, dtype=dtype)
    A[0] = torch.randint(1, 9, (shape[0], rank)).to(dtype) @ torch.eye(rank, shape[1], dtype=dtype)
    close(check(A), reference(A))


@pytest.mark.parametrize("shape", [(2, 2), (4, 2), (2, 3)])
def test_a_small_singular_value_keeps_five_digits(shape):
    A = randn(3, *shape)
    A[0] = with_singular_values(series([1, 1e-9]), *shape)[0]
    assert ((utp.svdvals(A) / reference(A) - 1).abs() < 1e-5).all()


@pytest.mark.parametrize("small", [1e-3, 1e-9, 1e-13])
def test_the_smallest_value_of_a_square_matrix_is_smooth(small):
    A = randn(7, 3, 3)
    A[0] = with_singular_values(series([2, 1, small]), 3, 3)[0]
    close(check(A), reference(A))


def test_a_near_tie_does_not_touch_the_others():
    A = randn(5, 4, 3)
    A[0] = with_singular_values(series([3, 1 + 1e-8, 1]), 4, 3)[0]
    close(utp.svdvals(A)[:, 0], reference(A)[:, 0])


def top_triple(A):
    U, S, Vh = utp.svd(A, full_matrices=False)
    return utp.matmul(U[..., :1], Vh[..., :1, :]), S[..., 0]


@pytest.mark.parametrize(
    ("shape", "dtype", "rest"),
    [((3, 3), F64, (1, 1)), ((3, 3), F64, (0, 0)), ((4, 3), F64, (1, 0)), ((3, 4), C128, (0, 0))],
)
def test_an_isolated_triple_has_gradients_beside_ties(shape, dtype, rest):
    A = randn(2, *shape, dtype=dtype)
    A[0] = with_singular_values(series([3, *rest]), *shape, dtype)[0]
    with pytest.warns(utp.TieWarning):
        check_gradients(top_triple, A.requires_grad_(), forward=False)


@pytest.mark.parametrize("shape", [(3, 3), (5, 3)])
def test_the_null_vector_of_exact_data_has_a_gradient(shape):
    def projector(A):
        v = utp.svd(A, full_matrices=False).Vh[..., -1:, :]
        return utp.matmul(v.mT, v)

    A = randn(3, *shape)
    A[0] = with_singular_values(series([2, 1, 0]), *shape)[0]
    (gradient,) = torch.autograd.grad((projector(A.requires_grad_())[-1, 0, 1]), A)
    H = randn(*A.shape)

    def gram(A):
        v = utp.eigh(mul(A.mT, A)).eigenvectors[..., :1]
        return mul(v, v.mT)[-1, 0, 1]

    close((gradient * H).sum()[None], torch.func.jvp(gram, (A.detach(),), (H,))[1][None], 1e-9)


def test_a_tied_subspace_warns_and_is_right():
    def leading(A):
        U, S, Vh = utp.linalg.svd(A, full_matrices=False)
        return U[:, :2] @ Vh[:2], S[:2].sum()

    A = with_singular_values(series([2, 2, 1]), 4, 3)[0].requires_grad_()
    with pytest.warns(UserWarning, match="reaches tied"):
        assert gradcheck(leading, A, fast_mode=True, check_forward_ad=True)
    with pytest.warns(UserWarning, match="reaches tied"):
        assert gradgradcheck(lambda A: leading(A)[1], A, fast_mode=True)


def test_a_vanishing_value_of_a_tall_matrix_warns():
    A = series([[[1, 0], [0, 2], [0, 0]], [[1, 0], [0, 0], [0, 0]]]).requires_grad_()
    with pytest.warns(UserWarning, match=r"vanishing singular values in batch item 1,"):
        utp.svdvals(A).sum().backward()


def test_a_second_derivative_through_a_vanishing_value_warns():
    A = with_singular_values(series([2, 1, 0]), 5, 3)[0].requires_grad_()
    (gradient,) = torch.autograd.grad(utp.linalg.svd(A).Vh[-1, 0] ** 2, A, create_graph=True)
    with pytest.warns(UserWarning, match="vanishing singular values"):
        gradient.square().sum().backward()
