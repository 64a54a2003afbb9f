"""Taylor polynomials through QR and the symmetric eigendecomposition.

A polynomial is a tensor of shape ``(D, *batch, M, N)`` whose entry d is the coefficient of t**d.
"""

from . import linalg as linalg
from ._eigh import block_eigh as block_eigh
from ._eigh import eigh as eigh
from ._eigh import eigh_ex as eigh_ex
from ._eigh import eigh_pullback as eigh_pullback
from ._eigh import eigvalsh as eigvalsh
from ._eigh import eigvalsh_ex as eigvalsh_ex
from ._functions import *  # noqa: F403
from ._jet import *  # noqa: F403
from ._lift import *  # noqa: F403
from ._matmul import matmul as matmul
from ._polynomials import derivatives as derivatives
from ._polynomials import evaluate as evaluate
from ._polynomials import from_derivatives as from_derivatives
from ._polynomials import taylor as taylor
from ._qr import qr as qr
from ._qr import qr_ex as qr_ex
from ._qr import qr_pullback as qr_pullback
from ._solvers import *  # noqa: F403

__version__ = "0.1.0"
