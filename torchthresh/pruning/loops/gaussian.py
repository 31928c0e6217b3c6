"""The arithmetic of `pruning.gaussian`, one slot at a time. A message `(a, b, v)` means the same here."""

import math
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Flags, Floats, Ints, compiled
from torchthresh.pruning.gaussian import LOST
from torchthresh.pruning.topology import Topology


class Whitened(NamedTuple):
    contrasts: Floats
    """`[num_observed, columns]` Independent, and of variance 1. Not finite if tips are at distance 0."""
    log_determinant: float


def whiten(topology: Topology, variance: Floats, gain: Floats, observed: Flags, columns: Floats) -> Whitened:
    """For a process that starts at 0, with `[num_nodes]` variances and gains, and `[num_tips, columns]` values."""
    scratch = np.empty((len(topology.left), 2)), np.empty((len(topology.left), columns.shape[1]))
    noise = np.zeros(len(observed))
    tree = topology.left, topology.right, topology.branch
    return Whitened(*_inside(*tree, variance, gain, noise, observed, np.ascontiguousarray(columns), *scratch))


def log_likelihoods(
    topology: Topology, variance: Floats, gain: Floats, noise: Floats, values: Floats, observed: Flags, gradient: bool
) -> tuple[Floats, Floats]:
    """Each argument has a row for each problem. The gradient's rows hold those in the first four, side by side."""
    width = 2 * variance.shape[1] + 2 * values.shape[1]
    found, slopes = np.empty(len(values)), np.zeros((len(values), width if gradient else 0))
    tree = topology.parent, topology.left, topology.right, topology.branch
    _each(*tree, variance, gain, noise, values, observed, found, slopes)
    return found, slopes


@compiled
def _each(
    parent: Ints,
    left: Ints,
    right: Ints,
    branch: Ints,
    variance: Floats,
    gain: Floats,
    noise: Floats,
    values: Floats,
    observed: Flags,
    found: Floats,
    slopes: Floats,
) -> None:
    own, seen = np.empty((len(left), 2)), np.empty((len(left), 1))
    for row in range(len(values)):
        columns = values[row].reshape(-1, 1)
        contrasts, total = _inside(
            left, right, branch, variance[row], gain[row], noise[row], observed[row], columns, own, seen
        )
        for k in range(len(contrasts)):
            total += contrasts[k, 0] ** 2 + math.log(2 * math.pi)
        found[row] = -total / 2
        if slopes.shape[1] and math.isfinite(total):
            _outside(parent, left, right, branch, variance[row], gain[row], own, seen, values.shape[1], slopes[row])


@compiled
def _inside(
    left: Ints,
    right: Ints,
    branch: Ints,
    variance: Floats,
    gain: Floats,
    noise: Floats,
    observed: Flags,
    columns: Floats,
    own: Floats,
    seen: Floats,
) -> tuple[Floats, float]:
    """Leaves each slot's `a` and `v` in `own`, and its `b` in `seen`, as they are below its branch."""
    width, count = columns.shape[1], 0
    for tip in range(len(observed)):
        count += observed[tip]
    contrasts, done, total, product = np.empty((count, width)), 0, 0.0, 1.0
    for slot in range(len(left)):
        own[slot, 0], own[slot, 1] = 0.0, 1.0
        if left[slot] < 0:
            tip = branch[slot]
            if observed[tip]:
                own[slot, 0], own[slot, 1] = 1.0, noise[tip]
                for k in range(width):
                    seen[slot, k] = columns[tip, k]
            continue
        for child in left[slot], right[slot]:
            if child < 0 or own[child, 0] == 0:
                continue
            a, v = own[child, 0], own[child, 1]
            if branch[child] >= 0:
                a, v = a * gain[branch[child]], v + a * a * variance[branch[child]]
            if a < LOST or slot == len(left) - 1:
                spread, scale = v, 1 / math.sqrt(v)
                for k in range(width):
                    contrasts[done, k] = seen[child, k] * scale
            elif own[slot, 0] == 0:
                own[slot, 0], own[slot, 1] = a, v
                for k in range(width):
                    seen[slot, k] = seen[child, k]
                continue
            else:
                larger, other = max(a, own[slot, 0]), own[slot, 1]
                first, second = own[slot, 0] / larger, a / larger
                spread = first * first * v + second * second * other
                scale = 1 / math.sqrt(spread)
                for k in range(width):
                    contrasts[done, k] = (second * seen[slot, k] - first * seen[child, k]) * scale
                    seen[slot, k] = (first * seen[slot, k] * v + second * seen[child, k] * other) / spread
                own[slot, 0], own[slot, 1] = larger, other * (v / spread)
            done += 1
            # A logarithm for each would be most of the work.
            if 1e-100 < product < 1e100 and 1e-100 < spread < 1e100:
                product *= spread
            else:
                total, product = total + math.log(product) + math.log(spread), 1.0
    return contrasts, total + math.log(product)


@compiled
def _outside(
    parent: Ints,
    left: Ints,
    right: Ints,
    branch: Ints,
    variance: Floats,
    gain: Floats,
    own: Floats,
    seen: Floats,
    num_tips: int,
    slopes: Floats,
) -> None:
    num_nodes, means, spreads = len(variance), np.zeros(len(left)), np.zeros(len(left))
    for slot in range(len(left) - 2, -1, -1):
        if own[slot, 0] == 0 and left[slot] < 0:
            continue
        above, node = parent[slot], branch[slot]
        mean, spread, sibling = means[above], spreads[above], left[above] + right[above] - slot
        if sibling >= 0 and own[sibling, 0] > 0:
            a, v = own[sibling, 0], own[sibling, 1]
            if branch[sibling] >= 0:
                a, v = a * gain[branch[sibling]], v + a * a * variance[branch[sibling]]
            total = a * a * spread + v
            mean, spread = mean + a * spread * (seen[sibling, 0] - a * mean) / total, spread * (v / total)
        means[slot], spreads[slot] = mean, spread
        if node < 0:
            continue
        means[slot], spreads[slot] = gain[node] * mean, gain[node] ** 2 * spread + variance[node]
        a = own[slot, 0]
        if a == 0:
            continue
        total = a * a * spreads[slot] + own[slot, 1]
        miss = (seen[slot, 0] - a * means[slot]) / total
        by_noise = (miss * miss - 1 / total) / 2
        slopes[node] = a * a * by_noise
        slopes[num_nodes + node] = a * miss * mean + 2 * gain[node] * spread * slopes[node]
        if node < num_tips:
            slopes[2 * num_nodes + node], slopes[2 * num_nodes + num_tips + node] = by_noise, -miss
