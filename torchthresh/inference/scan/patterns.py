"""Candidates as numbers, and the distinct patterns among them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from torchthresh.arguments import Placement
from torchthresh.compiled import Flags, Floats, Ints
from torchthresh.io import Traits
from torchthresh.messages import listed
from torchthresh.tree import Tree
from torchthresh.tree.matching import in_tip_order

CONSTANT, COLLINEAR, TOO_FEW = "does not vary", "follows from the covariates", "has too few tips"


class Patterns(NamedTuple):
    distinct: Floats
    """`[patterns, num_tips]` From 0 to 1, with NaN where the candidate or the trait is missing."""
    which: Ints
    """`[candidates]` Each one's pattern, or -1 if it cannot be tested."""
    scales: Floats
    """The change in a candidate for which its pattern rises by 1."""
    notes: list[str]
    num_observed: Ints


def as_matrix(tree: Tree, candidates: Any) -> tuple[list[str], Floats]:
    """Their names, and `[candidates, num_tips]` values."""
    matrix: Any
    if isinstance(candidates, Traits):
        if candidates.tip_names != tree.tip_names:
            raise ValueError("candidates were matched to another tree's tips. Call read_traits with this tree.")
        names, matrix = list(candidates.columns), candidates.as_array().T
    elif hasattr(candidates, "iloc"):
        table = in_tip_order("candidates", candidates, tree, strict=True)
        table = table.to_frame() if table.ndim == 1 else table
        names = list(map(str, table.columns))
        matrix = [_column(tree, name, each.to_numpy()) for name, each in table.items()]
    elif isinstance(candidates, Mapping):
        names, matrix = list(map(str, candidates)), [_column(tree, name, each) for name, each in candidates.items()]
    else:
        matrix = Placement(torch.device("cpu"), None).tensor("candidates", candidates).detach().numpy().T
        if matrix.ndim != 2 or matrix.shape[1] != tree.num_tips:
            raise ValueError(
                f"candidates must be a Traits, a dict, or a table with a row for each of the {tree.num_tips} tips."
            )
        names = [f"x{number + 1}" for number in range(len(matrix))]
    if not names:
        raise ValueError("candidates holds no column.")
    if (infinite := np.isinf(matrix).any(1)).any():
        raise ValueError(
            f"Candidate {listed(np.array(names)[infinite].tolist())} has infinite values. Use NaN for missing."
        )
    return names, np.asarray(matrix)


def find_patterns(matrix: Floats, observed: Flags, design: Floats) -> Patterns:
    """Candidates that differ only in their unit, zero or sign give the same test."""
    matrix = np.where(observed, matrix, np.nan)
    used = ~np.isnan(matrix)
    lowest, highest = np.fmin.reduce(matrix, axis=1), np.fmax.reduce(matrix, axis=1)
    varies = highest > lowest
    scales = np.where(varies, highest - lowest, 1.0)
    scaled = (matrix - lowest[:, None]) / scales[:, None]
    first = scaled[np.arange(len(scaled)), (used & (scaled != 0.5)).argmax(1)]
    flipped = first > 0.5
    scaled[flipped], scales[flipped] = 1 - scaled[flipped], -scales[flipped]
    notes, which, known = [], np.full(len(matrix), -1), dict[bytes, int]()
    basis = np.linalg.qr(design[observed])[0]
    for row, pattern in enumerate(scaled):
        notes.append(_obstacle(pattern, used[row], design, basis) if varies[row] else CONSTANT)
        if not notes[-1]:
            which[row] = known.setdefault(np.nan_to_num(pattern, nan=-1.0).tobytes(), len(known))
    distinct = np.array([np.frombuffer(each) for each in known]).reshape(-1, matrix.shape[1])
    return Patterns(np.where(distinct < 0, np.nan, distinct), which, scales, notes, used.sum(1))


def _obstacle(pattern: Floats, used: Flags, design: Floats, basis: Floats) -> str:
    """`basis` spans the design, over all the observed tips."""
    values = pattern[used]
    if len(values) <= design.shape[1] + 1:
        return TOO_FEW
    if design.shape[1] == 1:
        return ""
    if len(values) == len(basis):
        explained = basis @ (basis.T @ values)
    else:
        explained = design[used] @ np.linalg.lstsq(design[used], values, rcond=None)[0]
    return COLLINEAR if ((values - explained) ** 2).sum() < 1e-10 else ""


def _column(tree: Tree, name: Any, values: Any) -> Floats:
    subject = f"Candidate {name!r}"
    column = Placement(torch.device("cpu"), None).tensor(subject, in_tip_order(subject, values, tree, strict=True))
    if column.shape != (tree.num_tips,):
        raise ValueError(
            f"{subject} must have a number for each of the {tree.num_tips} tips, not {tuple(column.shape)}."
        )
    return column.detach().numpy()
