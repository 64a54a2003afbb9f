"""The coefficients of a polynomial function of A(t), from its values on circles |t| = r.

With more points than the degree, the discrete Fourier transform gives c_d rᵈ exactly but for
rounding, and the spare frequencies show how large that is. Each coefficient is taken from the
circle on which noise / rᵈ is least. The logarithm of that is about convex in log r, so a walk each
way finds the best circles. No series is divided by, so no pole has to cancel.

Radii and sizes are kept as logarithms to base 2.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._series.extremes import largest, ldexp

# Takes matrices (1, items, N, N). Gives its values as matrices, and a power of two for each item.
Pointwise = Callable[[Tensor], tuple[Tensor, Tensor]]

_SPARE, _MOST_STEPS, _MOST_ENTRIES = 4, 96, 2**21


def _transform(A: Tensor, f: Pointwise, degree: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """On the unit circle: the coefficients, their noise, the largest value, and their exponent."""
    D, items, N, _ = A.shape
    half, real, dtype = (degree + _SPARE) // 2 + 1, not A.is_complex(), A.dtype.to_complex()
    wanted = torch.tensor([*range(D), *range(degree + 1, degree + 1 + _SPARE)], device=A.device)
    # The points come in conjugate pairs, of which real input needs one.
    points = torch.arange(1, (2 if real else 4) * half, 2, device=A.device)
    turns = (points.unsqueeze(-1) * wanted + 2 * half) % (4 * half) - 2 * half
    powers = (1j * (turns.to(A.real.dtype) * (math.pi / (2 * half)))).exp()
    A, sums, peaks, tops = A.to(dtype), [], [], []
    for part in powers.split(max(1, _MOST_ENTRIES // (items * N * N))):
        values, exponent = f(torch.tensordot(part[:, :D], A, 1).view(1, -1, N, N))
        values, exponent = values[0].unflatten(0, (-1, items)), exponent.view(-1, items)
        tops.append((exponent + largest(values).log2().ceil().clamp(min=-2000)).amax(0))
        values = ldexp(values, (exponent - tops[-1])[..., None, None])
        sums.append(torch.tensordot(part.mH / len(points), values, 1))
        peaks.append(largest(values, (0, 2, 3)))
    top = torch.stack(tops).amax(0)
    weights = (torch.stack(tops) - top).exp2()
    C = (torch.stack(sums) * weights[:, None, :, None, None]).sum(0)
    C, peak = C.real if real else C, (torch.stack(peaks) * weights).amax(0)
    noise = largest(C[D:], (0, 2, 3)) + torch.finfo(A.dtype).eps * peak
    return C[:D], noise.log2() + top, peak.log2() + top, top


def _first_radius(sizes: Tensor) -> Tensor:
    """Where a later coefficient of A overtakes the first that is not zero."""
    first = sizes.isfinite().byte().argmax(0, True)
    later = torch.arange(len(sizes), device=sizes.device).unsqueeze(-1) - first
    radii = ((sizes.gather(0, first) - sizes) / later).where(later > 0, math.inf)
    return radii.amin(0).nan_to_num(0, 0, 0).round()


def mend(
    C: Tensor, exponent: Tensor, doubtful: Tensor, A: Tensor, f: Pointwise, factors: int
) -> None:
    """Recompute the coefficients of f(A) = C 2^exponent that ``doubtful``, ``(D, items)``, marks.

    f is a homogeneous polynomial of degree ``factors`` in the entries of A.
    """
    sizes = largest(A).log2()
    orders = torch.arange(len(A), device=A.device).unsqueeze(-1)
    error = torch.full_like(sizes, -math.inf).masked_fill_(doubtful, math.inf)
    start, unit = _first_radius(sizes), 1 if len(A) > 6 else 2
    tiny = torch.finfo(A.dtype).tiny
    limit = -2 * math.log2(tiny)
    degree = factors * int((orders * sizes.isfinite())[:, doubtful.any(0)].max())

    def visit(items: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        """Keep what this circle does better. Gives the size of f there, and the errors."""
        shifts = orders * radius
        top = (sizes[:, items] + shifts).amax(0).floor()
        scaled = ldexp(A[:, items], (shifts - top)[..., None, None])
        values, noise, level, power = _transform(scaled, f, degree)
        # An entry that underflows is wrong alike at all points, which the noise does not show.
        lost = ((scaled.abs().amax(0) < tiny) & (A[:, items] != 0).any(0)).flatten(1).any(1)
        noise = noise.clamp(min=math.log2(tiny)).where(lost, noise)
        shifts = factors * top - shifts
        noise, before = noise + shifts, error[:, items]
        # Values that all vanish here, but not on the first circle, have underflowed.
        noise = noise.masked_fill((level == -math.inf) & (before < math.inf), math.inf)
        better = noise < before
        C[:, items] = values.where(better[..., None, None], C[:, items])
        exponent[:, items] = (power + shifts).where(better, exponent[:, items])
        error[:, items] = noise.where(better, before)
        return level + factors * top, noise.where(doubtful[:, items], math.inf)

    (everyone,) = doubtful.any(0).nonzero(as_tuple=True)
    first = visit(everyone, start[everyone])
    for step in unit, -unit:
        items, radius, (level, noise) = everyone, start[everyone], first
        stride, slope = torch.full_like(radius, step), torch.full_like(radius, math.nan)
        for _ in range(_MOST_STEPS):
            new_level, new_noise = visit(items, radius + stride)
            # While one power of t rules, the strides double. One that overshoots is taken back.
            straight = (new_level - level - slope * stride).abs() < 0.5
            back = ~straight & (stride != step)
            going = ((new_noise < noise).any(0) | back) & (radius.abs() < limit)
            slope = slope.where(back, (new_level - level) / stride)
            radius, level = radius.where(back, radius + stride), level.where(back, new_level)
            noise, stride = noise.where(back, new_noise), (2 * stride).where(straight, step)
            if not going.any():
                break
            items, radius, level, noise, stride, slope = (
                X[..., going] for X in (items, radius, level, noise, stride, slope)
            )
    C.masked_fill_((error == math.inf)[..., None, None], math.nan)
