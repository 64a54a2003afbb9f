"""One call of `funm` or `svd_funm`: factor A[0], record f, and run the program."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._engine.table import missing_rule
from ..._engine.value import Taylor, polynomials_in, series, varies
from ..._runtime import torch_private as private
from ..eigh.api import eigh
from ..functions.spectrum import SEPARATED, spectrum
from ..matmul.rules import product
from ..svd.api import svd
from .eigenvalues import OfEigenvalues
from .hints import triples
from .singular_values import OfSingularValues
from .tape import record


def applied(function: str, A: Tensor, f: Callable[[Tensor], Tensor]) -> Tensor:
    """Under `jet`, the one coefficient of A or the parameters of f may be `Taylor` values."""
    if torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting():
        return private.disable_dynamo(_eagerly)(function, A, f)
    if len(A) == 1 and not varies(A) and _is_traced(A):
        return _by_hand(function, A, f)
    return _eagerly(function, A, f)


def _eagerly(function: str, given: Tensor, f: Callable[[Tensor], Tensor]) -> Tensor:
    A = _coefficients(given)[:, 0] if varies(given) else given
    if function == "funm":
        w, V = spectrum(function, A, SEPARATED)
        U = V
    else:
        U, w, V, _ = triples(A[:1].detach(), 0, False)
    y, tape, parameters = record(function, f, w[0])
    varying = [place for place, X in enumerate(parameters) if varies(X)]
    parameters = [_coefficients(X) if varies(X) else X for X in parameters]
    if (in_jet := varies(given) or varying) and len(given) > 1:
        raise missing_rule(f"torch_utp.{function}", f"on coefficients: call linalg.{function}")
    if polynomials_in([A, *parameters]):
        raise missing_rule(f"torch_utp.{function}", "in two nested variables")
    if varying and not varies(given):
        A = series(A[0], len(parameters[varying[0]]))
    kind = OfEigenvalues if function == "funm" else OfSingularValues
    F = kind(tape, varying)(A, U, w, V, y.unsqueeze(0), *parameters)
    return Taylor(F.unsqueeze(1)) if in_jet else F


def _coefficients(X: Tensor) -> Tensor:
    assert isinstance(X, Taylor)
    return X.coefficients


def _is_traced(A: Tensor) -> bool:
    if torch.compiler.is_exporting():
        return True
    if private.visible(A) is not None:
        return False
    from torch.fx.experimental.proxy_tensor import get_proxy_mode  # slow to import

    return get_proxy_mode() is not None


def _by_hand(function: str, A: Tensor, f: Callable[[Tensor], Tensor]) -> Tensor:
    """A traced graph cannot hold f for later. Its gradient is that of `eigh` or `svd`."""
    if function == "funm":
        w, U = eigh(A)
        Vh = U.mH
    else:
        U, w, Vh = svd(A, full_matrices=False)
    y = f(w[0].clone())
    dtype = torch.promote_types(A.dtype, torch.complex64) if y.is_complex() else A.dtype
    return product((U * y.unsqueeze(-2)).to(dtype), Vh.to(dtype))
