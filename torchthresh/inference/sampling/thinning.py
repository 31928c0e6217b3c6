"""A few draws that stand for many."""

import math

import numpy as np

from torchthresh.compiled import Floats, Ints


def stratified(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """The rows of `count` equally weighted draws: one from each of as many compact cells of equal weight.

    Means over them are right on average, and in a few dimensions are much closer than those over random draws.
    """
    order = _in_cells(points, weights, math.ceil(math.log2(count)) + 1)
    places = (np.arange(count) + rng.random(count)) / count * weights.sum()
    return order[np.searchsorted(weights[order].cumsum()[:-1], places, side="right")]


def _in_cells(points: Floats, weights: Floats, depth: int) -> Ints:
    """An order in which neighbours are close: that of a tree which halves the weight along each coordinate in turn."""
    cells, order = np.zeros(len(points), dtype=np.int64), np.arange(len(points))
    for level in range(depth if points.shape[1] else 0):
        order = np.lexsort((points[:, level % points.shape[1]], cells))
        totals = np.bincount(cells, weights)
        within = weights[order].cumsum() - weights[order] / 2 - (totals.cumsum() - totals)[cells[order]]
        cells[order] = 2 * cells[order] + (within > totals[cells[order]] / 2)
    return order
