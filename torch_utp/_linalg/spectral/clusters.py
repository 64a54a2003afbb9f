"""Which eigenvalues share an expansion of f.

Dividing by a gap loses digits at each order, so clusters are as wide as f allows: a run of
eigenvalues is cut at its widest gap until one member's expansion holds at all the others. That
keeps a cluster off the kinks and singularities of f, with no tolerance on the gaps.
"""

import torch
from torch import Tensor

from ..eigh import ties


def _runs(gaps: Tensor) -> Tensor:
    """At (l, j): whether eigenvalue j is joined to gap l by gaps that are no wider."""
    labels = ties.labels(gaps.unsqueeze(-2) <= gaps.unsqueeze(-1))
    return labels == labels.diagonal(0, -2, -1).unsqueeze(-1)


def centres(w: Tensor, holds: Tensor, forced: Tensor) -> Tensor:
    """For each of the sorted values, the index of its cluster's centre.

    ``holds`` says at (c, j) whether the expansion about c serves for j. ``forced`` links stay.
    """
    runs, fails = _runs(w.diff(dim=-1).abs()), (~holds).double()
    whole = (runs & (runs.double() @ fails.mT == 0)).any(-1, keepdim=True)
    labels = ties.labels((whole & runs[..., 1:] & runs[..., :-1]).any(-2) | forced)
    together = labels.unsqueeze(-1) == labels.unsqueeze(-2)
    # The member that serves most others, and among those the most central.
    radii = ((w.unsqueeze(-1) - w.unsqueeze(-2)).abs() * together).amax(-1)
    failures = (fails * together).sum(-1).unsqueeze(-2).where(together, torch.inf)
    best = together & (failures == failures.amin(-1, keepdim=True))
    return radii.unsqueeze(-2).where(best, torch.inf).argmin(-1)
