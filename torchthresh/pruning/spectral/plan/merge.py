"""Tips joined by length 0 have one liability, so one of them takes the intersection of their intervals."""

import math
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats, Ints, compiled


class Merged(NamedTuple):
    """`[batch, slots]` arrays, but for `conflict`."""

    lower: Floats
    upper: Floats
    lower_from: Ints
    """The slot whose bound this was."""
    upper_from: Ints
    anchor: Ints
    """The observed tip, or the origin, that a slot is joined to by length 0; else -1."""
    ground: Floats
    """0 at a tip that is still observed, and infinite elsewhere."""
    conflict: Ints
    """`[batch, 2]` Two slots that cannot both be satisfied; else -1."""


def merge(parent: Ints, variance: Floats, log_scale: Floats, lower: Floats, upper: Floats) -> Merged:
    lower_from, upper_from, anchor = np.empty((3, *lower.shape), dtype=np.int64)
    merged = Merged(
        lower.copy(), upper.copy(), lower_from, upper_from, anchor, np.empty(lower.shape), np.full((len(lower), 2), -1)
    )
    _merge(parent, variance, log_scale, *merged)
    return merged


@compiled
def _merge(
    parent: Ints,
    variance: Floats,
    log_scale: Floats,
    lower: Floats,
    upper: Floats,
    lower_from: Ints,
    upper_from: Ints,
    anchor: Ints,
    ground: Floats,
    conflict: Ints,
) -> None:
    origin = len(parent) - 1
    top, holder = np.empty_like(parent), np.empty_like(parent)
    for b in range(len(variance)):
        holder[:] = -1
        top[origin] = holder[origin] = origin
        for v in range(origin + 1):
            lower_from[b, v] = upper_from[b, v] = v
        for v in range(origin - 1, -1, -1):
            top[v] = v if variance[b, v] > 0 else top[parent[v]]
            low, high = lower[b, v], upper[b, v]
            if low == -np.inf and high == np.inf:
                continue
            if holder[top[v]] < 0:
                holder[top[v]] = v
            h = holder[top[v]]
            if h != v:
                lower[b, v], upper[b, v] = -np.inf, np.inf
                factor = math.exp(log_scale[b, v] - log_scale[b, h])
                if h != origin and low * factor > lower[b, h]:
                    lower[b, h], lower_from[b, h] = low * factor, v
                if h != origin and high * factor < upper[b, h]:
                    upper[b, h], upper_from[b, h] = high * factor, v
            if h == origin and not low < 0 <= high:
                conflict[b, 0], conflict[b, 1] = v, origin
            elif not lower[b, h] < upper[b, h]:
                conflict[b, 0], conflict[b, 1] = lower_from[b, h], upper_from[b, h]
        for v in range(origin + 1):
            anchor[b, v] = holder[top[v]]
            ground[b, v] = 0.0 if anchor[b, v] == v != origin else np.inf
