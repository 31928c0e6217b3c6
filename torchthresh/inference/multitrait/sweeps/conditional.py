"""One liability given the others: its regression on them, and the interval that each tip's data allow it."""

import math

import numpy as np

from torchthresh.compiled import Flags, Floats, leaf
from torchthresh.inference.multitrait.state import CONTINUOUS, ORDERED, UNORDERED, Model, State
from torchthresh.inference.multitrait.sweeps.density import LEAST_SHARE
from torchthresh.inference.multitrait.sweeps.numerics import add_scaled, dot


@leaf
def whiten(state: State, row: int, factors: Floats, white: Floats, slopes: Floats, sds: Floats) -> None:
    """Fill in the others' Cholesky factors, their whitened deviations, and this row's slopes and `sd`s."""
    parts, rows, tips = state.deviations.shape
    for part in range(parts):
        factor, matrix, start = factors[part], state.correlation[part], part * (rows - 1)
        left = 1.0
        for a in range(rows - 1):
            other = a + (a >= row)
            column, source = white[start + a], state.deviations[part, other]
            for tip in range(tips):
                column[tip] = source[tip]
            pivot, slope = 1.0, matrix[row, other]
            for b in range(a):
                entry = matrix[other, b + (b >= row)]
                for c in range(b):
                    entry -= factor[a, c] * factor[b, c]
                entry /= factor[b, b]
                factor[a, b] = entry
                pivot -= entry * entry
                slope -= entry * slopes[start + b]
                add_scaled(column, -entry, white[start + b])
            factor[a, a] = math.sqrt(max(pivot, LEAST_SHARE))
            inverse = 1 / factor[a, a]
            for tip in range(tips):
                column[tip] *= inverse
            slopes[start + a] = slope * inverse
            left -= slopes[start + a] ** 2
        for a in range(rows - 1):
            slopes[start + a] *= state.scales[part, row]
        sds[part] = state.scales[part, row] * math.sqrt(max(left, 2 * LEAST_SHARE))


@leaf
def store_regression(kind: int, state: State, row: int, factors: Floats, slopes: Floats, sds: Floats) -> None:
    """The reverse of `whiten`. A liability is brought back to variance 1."""
    parts, rows, tips = state.deviations.shape
    total = 0.0
    for part in range(parts):
        own = slopes[part * (rows - 1) : (part + 1) * (rows - 1)]
        scale = math.sqrt(dot(own, own) + sds[part] ** 2)
        for a in range(rows - 1):
            other, entry = a + (a >= row), dot(factors[part, a, : a + 1], own) / scale
            state.correlation[part, row, other] = state.correlation[part, other, row] = entry
        state.scales[part, row] = scale
        total += scale * scale
    if kind == CONTINUOUS:
        return
    shrink = 1 / math.sqrt(total)
    for part in range(parts):
        state.scales[part, row] *= shrink
        sds[part] *= shrink
    for a in range(len(slopes)):
        slopes[a] *= shrink
    if kind == ORDERED:
        state.root[row] *= shrink
        for tip in range(tips):
            state.values[row, tip] *= shrink
        for cut in range(state.cuts.shape[1]):
            state.cuts[row, cut] *= shrink


@leaf
def predict(white: Floats, slopes: Floats, others: int, offset: Floats) -> None:
    """What the other rows predict of the tree's part, and of both parts together."""
    for tip in range(offset.shape[1]):
        offset[0, tip] = 0.0
    for a in range(others):
        add_scaled(offset[0], slopes[a], white[a])
    for tip in range(offset.shape[1]):
        offset[1, tip] = offset[0, tip]
    for a in range(others, len(slopes)):
        add_scaled(offset[1], slopes[a], white[a])


@leaf
def fill_bounds(model: Model, state: State, row: int, bounds: Floats, seen: Flags) -> None:
    """The interval that each tip's data allow this row, given the others."""
    kind, first, count, allowed = model.kind[row], model.first[row], model.num_states[row], model.allowed[row]
    for tip in range(len(seen)):
        lower, upper = -np.inf, np.inf
        if kind == ORDERED:
            lower, upper = np.inf, -np.inf
            for k in range(count):
                if allowed[tip, k]:
                    lower, upper = min(lower, state.cuts[row, k]), state.cuts[row, k + 1]
        elif kind == UNORDERED:
            rival, best = 0, 0.0
            for k in range(1, count):
                if first + k - 1 != row and state.values[first + k - 1, tip] > best:
                    rival, best = k, state.values[first + k - 1, tip]
            if not allowed[tip, rival]:
                lower = best
            elif not allowed[tip, row - first + 1]:
                upper = best
        elif allowed[tip, 0]:
            lower = upper = state.values[row, tip]
        bounds[0, tip], bounds[1, tip] = lower, upper
        seen[tip] = lower > -np.inf or upper < np.inf
