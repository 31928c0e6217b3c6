"""The tilt for exact values under jumps, whose outliers a Gaussian's tilt does not centre.

Each branch's increment is reweighted by `exp(slope * increment)`. If every slope is the sum of its children's, the
product of those weights depends on the tips' values alone, so the likelihood changes by a known factor. At the saddle
point of the cumulant function, the tips' expected values are the data, and none is an outlier any more.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Flags, Floats, Ints, compiled
from torchthresh.pruning.spectral.problem import FULL_CUTOFF
from torchthresh.pruning.topology import Topology

_MOST_STEPS, _MOST_HALVINGS, _MOST_SLOPES = 60, 40, 400
# Any tilt gives the same likelihood, so the search may stop this far from the least.
_GAIN = 0.05


class Branches(NamedTuple):
    """One problem. Its arrays are by slot."""

    topology: Topology
    variance: Floats
    duration: Floats
    values: Floats
    """NaN but at observed tips."""
    cumulant: Callable[[Floats], Floats]
    """Of the jumps in unit time."""
    size: float
    """The scale of the jumps."""


class JumpTilt(NamedTuple):
    """Slopes are multiples of one step, so that many branches share each table of the jumps' exponents."""

    slopes: Floats
    """`[slots]`"""
    distinct: Floats
    """Those of branches that can jump."""
    table: Ints
    """`[slots]` Each slot's place among them."""
    reach: float
    """Chernoff's bound on how far the tilted process strays, without the drift of its Brownian part."""


@np.errstate(all="ignore")
def find_saddle(branches: Branches) -> JumpTilt | None:
    """None if it would be too costly, or lies too near the end of the cumulant's range."""
    tree, slopes = branches.topology, np.zeros(len(branches.variance))
    height = _objective(branches, slopes)
    for _ in range(_MOST_STEPS):
        step, curvature, has_data = _newton(branches, slopes)
        if not step**2 @ curvature / 2 > _GAIN:
            break
        for _ in range(_MOST_HALVINGS):
            if (there := _objective(branches, slopes + step)) < height:
                slopes, height = slopes + step, there
                break
            step /= 2
    unit = 0.5 / math.sqrt(curvature[:-2].max())
    slopes = unit * _rounded(tree.left, tree.right, slopes / unit, has_data)
    distinct, table = np.unique(np.where(branches.duration > 0, slopes, 0.0), return_inverse=True)
    if len(distinct) > _MOST_SLOPES or not math.isfinite(_objective(branches, slopes)):
        return None
    reach = _reach(branches, distinct, table)
    return JumpTilt(slopes, distinct, table, reach) if math.isfinite(reach) else None


def _jump_part(branches: Branches, slopes: Floats) -> Floats:
    return branches.duration * branches.cumulant(np.where(branches.duration > 0, slopes, 0.0))


def _objective(branches: Branches, slopes: Floats) -> float:
    cumulants = branches.variance * slopes**2 / 2 + _jump_part(branches, slopes)
    return float(cumulants.sum() - np.nan_to_num(branches.values) @ slopes)


def _newton(branches: Branches, slopes: Floats) -> tuple[Floats, Floats, Flags]:
    """A step that keeps the sums, each branch's curvature, and whether it has data below it."""
    tree, h = branches.topology, 1e-4 / branches.size
    below, here, above = (_jump_part(branches, slopes + side) for side in (-h, 0.0, h))
    mean = branches.variance * slopes + (above - below) / (2 * h)
    curvature = stiffness = branches.variance + np.abs(above - 2 * here + below) / h**2
    # The jumps' curvature grows fast, so a branch whose step would be long is held back. Else all would have to be.
    for _ in range(4):
        step, has_data = _solve(tree.left, tree.right, branches.values, mean, stiffness)
        ahead = _jump_part(branches, slopes + step.clip(-1 / branches.size, 1 / branches.size))
        rise = ahead - here - (above - below) / (2 * h) * step.clip(-1 / branches.size, 1 / branches.size)
        length = np.abs(step) * branches.size
        wanted = np.where(length > 1, np.fmin(2 * rise * branches.size**2, stiffness * length) * length, 0.0)
        if not (wanted > 2 * stiffness).any():
            break
        stiffness = np.fmax(stiffness, np.fmin(wanted, stiffness * length))
    return step, curvature, has_data


def _reach(branches: Branches, distinct: Floats, table: Ints) -> float:
    scale = math.sqrt(branches.variance.max() + branches.size**2)
    u = np.geomspace(1e-3, 1e2, 41) / scale * np.array([[-1.0], [1.0]])
    rises = branches.cumulant(distinct[:, None] + u.ravel()) - branches.cumulant(distinct)[:, None]
    jumps = np.where(branches.duration[:, None] > 0, branches.duration[:, None] * rises[table], 0.0)
    terms = np.nan_to_num(branches.variance[:, None] * u.ravel() ** 2 / 2 + jumps, nan=np.inf, posinf=np.inf)
    largest = _sums_from_origin(branches.topology.parent, terms).max(axis=0).reshape(u.shape)
    return float(((largest + FULL_CUTOFF) / np.abs(u)).min(axis=1).max())


@compiled
def _sums_from_origin(parent: Ints, terms: Floats) -> Floats:
    """Of `[slots, columns]` terms, in place."""
    for v in range(len(parent) - 2, -1, -1):
        for column in range(terms.shape[1]):
            terms[v, column] += terms[parent[v], column]
    return terms


@compiled
def _solve(left: Ints, right: Ints, values: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Flags]:
    """The slopes that take normal increments to the values: currents in a circuit, with variances for resistances."""
    count = len(left)
    # The last entries are those of a child of index -1.
    level, resistance, current = np.zeros(count + 1), np.full(count + 1, np.inf), np.zeros(count + 1)
    for v in range(count - 1):
        a, b = left[v], right[v]
        if not math.isnan(values[v]):
            level[v], resistance[v] = values[v], 0.0
        elif resistance[a] < np.inf and resistance[b] < np.inf:
            share = resistance[b] / (resistance[a] + resistance[b])
            level[v], resistance[v] = level[b] + share * (level[a] - level[b]), resistance[a] * share
        else:
            only = a if resistance[a] < np.inf else b
            level[v], resistance[v] = level[only], resistance[only]
        level[v], resistance[v] = level[v] - mean[v], resistance[v] + variance[v]
    current[count - 2] = level[count - 2] / resistance[count - 2]
    for v in range(count - 2, -1, -1):
        a, b = left[v], right[v]
        if resistance[a] < np.inf and resistance[b] < np.inf:
            current[a] = (level[a] - level[b] + current[v] * resistance[b]) / (resistance[a] + resistance[b])
            current[b] = current[v] - current[a]
        else:
            current[a if resistance[a] < np.inf else b] = current[v]
    return current[:count], resistance[:count] < np.inf


@compiled
def _rounded(left: Ints, right: Ints, slopes: Floats, has_data: Flags) -> Floats:
    """Whole numbers that still add up. Two children share their parent's rounding, so it does not grow."""
    whole = np.zeros(len(left))
    whole[-2] = np.rint(slopes[-2])
    for v in range(len(left) - 2, -1, -1):
        a, b = left[v], right[v]
        if b >= 0 and has_data[a] and has_data[b]:
            whole[a] = np.rint(slopes[a] + (whole[v] - slopes[v]) / 2)
            whole[b] = whole[v] - whole[a]
        elif a >= 0 and has_data[v]:
            whole[a if has_data[a] else b] = whole[v]
    return whole
