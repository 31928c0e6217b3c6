"""Carrying the liabilities from one tree to another, so that a chain can change trees.

Liabilities that suit one tree have almost no density on another, whose short branches are elsewhere. So they are first
written as ranks: each tip's place in its distribution given the tips and rows before it, within the interval that its
data allow. The ranks are uniform on every tree. With them held fixed, a tree's posterior is the product of those
intervals' probabilities, and of the densities of the continuous values.
"""

import math
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats, Ints, compiled, inlined, leaf
from torchthresh.inference.multitrait.state import CONTINUOUS, ORDERED, Branches, Model, State

_EDGE = 1e-15
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Coding(NamedTuple):
    """The liabilities, in a form that is the same on every tree."""

    rows: Ints
    """The order in which rows are taken."""
    tips: Ints
    """`[rows, tips]` The order of each row's tips."""
    factors: Floats
    """`[parts, rows, rows]` The Cholesky factors of the correlations, in the order of `rows`."""
    winners: Ints
    """`[rows, tips]` The state of an unordered trait, or -1 if the tip is missing."""
    ranks: Floats
    """`[rows, tips]` It starts with uniform draws, which remain for a tip that an earlier one determines."""
    splits: Floats
    """`[rows, tips]` The normal score of the tree's part, given its sum with the noise. It starts with draws too."""


class _Filter(NamedTuple):
    """`[nodes]` each: a standard Brownian motion from 0, seen at some tips."""

    first_child: Ints
    sibling: Ints
    path: Ints
    mean: Floats
    variance: Floats


@compiled
def transport(model: Model, tree: Branches, state: State, coding: Coding, encode: bool) -> float:
    """Write `coding` from the values and deviations in `state`, or the reverse. Gives the tree's log weight."""
    parts, rows, tips = state.deviations.shape
    known, white, total = _new_filter(tree), np.zeros((2, rows, tips)), 0.0
    for at in range(rows):
        row, expected = coding.rows[at], np.zeros((2, tips))
        sds = np.zeros(2)
        for part in range(parts):
            sds[part] = state.scales[part, row] * coding.factors[part, at, at]
            for earlier in range(at):
                for tip in range(tips):
                    expected[part, tip] += coding.factors[part, at, earlier] * white[part, earlier, tip]
        sd, noise, offset = sds[0], (sds[1] / sds[0]) ** 2, np.full(tips, state.root[row])
        for part in range(parts):
            for tip in range(tips):
                offset[tip] += state.scales[part, row] * expected[part, tip]
        known.variance[:] = np.inf
        for tip in coding.tips[row]:
            mean, variance = _predict(tree, known, tip)
            centre, spread = offset[tip] + sd * mean, sd * math.sqrt(variance + noise)
            total += _place(model, state, coding, row, tip, centre, spread, encode)
            _observe(tree, known, tip, (state.values[row, tip] - offset[tip]) / sd, noise)
        if not total > -np.inf:
            return -np.inf
        for tip in coding.tips[row]:
            both = own = known.mean[tip]
            if model.residual:
                mean, variance = _predict(tree, known, tip)
                mean, variance = _merged(mean, variance, both, noise)
                own = mean + math.sqrt(variance) * coding.splits[row, tip]
                if encode and variance > 0:
                    own = (state.deviations[0, row, tip] - expected[0, tip]) / coding.factors[0, at, at]
                    coding.splits[row, tip] = (own - mean) / math.sqrt(variance)
                _observe(tree, known, tip, own, 0.0)
                white[1, at, tip] = (both - own) / math.sqrt(noise)
            white[0, at, tip] = own
            for part in range(0 if encode else parts):
                added = coding.factors[part, at, at] * white[part, at, tip]
                state.deviations[part, row, tip] = expected[part, tip] + added
    return total


@leaf
def _place(
    model: Model, state: State, coding: Coding, row: int, tip: int, centre: float, spread: float, encode: bool
) -> float:
    """Write one tip's rank from its value, or the reverse. Gives the log probability of its data."""
    value = state.values[row, tip]
    if model.kind[row] == CONTINUOUS and model.allowed[row, tip, 0]:
        return -(((value - centre) / spread) ** 2) / 2 - math.log(spread) if spread > 0 else 0.0
    lower, upper = _interval(model, state, coding.winners[row, tip], row, tip)
    if spread == 0:
        if not encode:
            state.values[row, tip] = centre
        return 0.0 if encode or lower <= centre <= upper else -np.inf
    # Work in the upper tail, where small probabilities are held accurately.
    mirrored = lower + upper < 2 * centre
    step = -spread if mirrored else spread
    near, far = ((upper if mirrored else lower) - centre) / step, ((lower if mirrored else upper) - centre) / step
    log_near = _log_tail(near)
    share = -math.expm1(_log_tail(far) - log_near)
    if encode:
        rank = -math.expm1(_log_tail((value - centre) / step) - log_near) / share
        coding.ranks[row, tip] = min(max(1 - rank if mirrored else rank, _EDGE), 1 - _EDGE)
    else:
        rank = 1 - coding.ranks[row, tip] if mirrored else coding.ranks[row, tip]
        value = centre + step * _from_log_tail(log_near + math.log1p(-rank * share))
        state.values[row, tip] = min(max(value, lower), upper)
    return log_near + math.log(share)


@inlined
def _interval(model: Model, state: State, winner: int, row: int, tip: int) -> tuple[float, float]:
    """What the data allow, given only the earlier rows."""
    lower, upper, first = -np.inf, np.inf, model.first[row]
    if model.kind[row] == ORDERED:
        lower = np.inf
        for k in range(model.num_states[row]):
            if model.allowed[row, tip, k]:
                lower, upper = min(lower, state.cuts[row, k]), state.cuts[row, k + 1]
    elif winner == row - first + 1:
        lower = 0.0
        for earlier in range(first, row):
            lower = max(lower, state.values[earlier, tip])
    elif 0 <= winner <= row - first:
        upper = state.values[first + winner - 1, tip] if winner else 0.0
    return lower, upper


@leaf
def _log_tail(score: float) -> float:
    if score < 35:
        return math.log(math.erfc(score / math.sqrt(2)) / 2)
    inverse = 1 / (score * score)
    series = 1 - inverse * (1 - 3 * inverse * (1 - 5 * inverse))
    return -score * score / 2 - _LOG_ROOT_TWO_PI - math.log(score) + math.log(series)


@leaf
def _from_log_tail(target: float) -> float:
    """The inverse of `_log_tail`, by Halley's method from a rough start."""
    sign = 1.0
    if target > -math.log(2):
        sign, target = -1.0, math.log(-math.expm1(target))
    score = math.sqrt(max(-2 * target - math.log(-4 * math.pi * target) + 0.79 / (1 + (target + 0.69) ** 2), 0.0))
    for _ in range(20):
        log_tail = _log_tail(score)
        hazard = math.exp(-score * score / 2 - _LOG_ROOT_TWO_PI - log_tail)
        step = (log_tail - target) / hazard
        score += step / (1 + step * (hazard - score) / 2)
        if abs(step) < 1e-4:
            break
    return sign * score


@compiled
def _new_filter(tree: Branches) -> _Filter:
    nodes = len(tree.parents)
    first_child, sibling = np.full(nodes, -1), np.full(nodes, -1)
    for node in range(nodes - 1):
        sibling[node], first_child[tree.parents[node]] = first_child[tree.parents[node]], node
    return _Filter(first_child, sibling, np.full(nodes, -1), np.zeros(nodes), np.zeros(nodes))


@leaf
def _predict(tree: Branches, known: _Filter, tip: int) -> tuple[float, float]:
    """The mean and variance at a tip, given what is seen at the others."""
    node = tip
    while tree.parents[node] >= 0:
        known.path[tree.parents[node]], node = node, tree.parents[node]
    mean, variance = 0.0, 0.0
    while node != tip:
        onward = known.path[node]
        mean, variance = _with_children(tree, known, node, onward, mean, variance)
        node, variance = onward, variance + tree.lengths[onward]
    return mean, variance


@leaf
def _observe(tree: Branches, known: _Filter, tip: int, value: float, noise: float) -> None:
    known.mean[tip], known.variance[tip] = value, noise
    node = tree.parents[tip]
    while node >= 0:
        known.mean[node], known.variance[node] = _with_children(tree, known, node, -1, 0.0, np.inf)
        node = tree.parents[node]


@inlined
def _with_children(
    tree: Branches, known: _Filter, node: int, skipped: int, mean: float, variance: float
) -> tuple[float, float]:
    child = known.first_child[node]
    while child >= 0:
        if child != skipped:
            mean, variance = _merged(mean, variance, known.mean[child], known.variance[child] + tree.lengths[child])
        child = known.sibling[child]
    return mean, variance


@inlined
def _merged(mean: float, variance: float, other_mean: float, other_variance: float) -> tuple[float, float]:
    if other_variance == np.inf or variance == 0:
        return mean, variance
    if variance == np.inf:
        return other_mean, other_variance
    share = variance / (variance + other_variance)
    return mean + share * (other_mean - mean), share * other_variance
