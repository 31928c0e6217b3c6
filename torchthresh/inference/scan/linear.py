"""A batch of candidates against a continuous trait, by generalised least squares."""

from typing import Any

import numpy as np
from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.pruning.loops.gaussian import whiten
from torchthresh.pruning.topology import topology_of
from torchthresh.tree import Tree


def scan_continuous(tree: Tree, y: Tensor, design: Floats, heritability: float, patterns: Floats) -> dict[str, Any]:
    """As `scan_discrete`."""
    values = y.cpu().numpy()
    variance = heritability * tree.branch_lengths
    variance[: tree.num_tips] += (1 - heritability) * tree.height
    sets, which = np.unique(~np.isnan(values + patterns), axis=0, return_inverse=True)
    found = np.empty((3, len(patterns)))
    for number, used in enumerate(sets):
        rows = which.ravel() == number
        columns = np.column_stack([design, values, patterns[rows].T])
        white = whiten(topology_of(tree), variance, np.ones_like(variance), used, columns).contrasts
        known, others = np.split(white, [design.shape[1]], axis=1)
        residuals = others - known @ np.linalg.lstsq(known, others, rcond=None)[0]
        trait, candidates = residuals[:, :1], residuals[:, 1:]
        squares = (candidates**2).sum(0)
        slopes = (candidates * trait).sum(0) / squares
        left = ((trait - slopes * candidates) ** 2).sum(0).clip(min=1e-30 * (trait**2).sum())
        with np.errstate(invalid="ignore", divide="ignore"):
            found[:, rows] = slopes, np.sqrt(left / len(white) / squares), len(white) * np.log((trait**2).sum() / left)
    result: dict[str, Any] = dict(zip(("slope", "std_error", "statistic"), found.tolist(), strict=True))
    return result | {"infinite": [0] * len(patterns), "converged": [True] * len(patterns)}
