"""Brownian motion on the tree: Felsenstein's pruning and contrasts, and draws given the tips."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from torchthresh.compiled import Flags, Floats, Ints, compiled, inlined, leaf
from torchthresh.inference.multitrait.state import Branches
from torchthresh.inference.multitrait.sweeps.numerics import add_scaled, dot


class Pruning(NamedTuple):
    """`[nodes]` each: what Felsenstein's pruning needs of the tree, given which tips are seen."""

    variance: Floats
    """Of the estimate of a node from its own clade."""
    share: Floats
    """The weight of that estimate, as it is merged with those of its earlier siblings."""
    weight: Floats
    """What standardises their difference; 0 if there is none."""
    mean: Floats
    """Room for the estimates."""


@compiled
def draw_nodes(tree: Branches, factor: Floats, deviations: Floats, rng: Generator) -> Floats:
    """`[rows, nodes]` Brownian motions from 0, given their values at the tips and their Cholesky factor."""
    (rows, tips), nodes = deviations.shape, len(tree.parents)
    pruning, _ = pruning_of_all_tips(tree, tips, 0.0)
    drawn, bridge, zeros = np.zeros((rows, nodes)), np.zeros(nodes), np.zeros(tips)
    for row in range(rows):
        # The mean, by a descent with no spread; then independent bridges, mixed by the factor.
        estimate_nodes(tree, pruning, deviations[row])
        draw_descendants(tree, pruning, 0.0, bridge, rng)
        add_scaled(drawn[row], 1.0, bridge)
        estimate_nodes(tree, pruning, zeros)
        draw_descendants(tree, pruning, 1.0, bridge, rng)
        for later in range(row, rows):
            add_scaled(drawn[later], factor[later, row], bridge)
    return drawn


@compiled
def denoise(tree: Branches, values: Floats, noises: Floats, rng: Generator) -> Floats:
    """`[rows, tips]` Standard Brownian motions from 0, given their sums with noise of these variances."""
    (rows, tips), walk = values.shape, np.zeros(len(tree.parents))
    drawn = np.zeros((rows, tips))
    for row in range(rows):
        pruning, _ = pruning_of_all_tips(tree, tips, noises[row])
        estimate_nodes(tree, pruning, values[row])
        draw_descendants(tree, pruning, 1.0, walk, rng)
        add_scaled(drawn[row], 1.0, walk)
    return drawn


@compiled
def estimate_roots(tree: Branches, values: Floats) -> tuple[Floats, float]:
    """Each row's least-squares root, and its variance at rate 1."""
    (pruning, _), roots = pruning_of_all_tips(tree, values.shape[1], 0.0), np.zeros(len(values))
    for row in range(len(values)):
        estimate_nodes(tree, pruning, values[row])
        roots[row] = pruning.mean[-1]
    return roots, pruning.variance[-1]


@compiled
def scatter(tree: Branches, deviations: Floats) -> tuple[Floats, Ints]:
    """For each part, the rows' sums of squares and products of independent terms, and the number of those terms."""
    parts, rows, tips = deviations.shape
    (pruning, count), contrasts = pruning_of_all_tips(tree, tips, 0.0), np.zeros((rows, len(tree.parents)))
    products, counts = np.zeros((parts, rows, rows)), np.full(parts, tips)
    counts[0] = count
    for row in range(rows):
        fill_contrasts(tree, pruning, deviations[0, row], contrasts[row])
        for part in range(parts):
            terms = deviations[1] if part else contrasts
            for other in range(row + 1):
                products[part, row, other] = products[part, other, row] = dot(terms[row], terms[other])
    return products, counts


@compiled
def pruning_of_all_tips(tree: Branches, tips: int, noise: float) -> tuple[Pruning, int]:
    nodes = len(tree.parents)
    pruning = Pruning(np.empty(nodes), np.empty(nodes), np.empty(nodes), np.empty(nodes))
    return pruning, prepare_pruning(tree, np.ones(tips, np.bool_), noise, pruning)


@leaf
def prepare_pruning(tree: Branches, seen: Flags, noise: float, pruning: Pruning) -> int:
    """Prepare for pruning, at rate 1 and with this variance at the tips. Gives the number of contrasts."""
    variance, root, count = pruning.variance, len(tree.parents) - 1, 0
    for node in range(root + 1):
        variance[node] = noise if node < len(seen) and seen[node] else np.inf
    for node in range(root):
        parent = tree.parents[node]
        own, earlier, share, weight = variance[node] + tree.lengths[node], variance[parent], 0.0, 0.0
        if own < np.inf and earlier == np.inf:
            share, variance[parent] = 1.0, own
        elif 0 < own + earlier < np.inf:
            inverse = 1 / (own + earlier)
            share, weight = earlier * inverse, math.sqrt(inverse)
            variance[parent] = own * share
            count += 1
        pruning.share[node], pruning.weight[node] = share, weight
    pruning.weight[root] = 1 / math.sqrt(variance[root]) if variance[root] > 0 else 0.0
    return count + (pruning.weight[root] > 0)


@inlined
def _start(mean: Floats, values: Floats) -> None:
    for node in range(len(values)):
        mean[node] = values[node]
    for node in range(len(values), len(mean)):
        mean[node] = 0.0


@leaf
def estimate_nodes(tree: Branches, pruning: Pruning, values: Floats) -> None:
    """Estimate each node from its own clade."""
    mean = pruning.mean
    _start(mean, values)
    for node in range(len(mean) - 1):
        parent = tree.parents[node]
        mean[parent] += pruning.share[node] * (mean[node] - mean[parent])


@leaf
def fill_contrasts(tree: Branches, pruning: Pruning, values: Floats, contrasts: Floats) -> None:
    """The same, with the standardised contrasts. The last is against a root of 0. They may overwrite `values`."""
    mean = pruning.mean
    _start(mean, values)
    for node in range(len(mean) - 1):
        parent = tree.parents[node]
        difference = mean[node] - mean[parent]
        mean[parent] += pruning.share[node] * difference
        contrasts[node] = pruning.weight[node] * difference
    contrasts[-1] = pruning.weight[-1] * mean[-1]


@leaf
def draw_descendants(tree: Branches, pruning: Pruning, sd: float, walk: Floats, rng: Generator) -> None:
    """Draw every node, given the root in `walk` and the estimates in `pruning`."""
    for node in range(len(walk) - 2, -1, -1):
        start, length = walk[tree.parents[node]], tree.lengths[node]
        if length == 0:
            walk[node] = start
        elif pruning.variance[node] == 0:
            walk[node] = pruning.mean[node]
        else:
            pull = length / (length + pruning.variance[node])
            spread = sd * math.sqrt(length * (1 - pull))
            walk[node] = start + pull * (pruning.mean[node] - start) + spread * rng.standard_normal()
