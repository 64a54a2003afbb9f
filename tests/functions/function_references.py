"""The functions under test, inputs for them, and references that share no code with them."""

import functools

import mpmath as mp
import torch
from references import mp_taylor

import torch_utp


def adjoint(X):
    return X.transpose_conj()


@functools.cache
def _eigh(rows, digits):
    return mp.eigh(mp.matrix(rows))


def spectral(f):
    """The reference V f(w) Vᴴ, where f takes the index and the value of an eigenvalue."""

    def reference(A):
        w, V = _eigh(tuple(map(tuple, ((A + adjoint(A)) / 2).tolist())), mp.mp.dps)
        return V * mp.diag([f(i, x) for i, x in enumerate(w)]) * adjoint(V)

    return reference


def mp_power(p):
    return spectral(lambda _, x: x ** mp.mpf(p))


def mp_polar_u(A):
    if A.rows < A.cols:
        return adjoint(mp_polar_u(adjoint(A)))
    return A * mp_power(-0.5)(adjoint(A) * A)


def mp_polar_p(A):
    return adjoint(mp_polar_u(A)) * A


def mp_projector(start, stop):
    return spectral(lambda i, _: int(start <= i < stop))


def power(p):
    return lambda A, api=torch_utp: api.powm(A, p), mp_power(p)


def projector(start, stop):
    return lambda A, api=torch_utp: api.spectral_projector(A, start, stop), mp_projector(
        start, stop
    )


# Each name gives a function of (A, api), and its reference on an mpmath matrix.
FUNCTIONS = {
    "sqrtm": (lambda A, api=torch_utp: api.sqrtm(A), mp_power(0.5)),
    "invsqrtm": (lambda A, api=torch_utp: api.invsqrtm(A), mp_power(-0.5)),
    "logm": (lambda A, api=torch_utp: api.logm(A), spectral(lambda _, x: mp.log(x))),
    "powm(0.3)": power(0.3),
    "powm(-1.25)": power(-1.25),
    "powm(1.5)": power(1.5),
    "powm(3)": power(3),
    "powm(-2)": power(-2),
    "expm": (lambda A, api=torch_utp: api.expm(A), mp.expm),
    "polar.U": (lambda A, api=torch_utp: api.polar(A).U, mp_polar_u),
    "polar.P": (lambda A, api=torch_utp: api.polar(A).P, mp_polar_p),
    "spectral_projector": projector(0, 2),
}
GENERAL = ("expm", "polar.U", "polar.P")


def coefficients(reference, A):
    """The Taylor coefficients of reference(A(t)), real or complex."""

    def parts(X):
        F = reference(X)
        return F.apply(mp.re), F.apply(mp.im)

    real, imaginary = mp_taylor(parts, A)
    return torch.complex(real, imaginary) if A.is_complex() else real


def symmetric(X):
    return (X + X.mH) / 2


def unitary(M, N, dtype=torch.float64):
    return torch.linalg.qr(torch.randn(M, N, dtype=dtype)).Q


def with_spectrum(values, D, dtype=torch.float64, general=False, rows=None):
    """A random series with these eigenvalues at t = 0, or if general these singular values."""
    N = len(values)
    V = unitary(N, N, dtype)
    Q = unitary(rows or N, N, dtype) if general else V
    A = torch.randn(D, rows or N, N, dtype=dtype) / 2
    A[0] = Q * torch.tensor(values, dtype=dtype) @ V.mH
    return A if general else symmetric(A)


def sample(name, values, D, dtype=torch.float64):
    """Input for a function. expm gets the eigenvalues too, and unsymmetric later coefficients."""
    A = with_spectrum(values, D, dtype, general=name.startswith("polar"))
    if name == "expm":
        A[1:] = torch.randn_like(A[1:]) / 2
    return A


def error(actual, expected):
    """The largest error of a coefficient, relative to that coefficient's largest entry."""
    assert actual.shape == expected.shape
    sizes = expected.abs().flatten(1).amax(1)
    assert (sizes > 0).all() and expected.isfinite().all() and actual.isfinite().all()
    return ((actual - expected).abs().flatten(1).amax(1) / sizes).max().item()
