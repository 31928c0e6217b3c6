"""Problems on the host, by slot."""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchthresh.compiled import Flags, Floats, Ints, compiled
from torchthresh.pruning.spectral.problem import Columns, Task

# A weighted tip is observed even if no state is ruled out, so its bounds are finite.
_FAR = 1e100


class Boxes(NamedTuple):
    """A batch of `Problem`s. Arrays are `[batch, slots]` unless they say otherwise."""

    variance: Floats
    log_scale: Floats
    lower: Floats
    upper: Floats
    unit: Floats
    """`[batch]` Liabilities here are in this unit, which keeps squares from overflowing."""
    cuts: Floats
    """`[batch, num_tips, num_states - 1]`; with no tips unless some are weighted."""
    weights: Floats
    """`[batch, num_tips, num_states]`, likewise."""
    weighted: Flags
    """`[batch, num_tips]`, likewise: which tips are."""
    half_width: Floats
    """`[batch]` The window that a problem must use, untilted; or 0."""


def is_weighted(weights: Floats) -> Flags:
    """Whether each tip's weights say more than an interval does."""
    allowed = weights > 0
    within = np.maximum.accumulate(allowed, axis=-1) & np.maximum.accumulate(allowed[..., ::-1], axis=-1)[..., ::-1]
    return np.asarray((within & (weights < 1)).any(axis=-1))


def to_boxes(
    task: Task, free: Floats, log_scale: Floats | None, weights: Floats | None, half_widths: Floats | None
) -> tuple[Boxes, Flags, Flags]:
    """The rows by slot; whether each is valid; and whether it is valid and has no empty interval."""
    topology = task.topology
    count, tips = len(free), topology.tips
    shape = count, len(topology.parent)
    scales = np.zeros(shape) if log_scale is None else log_scale.take(topology.node, axis=1)
    variance, lower, upper, unit, valid, possible = _spread(
        topology.branch, len(tips), len(topology.slot), free, scales
    )
    half_width = np.zeros(count) if half_widths is None else half_widths / unit
    valid &= np.isfinite(half_width)
    if weights is None:
        cuts, weights, weighted = np.empty((count, 0, 0)), np.empty((count, 0, 1)), np.empty((count, 0), dtype=bool)
    else:
        cuts = free[:, Columns.of(topology, weights).cuts].reshape(count, len(tips), -1) / unit[:, None, None]
        weights = weights.reshape(count, len(tips), -1)
        weighted = is_weighted(weights) | task.weights_move
        far = np.where(weighted, _FAR, np.inf)
        lower[:, tips], upper[:, tips] = np.maximum(lower[:, tips], -far), np.minimum(upper[:, tips], far)
        valid &= ~np.isnan(cuts).any(axis=(1, 2)) & (weights >= 0).all(axis=(1, 2))
    return Boxes(variance, scales, lower, upper, unit, cuts, weights, weighted, half_width), valid, possible & valid


@compiled
def _spread(
    branch: Ints, num_tips: int, num_nodes: int, free: Floats, log_scale: Floats
) -> tuple[Floats, Floats, Floats, Floats, Flags, Flags]:
    shape = log_scale.shape
    variance, lower, upper = np.zeros(shape), np.full(shape, -np.inf), np.full(shape, np.inf)
    unit = np.ones(shape[0])
    valid = np.ones(shape[0], dtype=np.bool_)
    possible = np.ones(shape[0], dtype=np.bool_)
    for b in range(shape[0]):
        largest = 0.0
        for node in range(num_nodes):
            valid[b] &= 0 <= free[b, node] < np.inf
            largest = max(largest, free[b, node])
        if largest > 0:
            unit[b] = math.sqrt(largest)
        for v, node in enumerate(branch):
            valid[b] &= math.isfinite(log_scale[b, v])
            if node >= 0:
                variance[b, v] = free[b, node] / unit[b] / unit[b]
            if 0 <= node < num_tips:
                low = free[b, num_nodes + node] / unit[b]
                high = free[b, num_nodes + num_tips + node] / unit[b]
                lower[b, v], upper[b, v] = low, high
                valid[b] &= not (math.isnan(low) or math.isnan(high))
                possible[b] &= low < high
    return variance, lower, upper, unit, valid, valid & possible


_Arrays = TypeVar("_Arrays", bound=tuple[Any, ...])


def select(arrays: _Arrays, rows: Any) -> _Arrays:
    """Some rows of a named tuple of batched arrays, or of such tuples."""
    return type(arrays)(*(select(item, rows) if isinstance(item, tuple) else item[rows] for item in arrays))
