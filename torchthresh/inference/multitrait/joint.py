"""Moves of all the rows at once.

A sweep moves one row given the others, so rows that nearly determine one another, as body parts do, hold each other
still. These moves take steps of the same size however strong the correlations are.
"""

import math

import numpy as np
from numpy.random import Generator

from torchthresh.compiled import Floats, Ints, compiled
from torchthresh.inference.multitrait.state import CONTINUOUS, ORDERED, PRIOR_SD, UNORDERED, Branches, Model, State
from torchthresh.inference.multitrait.sweeps.brownian import denoise, estimate_roots, scatter
from torchthresh.inference.multitrait.sweeps.liabilities import slide

_CLOSE = 0.9
"""Liabilities that are correlated more strongly than this also slide together."""


def move_together(model: Model, tree: Branches, state: State, count: int, rng: Generator) -> None:
    """`count` is the number of sweeps since the last call."""
    if model.residual:
        _split(tree, state, rng)
    _slide_correlated(model, tree, state, count, rng)
    _draw_roots(model, tree, state, rng)
    products, num_contrasts = scatter(tree, state.deviations)
    _rescale(model, state, products, num_contrasts, rng)


def _split(tree: Branches, state: State, rng: Generator) -> None:
    """Draw the tree's part and the noise given their sum, on axes along which both are uncorrelated."""
    own, noise = state.scales[..., None] * np.linalg.cholesky(state.correlation)
    axes, sizes, _ = np.linalg.svd(np.linalg.solve(own, noise))
    total, basis = state.values - state.root[:, None], own @ axes
    walks = basis @ denoise(tree, np.linalg.solve(basis, total), sizes**2, rng)
    state.deviations[:] = np.stack([walks, total - walks]) / state.scales[..., None]


def _draw_roots(model: Model, tree: Branches, state: State, rng: Generator) -> None:
    estimates, variance = estimate_roots(tree, state.deviations[0])
    if variance == 0:
        return
    factor, scales = np.linalg.cholesky(state.correlation[0]), state.scales[0]
    coloured = scales[:, None] * factor
    prior = coloured.T * np.where(model.kind == CONTINUOUS, 0.0, PRIOR_SD**-2)
    precision = np.eye(len(factor)) / variance + prior @ coloured
    pull = np.linalg.solve(factor, estimates) / variance - prior @ state.root
    change = coloured @ np.linalg.solve(precision, pull + np.linalg.cholesky(precision) @ rng.normal(size=len(pull)))
    state.root[:] += change
    state.deviations[0] -= (change / scales)[:, None]


def _slide_correlated(model: Model, tree: Branches, state: State, count: int, rng: Generator) -> None:
    """Move closely correlated binary and ordered liabilities along their common direction, within their states."""
    matrix, scales, waiting = state.correlation[0], state.scales[0], model.kind == ORDERED
    for row in np.flatnonzero(waiting):
        group = np.flatnonzero(waiting & (np.abs(matrix[row]) > _CLOSE))
        if not waiting[row] or len(group) < 2:
            continue
        waiting[group] = False
        direction = np.zeros(len(matrix))
        direction[group] = matrix[row, group]
        # The tips' place along the direction is a Brownian motion, independent of where they are across it.
        dual = np.linalg.solve(matrix, direction)
        precision, steps = dual @ direction, direction[group] * scales[group]
        allowed, cuts = model.allowed[group], state.cuts[group]
        ends = np.stack([allowed.argmax(2), allowed.shape[2] - allowed[..., ::-1].argmax(2)])
        room = (np.take_along_axis(cuts[None], ends, 2) - state.values[group]) / steps[:, None]
        limits = np.stack([room.min(0).max(0), room.max(0).min(0)])
        root_prior = -(steps @ state.root[group]) / (steps @ steps), PRIOR_SD / math.sqrt(steps @ steps)
        walk = dual @ state.deviations[0] / precision
        tips, root = slide(tree, walk, float(precision**-0.5), limits, root_prior, count, rng)
        state.values[group] += steps[:, None] * tips
        state.root[group] += steps * root
        state.deviations[0, group] += direction[group, None] * (tips - root)


@compiled
def _rescale(model: Model, state: State, products: Floats, counts: Ints, rng: Generator) -> None:
    """Metropolis steps that stretch each column of the covariance's Cholesky factor, for rows in random orders.

    As in a sweep, a binary or ordered liability's scale is let go, and divided out at the end. Unordered rows come
    first, so that their variances stay fixed. Rows are in units of their scales at the start.
    """
    parts, rows = state.scales.shape
    covariance, variances = state.correlation.copy(), state.scales**2
    located, order, fixed = np.zeros(rows), np.arange(rows), 0
    for row in range(rows):
        if model.kind[row] == UNORDERED:
            order[row], order[fixed] = order[fixed], order[row]
            fixed += 1
        elif model.kind[row] == ORDERED:
            located[row] = state.root[row] ** 2
            for cut in range(1, model.num_states[row] - 1):
                located[row] += (state.cuts[row, cut + 1] - state.cuts[row, cut]) ** 2
    for _ in range(rows):
        for at in range(fixed + 1, rows):
            other = fixed + int(rng.random() * (at - fixed + 1))
            order[at], order[other] = order[other], order[at]
        for part in range(parts):
            # Eliminating the rows in turn gives each column of the factor, and the sum of squares that it explains.
            left, sums = covariance[part].copy(), products[part].copy()
            for at in range(rows):
                row, column = order[at], np.zeros(rows)
                for later in order[at:]:
                    column[later] = left[later, row] / left[row, row]
                variance, squares = left[row, row], sums[row, row]
                if not variance > 0:
                    break
                change = 0.0
                if at >= fixed:
                    step = rng.standard_normal() * 3.4 / math.sqrt(counts[part])
                    odds = (rows - at + model.concentration - 1 - counts[part] / 2) * step
                    odds -= squares / variance * math.expm1(-step) / 2
                    change = math.expm1(step) * variance
                    for later in order[at:]:
                        own = variances[part, later] * covariance[part, later, later]
                        rest = variances[1 - part, later] * covariance[1 - part, later, later] if parts > 1 else 0.0
                        new = own + variances[part, later] * change * column[later] ** 2
                        odds += _log_prior(model, later, new, rest, located[later])
                        odds -= _log_prior(model, later, own, rest, located[later])
                    change = change if odds > -rng.standard_exponential() else 0.0
                for a in order[at:]:
                    for b in order[at:]:
                        covariance[part, a, b] += change * (column[a] * column[b])
                for a in order[at + 1 :]:
                    for b in order[at + 1 :]:
                        left[a, b] -= variance * column[a] * column[b]
                        sums[a, b] += column[a] * (squares * column[b] - sums[row, b]) - column[b] * sums[a, row]
    _standardise(model, state, covariance)


@compiled
def _log_prior(model: Model, row: int, own: float, rest: float, located: float) -> float:
    """What one row's variances give to the prior density of one part's covariance matrix, the root and the widths."""
    power, log_total = model.concentration + (len(model.kind) - 1) / 2, math.log(own + rest)
    height = (1 - power) * math.log(own) - (2 if model.residual else 1) * log_total
    count = model.num_states[row] - 1 if model.kind[row] == ORDERED else 0
    return height - (count * log_total + located / (PRIOR_SD**2 * (own + rest))) / 2


@compiled
def _standardise(model: Model, state: State, covariance: Floats) -> None:
    parts, rows, tips = state.deviations.shape
    for row in range(rows):
        total = 0.0
        for part in range(parts):
            growth = math.sqrt(covariance[part, row, row])
            for other in range(rows):
                product = covariance[part, row, row] * covariance[part, other, other]
                state.correlation[part, row, other] = covariance[part, row, other] / math.sqrt(product)
            state.correlation[part, row, row] = 1.0
            for tip in range(tips):
                state.deviations[part, row, tip] /= growth
            state.scales[part, row] *= growth
            total += state.scales[part, row] ** 2
        if model.kind[row] == ORDERED:
            shrink = 1 / math.sqrt(total)
            state.root[row] *= shrink
            for part in range(parts):
                state.scales[part, row] *= shrink
            for tip in range(tips):
                state.values[row, tip] *= shrink
            for cut in range(state.cuts.shape[1]):
                state.cuts[row, cut] *= shrink
