"""Positive functions, held as piecewise polynomials for their logarithms."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from torchthresh.compiled import Floats, compiled, leaf
from torchthresh.pruning.panels import chebyshev_tables

TERMS = 16
_MOST_PANELS = 4000
# With a panel's ends among the points, no step can hide between two panels.
_POINTS = chebyshev.chebpts2(TERMS)
_TO_CHEBYSHEV, _TO_POWERS = chebyshev_tables(_POINTS)


class OutOfReach(ArithmeticError):
    """float64 cannot follow a function."""


class LogFunction(NamedTuple):
    """It is minus infinity beyond its edges. A point on an edge belongs to the panel below."""

    edges: Floats
    """`[panels + 1]`"""
    powers: Floats
    """`[panels, TERMS]` Coefficients, in a variable that runs from -1 to 1 across the panel."""
    tops: Floats
    """`[panels]` A bound on each panel's values; minus infinity where the function is 0."""

    @classmethod
    def of_steps(cls, edges: Floats, values: Floats) -> "LogFunction":
        powers = np.zeros((len(values), TERMS))
        powers[:, 0] = values
        return cls(edges, powers, values)

    @classmethod
    def of_normal(cls, variance: float, span: float) -> "LogFunction":
        """The density, out to `span` either way."""
        return cls(*_normal(math.sqrt(variance), span))

    def at(self, x: Floats, derivative: int = 0) -> Floats:
        """The logarithm, or a derivative of the logarithm."""
        return _evaluate(self.edges, self.powers, x, derivative)

    def times(self, other: "LogFunction") -> "LogFunction":
        return LogFunction(*_add(self.edges, self.powers, other.edges, other.powers))

    def scaled(self, log_factor: float) -> "LogFunction":
        powers = self.powers.copy()
        powers[:, 0] += log_factor
        return LogFunction(self.edges, powers, self.tops + log_factor)

    def moved(self, gain: float, shift: float = 0.0) -> "LogFunction":
        """What was at `x` is now at `gain * x + shift`. A negative gain reflects it."""
        if gain > 0:
            return self._replace(edges=self.edges * gain + shift)
        signs = (-1.0) ** np.arange(TERMS)
        return LogFunction(self.edges[::-1] * gain + shift, self.powers[::-1] * signs, self.tops[::-1].copy())

    def continued(self, span: float) -> "LogFunction":
        """Level beyond its ends, out to `span`. A window's edge then leaves no mark on a convolution."""
        low, high = self.at(self.edges[:: len(self.edges) - 1].copy())
        powers = np.zeros((len(self.tops) + 2, TERMS))
        powers[0, 0], powers[1:-1], powers[-1, 0] = low, self.powers, high
        return LogFunction(
            np.concatenate([[-span], self.edges, [span]]), powers, np.concatenate([[low], self.tops, [high]])
        )


class Accuracy(NamedTuple):
    """How closely a logarithm is to be followed: to `tolerance` within `hull` of 0, and less so up to `reach` beyond.

    With a `weight`, an error instead counts by the share of probability, the function times that, where it is made.
    """

    tolerance: float
    hull: float = math.inf
    reach: float = 1.0
    weight: LogFunction | None = None

    def slack(self, x: Floats) -> Floats:
        """Minus the logarithm of the most probability that is taken to lie as far out as `x`."""
        return 36 * (np.maximum(np.abs(x) - self.hull, 0.0) / self.reach) ** 2


def tabulate(function: Callable[[Floats], Floats], edges: Floats, accuracy: Accuracy) -> LogFunction:
    """Halve the panels between `edges` until the logarithms that `function` gives are followed."""
    low, high, kept, count = edges[:-1], edges[1:], [], 0
    while len(low):
        values = function(_points(low, high)).reshape(-1, TERMS)
        if accuracy.weight is None:
            log_shares = -accuracy.slack(np.maximum(low, np.minimum(high, 0.0)))
        else:
            log_shares = _greatest(accuracy.weight.edges, accuracy.weight.tops, low, high) + np.log(high - low)
        done, low, high = _judge(low, high, values, log_shares, accuracy.weight is not None, accuracy.tolerance)
        kept.append(done)
        count += len(done)
        if count + len(low) > _MOST_PANELS or np.isnan(values).any():
            raise OutOfReach
    rows = np.concatenate(kept)
    rows = rows[np.argsort(rows[:, 0])]
    return LogFunction(np.append(rows[:, 0], edges[-1]), rows[:, 2:].copy(), rows[:, 1].copy())


@compiled
def _points(low: Floats, high: Floats) -> Floats:
    points = np.empty(len(low) * TERMS)
    for panel in range(len(low)):
        for k in range(TERMS):
            points[panel * TERMS + k] = (low[panel] * (1 - _POINTS[k]) + high[panel] * (1 + _POINTS[k])) / 2
    return points


@compiled
def _fit(values: Floats, powers: Floats) -> tuple[float, float]:
    """Write the polynomial through finite `values` to `powers`. Give a bound on it, and about its error."""
    peak = int(values.argmax())
    powers[:] = 0.0
    error = 0.0
    for k in range(TERMS):
        coefficient = 0.0
        for j in range(TERMS):
            coefficient += _TO_CHEBYSHEV[k, j] * (values[j] - values[peak])
        for j in range(k + 1):
            powers[j] += coefficient * _TO_POWERS[k, j]
        if k >= TERMS - 2:
            error += abs(coefficient)
    powers[0] += values[peak]
    fall = values[peak] - min(values[max(peak - 1, 0)], values[min(peak + 1, TERMS - 1)])
    return values[peak] + fall / 2, error


@compiled
def _judge(
    low: Floats, high: Floats, values: Floats, log_shares: Floats, weighted: bool, tolerance: float
) -> tuple[Floats, Floats, Floats]:
    """The panels that will do, as rows of their lower edge, top and powers; and the halves of the others."""
    done, halves = np.zeros((len(low), TERMS + 2)), np.empty((2, 2 * len(low)))
    num_done = num_halves = 0
    for panel in range(len(low)):
        row, width, furthest = done[num_done], high[panel] - low[panel], max(abs(low[panel]), abs(high[panel]))
        most, least = values[panel].max(), values[panel].min()
        top, error = _fit(values[panel], row[2:]) if least > -np.inf else (most + 5.0, np.inf)
        log_share = log_shares[panel] + top if weighted else log_shares[panel]
        allowed = min(0.3, tolerance * math.exp(-min(log_share, 0.0)))
        rounding = 1e-14 * (max(abs(most), abs(least)) + (most - least) * furthest / width)
        # A panel that falls very far would lose its highest values in the rounding of its lowest.
        followed = error <= allowed + rounding and 2e-15 * (most - least) <= allowed + 1e-13 * abs(most)
        negligible = most == -np.inf or (weighted and log_share < math.log(tolerance) - 10)
        indivisible = width <= 1e-14 * furthest
        if negligible or (indivisible and least == -np.inf):
            row[:] = 0.0
            row[0], row[1], row[2] = low[panel], -np.inf, -np.inf
            num_done += 1
        elif (followed and least > -np.inf) or indivisible:
            row[0], row[1] = low[panel], top
            num_done += 1
        else:
            middle = (low[panel] + high[panel]) / 2
            halves[0, num_halves], halves[1, num_halves] = low[panel], middle
            halves[0, num_halves + 1], halves[1, num_halves + 1] = middle, high[panel]
            num_halves += 2
    return done[:num_done], halves[0, :num_halves], halves[1, :num_halves]


@compiled
def _greatest(edges: Floats, tops: Floats, low: Floats, high: Floats) -> Floats:
    result = np.full(len(low), -np.inf)
    for at in range(len(low)):
        for panel in range(max(_panel_of(edges, low[at]), 0), len(tops)):
            if edges[panel] >= high[at]:
                break
            if edges[panel + 1] > low[at]:
                result[at] = max(result[at], tops[panel])
    return result


@leaf
def _panel_of(edges: Floats, x: float) -> int:
    """The nearest panel, for a point beyond the edges."""
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] < x else (low, middle)
    return low


@leaf
def _polynomial(edges: Floats, powers: Floats, panel: int, x: float, derivative: int) -> float:
    half = (edges[panel + 1] - edges[panel]) / 2
    u, result = (x - edges[panel]) / half - 1 if half > 0 else 0.0, 0.0
    for k in range(TERMS - 1, derivative - 1, -1):
        factor = 1 if derivative == 0 else k if derivative == 1 else k * (k - 1)
        result = result * u + factor * powers[panel, k]
    return result / half**derivative


@compiled
def _evaluate(edges: Floats, powers: Floats, x: Floats, derivative: int) -> Floats:
    result = np.full(len(x), 0.0 if derivative else -np.inf)
    for at in range(len(x)):
        if edges[0] <= x[at] <= edges[-1]:
            result[at] = _polynomial(edges, powers, _panel_of(edges, x[at]), x[at], derivative)
    return result


@compiled
def _add(first: Floats, first_powers: Floats, second: Floats, second_powers: Floats) -> tuple[Floats, Floats, Floats]:
    """Over the range that both cover, with the edges of both. Neighbouring empty panels become one."""
    most = len(first) + len(second)
    edges, powers, tops, values = np.empty(most), np.zeros((most, TERMS)), np.full(most, -np.inf), np.empty(TERMS)
    edges[0], count, i, j = max(first[0], second[0]), 0, 0, 0
    while i < len(first) - 1 and j < len(second) - 1:
        low, high = edges[count], min(first[i + 1], second[j + 1])
        if high > low:
            if first_powers[i, 0] + second_powers[j, 0] > -np.inf:
                for k in range(TERMS):
                    x = (low * (1 - _POINTS[k]) + high * (1 + _POINTS[k])) / 2
                    values[k] = _polynomial(first, first_powers, i, x, 0) + _polynomial(second, second_powers, j, x, 0)
                tops[count] = _fit(values, powers[count])[0]
                count += 1
            elif count == 0 or tops[count - 1] > -np.inf:
                powers[count, 0] = -np.inf
                count += 1
            edges[count] = high
        if first[i + 1] <= second[j + 1]:
            i += 1
        else:
            j += 1
    if count == 0:
        edges[1], powers[0, 0], count = edges[0], -np.inf, 1
    return edges[: count + 1], powers[:count], tops[:count]


@compiled
def _normal(sd: float, span: float) -> tuple[Floats, Floats, Floats]:
    marks = [0.0, 6.5, 13.0]
    while marks[-1] * sd < span:
        marks.append(4 * marks[-1])
    count, peak = len(marks) - 1, -math.log(sd * math.sqrt(2 * math.pi))
    edges, powers, tops = np.zeros(2 * count + 1), np.zeros((2 * count, TERMS)), np.empty(2 * count)
    for k in range(count):
        middle, half = (marks[k + 1] + marks[k]) / 2, (marks[k + 1] - marks[k]) / 2
        edges[count + k + 1], edges[count - k - 1] = marks[k + 1] * sd, -marks[k + 1] * sd
        for panel, side in (count + k, 1.0), (count - k - 1, -1.0):
            powers[panel, 0] = peak - middle**2 / 2
            powers[panel, 1] = -side * middle * half
            powers[panel, 2] = -(half**2) / 2
            tops[panel] = peak - marks[k] ** 2 / 2
    return edges, powers, tops
