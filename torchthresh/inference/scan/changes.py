"""How often each candidate and the trait have changed, which is the real sample size of a test."""

import numpy as np

from torchthresh.compiled import Flags, Floats, Ints
from torchthresh.inference.statistics import parsimony
from torchthresh.messages import counted
from torchthresh.models.data import Data
from torchthresh.tree import Tree

FEW = 3
"""A test gets a note if its candidate, or the trait, has no more changes than this."""

# A candidate with more values than this is a measurement or a count.
_MOST_STATES = 8
_COSTS_AT_ONCE = 2**24


def candidates_changes(tree: Tree, matrix: Floats, observed: Flags) -> Ints:
    """`[candidates]` By parsimony, over the `observed` tips that have a value.

    Nearly every tip of a measurement has its own value, so that counts the changes between below and above its mean.
    """
    changes, size = np.zeros(len(matrix), dtype=np.int64), max(1, _COSTS_AT_ONCE // (2 * tree.num_nodes))
    for start in range(0, len(matrix), size):
        codes = _states(np.where(observed, matrix[start : start + size], np.nan))
        counts = codes.max(1) + 1
        for count in np.unique(counts[counts > 1]):
            rows = np.flatnonzero(counts == count)
            by_tip = np.ascontiguousarray(codes[rows].T)[:, None]
            allowed = (by_tip == np.arange(count, dtype=np.int8)[:, None]) | (by_tip < 0)
            changes[start + rows] = parsimony(tree, allowed.transpose(2, 0, 1))
    return changes


def traits_changes(data: Data, matrix: Floats) -> Ints:
    """`[candidates]` Those of a discrete trait, over the tips that have each candidate. A tip has its best states."""
    weights = data.weights.cpu().numpy()
    allowed, missing = weights == weights.max(1, keepdims=True), np.isnan(matrix) & data.observed.cpu().numpy()
    changes, gappy = np.full(len(matrix), int(parsimony(data.tree, allowed))), np.flatnonzero(missing.any(1))
    size = max(1, _COSTS_AT_ONCE // (data.num_states * data.tree.num_nodes))
    for start in range(0, len(gappy), size):
        rows = gappy[start : start + size]
        changes[rows] = parsimony(data.tree, allowed | missing[rows, :, None])
    return changes


def note_on_changes(of_candidate: int, of_trait: int | None) -> str:
    """Empty if both have enough. A continuous trait has no count."""
    counts = {"the candidate": of_candidate, "the trait": of_trait}
    few = [f"{counted(count, 'change')} in {of}" for of, count in counts.items() if count is not None and count <= FEW]
    return f"rests on {' and '.join(few)}" if few else ""


def _states(values: Floats) -> np.ndarray:
    """Each row's values, numbered from 0, with -1 for a missing one."""
    codes, left = np.full(values.shape, -1, dtype=np.int8), ~np.isnan(values)
    rows = np.flatnonzero(left.any(1))
    for state in range(_MOST_STATES):
        same = values[rows] == values[rows, left[rows].argmax(1), None]
        codes[rows] += same * np.int8(state + 1)
        left[rows] &= ~same
        rows = rows[left[rows].any(1)]
    measured = values[rows]
    codes[rows] = np.where(np.isnan(measured), -1, measured > np.nanmean(measured, axis=1, keepdims=True))
    return codes
