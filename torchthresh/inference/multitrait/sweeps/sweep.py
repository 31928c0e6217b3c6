"""The order of the moves in a sweep."""

import numpy as np
from numpy.random import Generator

from torchthresh.compiled import compiled
from torchthresh.inference.multitrait.state import CONTINUOUS, ORDERED, UNORDERED, Branches, Model, State
from torchthresh.inference.multitrait.sweeps.brownian import Pruning, prepare_pruning
from torchthresh.inference.multitrait.sweeps.conditional import fill_bounds, predict, store_regression, whiten
from torchthresh.inference.multitrait.sweeps.liabilities import draw_liabilities
from torchthresh.inference.multitrait.sweeps.parameters import (
    draw_regression,
    draw_state_width,
    move_heritability,
    move_ordered_slopes,
    move_unordered_slopes,
)


@compiled
def sweep(model: Model, tree: Branches, state: State, count: int, learn: bool, rng: Generator) -> None:
    """Update every liability `count` times; and the parameters too, if `learn`."""
    parts, rows, tips = state.deviations.shape
    nodes, others = len(tree.parents), rows - 1
    pruning = Pruning(np.empty(nodes), np.empty(nodes), np.empty(nodes), np.empty(nodes))
    factors, slopes, sds = np.zeros((parts, others, others)), np.empty(parts * others), np.zeros(2)
    white, offset = np.empty((parts * others, tips)), np.empty((2, tips))
    bounds, seen, work = np.empty((2, tips)), np.empty(tips, np.bool_), np.empty((5, nodes))
    for _ in range(count):
        for row in range(rows):
            kind = model.kind[row]
            whiten(state, row, factors, white, slopes, sds)
            fill_bounds(model, state, row, bounds, seen)
            if learn:
                draw_regression(model, tree, state, row, seen, white, slopes, sds, pruning, work, rng)
                if kind == ORDERED:
                    move_ordered_slopes(model, state, row, bounds, white, slopes, sds, rng)
                elif kind == UNORDERED:
                    move_unordered_slopes(model, state, row, bounds, white, slopes, sds, work, rng)
                store_regression(kind, state, row, factors, slopes, sds)
            predict(white, slopes, others, offset)
            prepare_pruning(tree, seen, (sds[1] / sds[0]) ** 2, pruning)
            if learn and kind == ORDERED:
                for between in range(1, model.num_states[row] - 1):
                    draw_state_width(model, tree, state, row, between, seen, offset, sds[0], pruning, work, rng)
                fill_bounds(model, state, row, bounds, seen)
            draw_liabilities(kind, tree, state, row, bounds, seen, offset, sds, pruning, work, rng)
            if learn and model.residual and kind != CONTINUOUS:
                move_heritability(state, row, bounds, rng)
