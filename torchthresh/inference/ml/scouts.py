"""Climbs from many starts, to find the highest of a Markov likelihood's peaks.

Models with many rates have many peaks, and most starts end on a low one. So these climbs use a compiled
likelihood, which is about a hundred times quicker than `PhyloMarkov`'s. It rounds each branch length to a sum of a few
powers of two, so that all branches share one table of transition matrices. The peaks are only starts for the exact
search.
"""

import math
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats, Ints, compiled
from torchthresh.tree import Tree

_POWERS, _DIGITS = 44, 16
_FEWEST, _MOST, _AGREEING = 60, 240, 4
# Fewer starts are made for each so many rates, whose climbs are long.
_MANY_RATES = 40
# Climbs that end within this of each other have found the same height.
_SAME = 0.02


class Peaks(NamedTuple):
    points: list[Floats]
    """The highest few, best first."""
    agreeing: int
    """How many starts led as high as the best."""
    tried: int


class QuickChain:
    """A chain's log-likelihood, as a function of the logarithms of its rates times the tree's height.

    Args:
        factors: `[num_tips, size]` The probability of each tip's data in each of the chain's states.
        cells: `[size, size]` The coordinate that gives each rate, or -1.
        root: As for `PhyloMarkov`.
    """

    def __init__(self, tree: Tree, factors: Floats, cells: Ints, root: str | Floats) -> None:
        self._parents, self._factors = tree.parents.astype(np.int64), np.ascontiguousarray(factors, dtype=np.float64)
        self._used, self._cells, self._root = cells >= 0, cells, root
        fractions, exponents = np.frexp(tree.branch_lengths[:-1] / tree.height * 2.0 ** (_POWERS - 1))
        units = np.ceil(np.ldexp(np.round(np.ldexp(fractions, _DIGITS)), exponents - _DIGITS)).astype(np.int64)
        branches, powers = np.nonzero(units[:, None] >> np.arange(_POWERS) & 1)
        self._powers = np.ascontiguousarray(powers)
        self._first_step = np.searchsorted(branches, np.arange(tree.num_nodes))

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        rates = np.where(self._used, np.exp(point)[self._cells], 0.0)
        generator = rates - np.diag(rates.sum(1))
        table = _doublings(generator * 2.0 ** (1 - _POWERS), _POWERS)
        log_scale, messages, steps = _inside(self._parents, self._first_step, self._powers, table, self._factors)
        if not math.isfinite(log_scale):
            return -math.inf, np.zeros_like(point)
        total, by_message, by_generator = self._at_root(generator, messages[-1])
        if not total > 0:
            return -math.inf, np.zeros_like(point)
        by_unit = _outside(self._parents, self._first_step, self._powers, table, messages, steps, by_message)
        by_generator = by_generator + by_unit * 2.0 ** (1 - _POWERS)
        by_rate = (by_generator - by_generator.diagonal()[:, None]) * rates
        gradient = np.zeros_like(point)
        np.add.at(gradient, self._cells[self._used], by_rate[self._used])
        return log_scale + math.log(total), gradient

    def _at_root(self, generator: Floats, message: Floats) -> tuple[float, Floats, Floats | float]:
        """The likelihood, and its logarithm's gradients in the message and, through the weights, in the generator."""
        if not isinstance(self._root, str):
            total = float(self._root @ message)
            return total, self._root / max(total, 1e-300), 0.0
        if self._root == "flat":
            return message.mean(), np.full_like(message, 1 / message.sum()), 0.0
        if self._root == "fitzjohn":
            return message @ message / message.sum(), 2 * message / (message @ message) - 1 / message.sum(), 0.0
        inverse = np.linalg.pinv(generator + np.abs(generator).max())
        weights = (inverse.sum(0) * np.abs(generator).max()).clip(min=1e-300)
        total = float(weights @ message)
        return total, weights / total, -np.outer(weights, inverse @ message) / total


def find_peaks(chain: QuickChain, centres: list[Floats], bounds: tuple[float, float]) -> Peaks:
    """Climb from each centre, and from random points around them until several agree on the best."""
    generator = np.random.default_rng(0)
    found = [_climb(chain, centre, bounds) for centre in centres]
    while True:
        best = max(value for value, _ in found)
        agreeing = sum(value >= best - _SAME for value, _ in found)
        wanted = (_FEWEST if agreeing >= _AGREEING else _MOST) // (1 + len(centres[0]) // _MANY_RATES)
        if len(found) >= max(wanted, 2 * _AGREEING):
            break
        centre = centres[generator.integers(len(centres))].clip(-2, 5)
        found.append(_climb(chain, generator.normal(centre, generator.choice([1.0, 2.0, 3.0])), bounds))
    found.sort(key=lambda each: -each[0])
    return Peaks([point for _, point in found[:2]], agreeing, len(found))


def _climb(chain: QuickChain, start: Floats, bounds: tuple[float, float]) -> tuple[float, Floats]:
    from scipy.optimize import minimize

    start = start.clip(*bounds)
    first, gradient = chain.value_and_gradient(start)
    if first == -math.inf:
        return first, start
    # L-BFGS-B's first step is the gradient itself, and its line search cannot back away from an infinity.
    scale = max(1.0, float(np.abs(gradient).max()))

    def cost(point: Floats) -> tuple[float, Floats]:
        value, slope = chain.value_and_gradient(point)
        if not math.isfinite(value + slope.sum()):
            return 1.0, np.zeros_like(point)
        return (first - value) / scale, -slope / scale

    options = {"ftol": 1e-7 / scale, "gtol": 1e-4 / scale, "maxiter": 300, "maxcor": 20}
    found = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=[bounds] * len(start), options=options)
    return first - found.fun * scale, found.x


@compiled
def _doublings(unit: Floats, count: int) -> Floats:
    """`exp(2^k unit)` for each k, by squaring. `unit` is small enough for `exp(unit)` to be `1 + unit`."""
    size = len(unit)
    table = np.zeros((count, size, size))
    for k in range(count):
        for i in range(size):
            leaving = 0.0
            for j in range(size):
                if j != i:
                    if k == 0:
                        table[k, i, j] = unit[i, j]
                    else:
                        for via in range(size):
                            table[k, i, j] += table[k - 1, i, via] * table[k - 1, via, j]
                    leaving += table[k, i, j]
            table[k, i, i] = max(1 - leaving, 1e-16)
    return table


@compiled
def _inside(
    parents: Ints, first_step: Ints, powers: Ints, table: Floats, factors: Floats
) -> tuple[float, Floats, Floats]:
    """The log of all rescalings; each node's message; and the message after each step up a branch."""
    size, log_scale = table.shape[1], 0.0
    messages, steps = np.ones((len(parents), size)), np.zeros((len(powers), size))
    for tip in range(len(factors)):
        for i in range(size):
            messages[tip, i] = factors[tip, i]
    for node in range(len(parents) - 1):
        first, last = first_step[node], first_step[node + 1]
        for step in range(first, last):
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += table[powers[step], i, j] * (messages[node, j] if step == first else steps[step - 1, j])
                steps[step, i] = total
        largest = 0.0
        for i in range(size):
            messages[parents[node], i] *= messages[node, i] if last == first else steps[last - 1, i]
            largest = max(largest, messages[parents[node], i])
        for i in range(size):
            messages[parents[node], i] /= largest
        log_scale += np.log(largest)
    return log_scale, messages, steps


@compiled
def _outside(
    parents: Ints, first_step: Ints, powers: Ints, table: Floats, messages: Floats, steps: Floats, at_root: Floats
) -> Floats:
    """The log-likelihood's gradient in the table's first matrix, from that in the root's message."""
    size = table.shape[1]
    by_table, posterior = np.zeros(table.shape), np.zeros(messages.shape)
    above, below = np.zeros(size), np.zeros(size)
    for i in range(size):
        posterior[-1, i] = at_root[i] * messages[-1, i]
    for node in range(len(parents) - 2, -1, -1):
        first, last = first_step[node], first_step[node + 1]
        for i in range(size):
            top = messages[node, i] if last == first else steps[last - 1, i]
            above[i] = posterior[parents[node], i] / top if top > 0 else 0.0
        for step in range(last - 1, first - 1, -1):
            for j in range(size):
                entering, total = messages[node, j] if step == first else steps[step - 1, j], 0.0
                for i in range(size):
                    by_table[powers[step], i, j] += above[i] * entering
                    total += above[i] * table[powers[step], i, j]
                below[j] = total
            for i in range(size):
                above[i] = below[i]
        for i in range(size):
            posterior[node, i] = above[i] * messages[node, i]
    for k in range(len(table) - 1, 0, -1):
        for i in range(size):
            # Rows sum to 1, so a constant in a row's gradient means nothing. Left in, it would double each time.
            constant = by_table[k, i, i]
            for j in range(size):
                for via in range(size):
                    by_table[k - 1, i, via] += (by_table[k, i, j] - constant) * table[k - 1, via, j]
                    by_table[k - 1, via, j] += (by_table[k, i, j] - constant) * table[k - 1, i, via]
    return by_table[0]
