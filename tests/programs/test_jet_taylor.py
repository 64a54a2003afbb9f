"""The `Taylor` value, its refusals, and rules of one's own."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_utp import Taylor, jet, register_rule
from torch_utp._engine import table


def test_acts_as_a_tensor_of_the_shape_of_a_coefficient():
    X = torch.randn(3, 2, 4)
    x = Taylor(X)
    assert x.coefficients is X
    assert (x.shape, x.ndim, len(x), x.dtype, x.device) == ((2, 4), 2, 2, X.dtype, X.device)
    assert_close([row.coefficients for row in x], list(X.unbind(1)))
    x[:, 1:3] = -x[:, :2]
    assert_close(x.coefficients[..., 1:3], -X[..., :2])
    for duplicate in (copy.deepcopy(x), pickle.loads(pickle.dumps(x))):
        assert_close(duplicate.coefficients, x.coefficients)


def test_repr():
    x = Taylor(torch.tensor([[1.0, 2], [3, 4]], device="cpu"))
    assert repr(x) == f"{x}" == str(x)
    if torch.get_default_device().type == "cpu":
        assert repr(x) == "Taylor(tensor([[1., 2.],\n               [3., 4.]]), order=1)"


def test_scalars_promote_as_in_torch():
    single, double = Taylor(torch.ones(2, 3, dtype=torch.float32)), Taylor(torch.ones(2))
    for op in (torch.add, torch.mul, torch.div, torch.pow, torch.atan2, torch.maximum):
        assert op(single, double).coefficients.dtype == torch.float32
        assert op(single[0], double).coefficients.dtype == torch.float64
        assert op(torch.arange(1, 4), single[0]).coefficients.dtype == torch.float32


@pytest.mark.parametrize(
    "convert",
    [
        float,
        int,
        complex,
        math.sin,
        np.asarray,
        np.sin,
        lambda x: x.item(),
        lambda x: x.tolist(),
        lambda x: x.numpy(),
        lambda x: x.numpy(force=True),
        lambda x: f"{x:.3f}",
        torch.tensor,
        lambda x: torch.tensor([x, x]),
        lambda x: torch.as_tensor([[x]]),
        lambda x: x.new_tensor(x),
        lambda x: x.detach_(),
        lambda x: setattr(torch.zeros(()), "data", x),
        lambda x: torch.full((2,), x),
        lambda x: torch.arange(x),
        lambda x: torch.add(torch.ones(2), 1, alpha=x),
    ],
)
def test_conversions_refuse(convert):
    with pytest.raises(TypeError, match="Taylor value"):
        jet(convert, torch.tensor([2.0, 1.0]))


class StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.round()

    @staticmethod
    def backward(ctx, gradient):
        return gradient


def write_beside_a_view(x):
    out = torch.zeros(3)
    head = out[:2]
    out[0] = x[0]
    return head


def write_to_a_tensor_from_numpy(x):
    torch.from_numpy(np.zeros(3))[0] = x[0]


@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        (torch.special.airy_ai, NotImplementedError, "no Taylor rule for aten.special_airy_ai"),
        (lambda x: x.igamma_(x), NotImplementedError, "aten.igamma whose first"),
        (lambda x: torch.linalg.eigvals(x[0] * torch.eye(2)), torch.linalg.LinAlgError, "distinct"),
        (lambda x: torch.linalg.lu(x * torch.zeros(3, 3)), torch.linalg.LinAlgError, "pivot"),
        (lambda x: x[1:].as_strided((1,), (1,), 0), NotImplementedError, "of a view"),
        (lambda x: x.view(torch.int64), NotImplementedError, "aten.view"),
        (lambda x: x.sum().backward(), RuntimeError, "coefficients"),
        (write_beside_a_view, RuntimeError, "shares its memory"),
        (write_to_a_tensor_from_numpy, RuntimeError, "shares its memory"),
        (lambda x: torch.zeros(3, dtype=torch.int64).copy_(x), RuntimeError, "int64"),
        (lambda x: torch.nn.Parameter(torch.ones(3)).add_(x), RuntimeError, "parameter"),
        (lambda x: x.data.mul_(2), RuntimeError, "wrote to x.detach"),
        (lambda x: x.expand(2, 3).add_(1), RuntimeError, "expanded"),
        (lambda x: x.add_(torch.ones(2, 3)), RuntimeError, "does not fit"),
        (lambda x: x.mul_(1j), RuntimeError, "does not fit"),
        (lambda x: x + Taylor(torch.ones(1, 3)), ValueError, "order="),
        (lambda x: x.sum(1), IndexError, "out of range"),
        (lambda x: x.unsqueeze(-3), IndexError, "out of range"),
    ],
)
def test_refusals(f, error, message):
    with pytest.raises(error, match=message):
        jet(f, torch.randn(2, 3))
    assert_close(jet(torch.exp, torch.tensor([0.0, 2.0])), torch.tensor([1.0, 2.0]))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (lambda: [], TypeError, "at least one"),
        (lambda: [1.0], TypeError, "must be a tensor"),
        (lambda: [torch.arange(3)], TypeError, "floating point"),
        (lambda: [torch.tensor(1.0)], ValueError, "D >= 1"),
        (lambda: [torch.ones(2), torch.ones(3)], ValueError, "order="),
    ],
)
def test_bad_coefficients(arguments, error, message):
    with pytest.raises(error, match=message):
        jet(torch.add, *arguments())


def test_a_value_kept_from_an_earlier_call_is_refused():
    kept = []
    jet(kept.append, torch.ones(2))
    for f in (lambda x: x * kept[0], lambda x: kept[0]):
        with pytest.raises(RuntimeError, match=r"finished call|earlier jet"):
            jet(f, torch.ones(2))


@pytest.fixture
def _own_table():
    before = dict(table.RULES)
    yield
    table.RULES.clear()
    table.RULES.update(before)


@pytest.mark.usefixtures("_own_table")
def test_a_rule_for_an_operator_serves_all_its_spellings():
    register_rule(torch.ops.aten.sinc)(lambda x: (math.pi * x).sin() / (math.pi * x))
    X = torch.tensor([0.5, 1.0])
    for f in (torch.sinc, torch.special.sinc, lambda x: x.sinc(), lambda x: x.sinc_()):
        assert_close(jet(f, X), torch.tensor([2, -4]) / math.pi)


@pytest.mark.usefixtures("_own_table")
def test_rules_for_own_functions_and_replaced_rules():
    @torch.library.custom_op("torch_utp_tests::triple", mutates_args=())
    def triple(x: torch.Tensor) -> torch.Tensor:
        return 3 * x

    @torch.overrides.wrap_torch_function(lambda x: (x,))
    def rounded(x):
        return StraightThrough.apply(x)

    X = torch.randn(3, 2)
    with pytest.raises(NotImplementedError, match="triple"):
        jet(triple, X)
    register_rule(triple, rounded, torch.ops.aten.sum)(lambda x: Taylor(3 * x.coefficients))
    for f in (triple, rounded, torch.sum):
        assert_close(jet(f, X), 3 * X)
    with pytest.raises(TypeError, match="wrap_torch_function"):
        register_rule(torch.nn.Linear)
