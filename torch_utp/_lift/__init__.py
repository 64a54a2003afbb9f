"""Extending a known solution to more coefficients."""

from .eigh import eigh_lift
from .orthogonal import qlift
from .qr import qr_lift

__all__ = ["eigh_lift", "qlift", "qr_lift"]
