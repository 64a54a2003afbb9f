"""The constants that decide rank, ties and signs. thresholds.inc holds them, with reasons."""

import math
import re
from importlib import resources
from typing import NamedTuple

import torch


class Thresholds(NamedTuple):
    asymmetry: float
    leading_slack: float
    good_enough: float
    near_rtol: float
    tie_roundings: float
    resolved_widths: float
    numerator_roundings: float
    trial_roundings: float
    isolation: float
    series_isolation: float
    tie_margin: float
    noise_share: float
    worst_exponential: float
    steep_bits: float
    graded_pivots: float
    least_roundings: float
    alike_rows: float


def _read(column: int) -> Thresholds:
    table = resources.files(__package__).joinpath("thresholds.inc").read_text(encoding="utf-8")
    values = {}
    for name, *cells in re.findall(r"^UTP_THRESHOLD\(k(\w+), (\S+), (\S+)\)", table, re.MULTILINE):
        field, cell = re.sub(r"\B([A-Z])", r"_\1", name).lower(), cells[column]
        values[field] = float.fromhex(cell) if cell.startswith("0x") else float(cell)
    return Thresholds(**values)


_SINGLE, _DOUBLE = _read(0), _read(1)


def thresholds(dtype: torch.dtype) -> Thresholds:
    return _DOUBLE if dtype in (torch.float64, torch.complex128) else _SINGLE


def gap_rtol(dtype: torch.dtype, count: int) -> float:
    """The relative width that rounding gives a tie of ``count`` values."""
    return torch.finfo(dtype).eps * (thresholds(dtype).tie_roundings + 2 * math.sqrt(count))


def rank_rtol(dtype: torch.dtype, rows: int) -> float:
    """Unit columns count as dependent once the inverse of their R reaches 1/rank_rtol."""
    limits = thresholds(dtype)
    roundings = limits.least_roundings + math.sqrt(rows) + rows / limits.alike_rows
    return torch.finfo(dtype).eps * roundings
