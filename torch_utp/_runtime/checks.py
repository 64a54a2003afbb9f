"""Argument checks shared by the public functions."""

import numbers

import torch
from torch import Tensor

_COMPUTED = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_HALF = (torch.float16, torch.bfloat16)
MAX_ORDER = 50_000  # the work grows as the square of the order


def dense(function: str, name: str, X: Tensor) -> None:
    if not isinstance(X, Tensor):
        raise TypeError(
            f"{function}: {name} must be a torch.Tensor, got {type(X).__name__}. "
            "Convert it with torch.as_tensor, or build a polynomial with torch_utp.taylor."
        )
    if X.is_nested:
        raise TypeError(f"{function}: {name} is a nested tensor. Pass its parts one at a time.")
    if X.layout != torch.strided:
        raise TypeError(
            f"{function}: {name} of shape {tuple(X.shape)} has layout {X.layout}, "
            f"but must be dense. Pass {name}.to_dense()."
        )


def floating(function: str, name: str, X: Tensor) -> Tensor:
    """A dense tensor in a dtype that we compute in. Half precision becomes float32."""
    dense(function, name, X)
    if X.dtype in _COMPUTED:
        return X
    if X.dtype in _HALF:
        return X.float()
    raise TypeError(
        f"{function}: {name} of shape {tuple(X.shape)} has dtype {X.dtype}, but must be float32, "
        f"float64, complex64 or complex128. Convert it, for instance with {name}.double()."
    )


def series(function: str, name: str, X: Tensor, axes: int = 2, *, limited: bool = True) -> Tensor:
    """A polynomial whose coefficients are matrices (``axes=2``), vectors (1) or anything (0)."""
    X = floating(function, name, X)
    if X.dim() <= axes:
        shape = ("(D, ...)", "(D, *batch, N)", "(D, *batch, M, N)")[axes]
        raise ValueError(
            f"{function}: {name} must hold Taylor coefficients in shape {shape}, got shape "
            f"{tuple(X.shape)}. Build the polynomial with torch_utp.taylor({name}0, {name}1, ...); "
            "for ordinary matrices without derivatives, see torch_utp.linalg."
        )
    if X.shape[0] == 0:
        raise ValueError(
            f"{function}: {name} of shape {tuple(X.shape)} has no coefficients (D = 0). "
            f"Give at least coefficient 0, as in torch_utp.taylor({name}0)."
        )
    if limited:
        few_coefficients(function, name, X)
    return X


def few_coefficients(function: str, name: str, X: Tensor) -> None:
    D = X.shape[0]
    if isinstance(D, int) and D > MAX_ORDER + 1:
        raise ValueError(
            f"{function}: {name} of shape {tuple(X.shape)} has {D} Taylor coefficients on its "
            f"first axis, beyond the limit of order {MAX_ORDER}. If that axis is a batch, put the "
            "coefficients before it, as torch_utp.taylor(X0, X1) does, or use torch_utp.linalg "
            "for ordinary matrices."
        )


def low_order(function: str, name: str, value: int, most: int) -> None:
    if value > most:
        raise ValueError(
            f"{function}: {name} = {value} is beyond the limit of {most}. It counts derivatives, "
            "not points or items of a batch, and the work grows as its square."
        )


def square(function: str, name: str, X: Tensor) -> Tensor:
    X = series(function, name, X)
    if X.shape[-1] != X.shape[-2]:
        raise ValueError(
            f"{function}: {name} must be square, of shape (D, *batch, N, N), got shape "
            f"{tuple(X.shape)}. For rectangular matrices use qr or svd."
        )
    return X


def symmetric(function: str, name: str, X: Tensor) -> Tensor:
    """A square polynomial whose symmetric part will be read, with a warning if that differs.

    The test sees float32, so the asymmetry that rounding to half precision explains is removed.
    """
    Y = square(function, name, X)
    if X.dtype not in _HALF or X.numel() == 0:
        return Y
    size = Y.abs().amax((-2, -1), keepdim=True).cummax(0).values
    return torch.where((Y - Y.mT).abs() <= 4 * torch.finfo(X.dtype).eps * size, (Y + Y.mT) / 2, Y)


def alike(function: str, **operands: Tensor) -> None:
    """Require one dtype and one device."""
    (first, X), *rest = operands.items()
    for name, Y in rest:
        if Y.dtype != X.dtype or Y.device != X.device:
            raise TypeError(
                f"{function}: {first} is {X.dtype} on {X.device}, but {name} is {Y.dtype} on "
                f"{Y.device}. Convert one of them, as in {name}.to({first})."
            )


def same_order(function: str, **operands: Tensor) -> None:
    (first, X), *rest = operands.items()
    for name, Y in rest:
        if Y.shape[0] != X.shape[0]:
            raise ValueError(
                f"{function}: {first} of shape {tuple(X.shape)} and {name} of shape "
                f"{tuple(Y.shape)} differ in D, the number of coefficients. Pad the shorter with "
                f"torch_utp.taylor(*coefficients, order={max(X.shape[0], Y.shape[0]) - 1})."
            )


def broadcast_batch(function: str, **operands: Tensor) -> list[Tensor]:
    """Views of matrix polynomials with one batch shape. Batch axes line up from the right."""
    batches = [X.shape[1:-2] for X in operands.values()]
    if all(batch == batches[0] for batch in batches[1:]):
        return list(operands.values())
    try:
        batch = torch.broadcast_shapes(*batches)
    except (RuntimeError, ValueError):
        shapes = ", ".join(f"{name} {tuple(X.shape)}" for name, X in operands.items())
        raise ValueError(
            f"{function}: the batch axes, between the first axis and the last two, do not "
            f"broadcast: {shapes}. Give them equal sizes, or size 1."
        ) from None
    return [
        X[(slice(None),) + (None,) * (len(batch) + 3 - X.dim())].expand(-1, *batch, -1, -1)
        for X in operands.values()
    ]


def operands(function: str, **named: Tensor) -> list[Tensor]:
    """Matrix polynomials of one dtype, device, D and (after broadcasting) batch shape."""
    named = {name: series(function, name, X) for name, X in named.items()}
    alike(function, **named)
    same_order(function, **named)
    return broadcast_batch(function, **named)


def shaped(function: str, name: str, X: Tensor, shape: tuple[int, ...], reason: str) -> None:
    """Require the last axes of X to be ``shape``."""
    if X.shape[-len(shape) :] != shape:
        raise ValueError(
            f"{function}: {name} must end in axes {tuple(shape)} {reason}, "
            f"got shape {tuple(X.shape)}."
        )


def count(function: str, name: str, value: int, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral | torch.SymInt):
        raise TypeError(f"{function}: {name} must be an integer, got {value!r}.")
    if value < least:
        raise ValueError(f"{function}: {name} must be at least {least}, got {value}.")
    return int(value)
