"""Moves of one liability's values at the tips, within the intervals that their states allow."""

import math

import numpy as np
from numpy.random import Generator

from torchthresh.compiled import Flags, Floats, compiled, leaf
from torchthresh.inference.multitrait.state import CONTINUOUS, PRIOR_SD, Branches, State
from torchthresh.inference.multitrait.sweeps.brownian import (
    Pruning,
    draw_descendants,
    estimate_nodes,
    pruning_of_all_tips,
)
from torchthresh.inference.multitrait.sweeps.numerics import add_scaled, truncated_normal


@leaf
def draw_liabilities(
    kind: int,
    tree: Branches,
    state: State,
    row: int,
    bounds: Floats,
    seen: Flags,
    offset: Floats,
    sds: Floats,
    pruning: Pruning,
    work: Floats,
    rng: Generator,
) -> None:
    """Draw the root, the ancestors and the unseen tips given the seen ones; and then move those within their states."""
    values, tips, sd, noise_sd = state.values[row], len(seen), sds[0], sds[1]
    walk, below, above, shifts, noise = work[0], work[1], work[2], work[3], work[4]
    for tip in range(tips):
        noise[tip] = values[tip] - offset[1, tip]
    estimate_nodes(tree, pruning, noise[:tips])
    variance, root_precision = pruning.variance[-1] * sd * sd, 0.0 if kind == CONTINUOUS else PRIOR_SD**-2
    if variance < np.inf:
        trust = 1 / (1 + variance * root_precision)
        walk[-1] = trust * pruning.mean[-1] + math.sqrt(trust * variance) * rng.standard_normal()
    else:
        walk[-1] = PRIOR_SD * rng.standard_normal()
    draw_descendants(tree, pruning, sd, walk, rng)
    for tip in range(tips):
        centre = walk[tip] + offset[1, tip]
        if noise_sd > 0 and bounds[0, tip] < bounds[1, tip]:
            values[tip] = truncated_normal(centre, noise_sd, bounds[0, tip], bounds[1, tip], rng)
        elif bounds[0, tip] < bounds[1, tip]:
            values[tip] = centre
        noise[tip] = values[tip] - centre
    if kind != CONTINUOUS:
        for tip in range(tips):
            below[tip], above[tip] = bounds[0, tip] - values[tip], bounds[1, tip] - values[tip]
        _shift_clades(tree, tips, walk, sd, (0.0, PRIOR_SD), below, above, shifts, rng)
        walk[-1] += shifts[-1]
        for tip in range(tips):
            walk[tip] += shifts[tip]
            values[tip] = min(max(values[tip] + shifts[tip], bounds[0, tip]), bounds[1, tip])
    state.root[row] = walk[-1]
    inverse = 1 / state.scales[0, row]
    for tip in range(tips):
        state.deviations[0, row, tip] = (walk[tip] - walk[-1] + offset[0, tip]) * inverse
    if noise_sd > 0:
        for tip in range(tips):
            state.deviations[1, row, tip] = (noise[tip] + offset[1, tip] - offset[0, tip]) / state.scales[1, row]


@compiled
def slide(
    tree: Branches, start: Floats, sd: float, limits: Floats, prior: tuple[float, float], count: int, rng: Generator
) -> tuple[Floats, float]:
    """How far the tips and the root move in `count` passes. `limits` are the tips', and `prior` is the root's."""
    tips, work = len(start), np.zeros((5, len(tree.parents)))
    (pruning, _), moved = pruning_of_all_tips(tree, tips, 0.0), np.zeros(tips)
    walk, below, above, shifts, now = work[0], work[1], work[2], work[3], work[4, :tips]
    for _ in range(count):
        for tip in range(tips):
            now[tip] = start[tip] + moved[tip]
            below[tip], above[tip] = limits[0, tip] - moved[tip], limits[1, tip] - moved[tip]
        estimate_nodes(tree, pruning, now)
        draw_descendants(tree, pruning, sd, walk, rng)
        _shift_clades(tree, tips, walk, sd, prior, below, above, shifts, rng)
        add_scaled(moved, 1.0, shifts)
        walk[-1] += shifts[-1]
    return moved, walk[-1]


@leaf
def _shift_clades(
    tree: Branches,
    tips: int,
    walk: Floats,
    sd: float,
    prior: tuple[float, float],
    below: Floats,
    above: Floats,
    shifts: Floats,
    rng: Generator,
) -> None:
    """Draw the change along each branch in turn, and carry its clade along. Short branches do not slow this.

    `prior` is the root's mean and standard deviation. `below` and `above` start with how far each tip may move, and
    `shifts` ends with how far each node has.
    """
    root = len(walk) - 1
    for node in range(tips, root + 1):
        below[node], above[node] = -np.inf, np.inf
    for node in range(root):
        parent, shift = tree.parents[node], 0.0
        if tree.lengths[node] > 0 and below[node] < above[node]:
            spread = sd * math.sqrt(tree.lengths[node])
            shift = truncated_normal(walk[parent] - walk[node], spread, below[node], above[node], rng)
        shifts[node] = shift
        below[parent], above[parent] = max(below[parent], below[node] - shift), min(above[parent], above[node] - shift)
    shifts[root] = truncated_normal(prior[0] - walk[root], prior[1], below[root], above[root], rng)
    for node in range(root - 1, -1, -1):
        shifts[node] += shifts[tree.parents[node]]
