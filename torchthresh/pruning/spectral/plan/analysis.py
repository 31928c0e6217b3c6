"""The first half of planning: simplify each problem, see how smooth and how wide its messages are, and tilt it."""

import math
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Flags, Floats, Ints, compiled
from torchthresh.pruning.spectral.plan.boxes import Boxes
from torchthresh.pruning.spectral.plan.merge import Merged, merge
from torchthresh.pruning.spectral.plan.resistance import resistances
from torchthresh.pruning.spectral.plan.tilt import Tilt, find_tilt
from torchthresh.pruning.spectral.problem import Task


class Analysis(NamedTuple):
    """`[batch, slots]` arrays, and groups of them."""

    boxes: Boxes
    gain: Floats
    """What a slot's branch multiplies its parent's liability by."""
    merged: Merged
    resistance: Floats
    prior_spread: Floats
    log_width: Floats
    """The half-width, in each slot's own scale, of the window that holds every prior and so every posterior."""
    tilt: Tilt


def analyse(task: Task, boxes: Boxes) -> Analysis:
    tree = task.topology
    gain, prior_spread = prior_spreads(tree.parent, boxes.variance, boxes.log_scale)
    merged = merge(tree.parent, boxes.variance, boxes.log_scale, boxes.lower, boxes.upper)
    resistance = resistances(tree.parent, tree.left, tree.right, boxes.variance, gain, merged.ground, task.posterior)
    if boxes.half_width.any():
        # There may be no jump at all, so a posterior can be as narrow as the Brownian part's.
        zeros = np.zeros(gain.shape)
        untilted = Tilt(zeros, zeros, prior_spread, merged.conflict[:, 0] < 0)
        return Analysis(
            boxes, gain, merged, resistance, prior_spread, zeros + np.log(boxes.half_width[:, None]), untilted
        )
    log_width = log_widths(prior_spread, boxes.log_scale, resistance, task.reach)
    cores = _cores(task, boxes, merged, log_width)
    tilt = find_tilt(tree, boxes.variance, gain, merged.lower, merged.upper, cores, merged.conflict[:, 0] < 0)
    if boxes.weights.size:
        widening = _widening(task, boxes, prior_spread, tilt)
        prior_spread, log_width = prior_spread * widening, log_width + np.log(widening)
    elif task.posterior and (flat := _has_flat_root(task, boxes, tilt)).any():
        variance = boxes.variance.copy()
        variance[flat, -2] = _stem_for_window(task, tilt)[flat].clip(max=variance[flat, -2])
        prior_spread = prior_spreads(tree.parent, variance, boxes.log_scale)[1]
        log_width = log_widths(prior_spread, boxes.log_scale, resistance, task.reach)
    return Analysis(boxes, gain, merged, resistance, prior_spread, log_width, tilt)


def _has_flat_root(task: Task, boxes: Boxes, tilt: Tilt) -> Flags:
    """Whether the root's prior is level, to the tolerance, wherever its posterior is."""
    level = tilt.spread[:, -2] ** 2 < task.tolerance / 10 * boxes.variance[:, -2]
    return level & tilt.found & ~boxes.log_scale.any(axis=1)


def _stem_for_window(task: Task, tilt: Tilt) -> Floats:
    """A level prior stays level when it is wrapped round a window, so that need only hold the posterior.

    The whole tree could also sit at the window's edge, where the states meet again. It must be far enough for the tilt
    to rule that out.
    """
    pull = np.abs(tilt.slope[:, task.topology.tips]).sum(axis=1)
    return np.maximum(4 * tilt.spread[:, -2] ** 2, (2 * task.cutoff / pull / task.reach) ** 2)


@compiled
def prior_spreads(parent: Ints, variance: Floats, log_scale: Floats) -> tuple[Floats, Floats]:
    """Each branch's gain, and each slot's prior standard deviation."""
    gain, total = np.ones(variance.shape), np.zeros(variance.shape)
    for b in range(len(variance)):
        for v in range(len(parent) - 2, -1, -1):
            if log_scale[b, v] != log_scale[b, parent[v]]:
                gain[b, v] = math.exp(log_scale[b, parent[v]] - log_scale[b, v])
            total[b, v] = gain[b, v] ** 2 * total[b, parent[v]] + variance[b, v]
    return gain, np.sqrt(total)


@compiled
def log_widths(spread: Floats, log_scale: Floats, resistance: Floats, reach: float) -> Floats:
    result = np.empty(spread.shape)
    for b in range(len(spread)):
        unscaled, widest = 0.0, -np.inf
        for v in range(spread.shape[1]):
            if resistance[b, v] < np.inf and log_scale[b, v] == 0:
                unscaled = max(unscaled, spread[b, v])
            elif resistance[b, v] < np.inf:
                widest = max(widest, math.log(spread[b, v]) + log_scale[b, v])
        widest = max(widest, math.log(unscaled))
        for v in range(spread.shape[1]):
            result[b, v] = (widest + math.log(reach) if widest > -np.inf else 0.0) - log_scale[b, v]
    return result


def _cores(task: Task, boxes: Boxes, merged: Merged, log_width: Floats) -> Floats:
    """`[batch, slots, 4]` For weighted tips: the bounds of their likeliest states, and the hardest pull towards each.

    Outside those states a weighted tip's factor does not vanish, so a stronger tilt would outgrow it within the window.
    A tip that would need one is left untilted.
    """
    if not boxes.weights.size:
        return np.empty((len(log_width), 0, 4))
    tips, weights, states = task.topology.tips, boxes.weights, np.arange(boxes.weights.shape[-1])
    if task.weights_move:
        # The gradient in a tiny weight is an integral over its state, which a strong tilt would leave to rounding.
        weights = np.maximum(weights, 1e-4)
    likely = weights > 0.5
    first, last = likely.argmax(-1)[..., None], states[-1] - likely[..., ::-1].argmax(-1)[..., None]
    edges = np.pad(boxes.cuts, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    lower = np.maximum(np.take_along_axis(edges, first, -1)[..., 0], merged.lower[:, tips])
    upper = np.minimum(np.take_along_axis(edges, last + 1, -1)[..., 0], merged.upper[:, tips])
    pulls = [
        -np.log((weights * side).max(-1)) / 2 * np.exp(-log_width[:, tips]) for side in (states < first, states > last)
    ]
    cores = np.stack([merged.lower, merged.upper, *[np.full(log_width.shape, np.inf)] * 2], axis=-1)
    usable = boxes.weighted & (merged.ground[:, tips] == 0) & (lower < upper)
    cores[:, tips] = np.where(usable[..., None], np.stack([lower, upper, *pulls], axis=-1), cores[:, tips])
    return cores


def _widening(task: Task, boxes: Boxes, prior_spread: Floats, tilt: Tilt) -> Floats:
    """`[batch, 1]` The posterior may have a mode near a weighted tip's cuts, if the weights can pay for the move."""
    tips, weighted = task.topology.tips, boxes.weighted
    distances = np.abs(boxes.cuts - tilt.shift[:, tips, None]).max(-1) / prior_spread[:, tips]
    affordable = np.sqrt(-2 * np.log(np.where(boxes.weights > 0, boxes.weights, 1.0).min(-1)).sum(-1, keepdims=True))
    furthest = np.where(weighted & np.isfinite(distances), distances, 0.0).max(-1, keepdims=True)
    return np.maximum(1.0, (np.minimum(furthest, affordable) + task.reach * 0.7) / task.reach)
