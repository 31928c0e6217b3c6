"""Integrals of the product of two `LogFunction`s, by adaptive Gauss quadrature with positive terms only."""

import math
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats, Ints, compiled, leaf
from torchthresh.pruning.direct.functions import TERMS, Accuracy, LogFunction, tabulate
from torchthresh.pruning.lanes import load, splat, store
from torchthresh.pruning.panels import gauss_tables

ORDER = 16
_NODES, _WEIGHTS, _TO_LEGENDRE = gauss_tables(ORDER)
_SHARES = (1 + _NODES) / 2
# Rows that give the last two Legendre coefficients of the values at the nodes.
_LAST = _TO_LEGENDRE[-2:].copy()
_ROOM = 400
"""For stretches beyond those that the two functions' edges make."""
# A stretch is a row: its ends in each function's own variable, its width, those functions' panels, and its logarithmic
# mass or a bound on that.
_A0, _A1, _B0, _B1, _WIDTH, _I, _J, _MASS = range(8)


class Quadrature(NamedTuple):
    """A function as a probability distribution, on the stretches where it has any mass. They are in order."""

    low: Floats
    high: Floats
    points: Floats
    """`[stretches, ORDER]`"""
    masses: Floats
    """Like `points`, and summing to 1."""
    log_total: float


def correlate_at(first: LogFunction, second: LogFunction, shifts: Floats, tolerance: float) -> Floats:
    """For each shift `c`, the logarithm of the integral of `first(y) second(y - c)`."""
    return _integrals(*first, *second, shifts, tolerance / 30)


def correlate(first: LogFunction, second: LogFunction, gain: float, span: float, accuracy: Accuracy) -> LogFunction:
    """The integral of `first(y) second(y - gain x)`, as a function of `x` from `-span` to `span`."""
    edges = starting_edges(first, second, gain, span)
    return tabulate(lambda x: correlate_at(first, second, gain * x, accuracy.tolerance), edges, accuracy)


def starting_edges(first: LogFunction, second: LogFunction, gain: float, span: float) -> Floats:
    """Edges close enough for `tabulate` to notice each narrow feature that the two functions make together."""
    return _starting_edges(first.edges, first.tops, second.edges, second.tops, gain, span)


def quadrature(function: LogFunction, tolerance: float, depth: float = 0.0) -> Quadrature:
    """Each stretch is short enough for its points to interpolate the function, and not only to integrate it.

    Stretches are kept down to `exp(-depth)` times the tolerance.
    """
    one = LogFunction.of_steps(function.edges[[0, -1]], np.zeros(1))
    low, high, points, masses, log_total = _quadrature(*function, *one, tolerance, depth)
    order = np.argsort(low)
    return Quadrature(low[order], high[order], points[order], masses[order], log_total)


def draw(first: LogFunction, second: LogFunction, shifts: Floats, generator: np.random.Generator) -> Floats:
    """For each shift `c`, a `y` from the density that is proportional to `first(y) second(y - c)`."""
    return _draws(*first, *second, shifts, generator)


@compiled
def _degrees(powers: Floats) -> Ints:
    degrees = np.zeros(len(powers), dtype=np.int64)
    for panel in range(len(powers)):
        for k in range(TERMS):
            if powers[panel, k] != 0:
                degrees[panel] = k
    return degrees


@leaf
def _overlaps(a: Floats, a_tops: Floats, b: Floats, b_tops: Floats, shift: float, pool: Floats) -> int:
    """Fill `pool` with the stretches on which both functions are one polynomial, and give their number."""
    count = i = j = 0
    while i < len(a_tops) and j < len(b_tops):
        a_low, a_high = a[i] - shift, a[i + 1] - shift
        low, high = max(a_low, b[j]), min(a_high, b[j + 1])
        if high > low and a_tops[i] + b_tops[j] > -np.inf:
            a_width, b_width = a[i + 1] - a[i], b[j + 1] - b[j]
            # A panel's own ends are exact, however narrow it is beside the shift.
            pool[count, _A0] = -1.0 if low == a_low else 2 * (low - a_low) / a_width - 1
            pool[count, _A1] = 1.0 if high == a_high else 2 * (high - a_low) / a_width - 1
            pool[count, _B0] = 2 * (low - b[j]) / b_width - 1
            pool[count, _B1] = 2 * (high - b[j]) / b_width - 1
            width = a_width if low == a_low and high == a_high else high - low
            pool[count, _WIDTH], pool[count, _I], pool[count, _J] = width, i, j
            pool[count, _MASS] = a_tops[i] + b_tops[j] + math.log(width)
            count += 1
        if a_high <= b[j + 1]:
            i += 1
        else:
            j += 1
    return count


@leaf
def _at_nodes(
    a_powers: Floats, a_degrees: Ints, b_powers: Floats, b_degrees: Ints, stretch: Floats, logs: Floats
) -> None:
    """Write the sum of a stretch's two polynomials at its nodes to `logs`."""
    for q in range(ORDER):
        logs[q] = 0.0
    i, j = int(stretch[_I]), int(stretch[_J])
    _add_polynomial(a_powers[i], a_degrees[i], stretch[_A0], stretch[_A1], logs)
    _add_polynomial(b_powers[j], b_degrees[j], stretch[_B0], stretch[_B1], logs)


@leaf
def _add_polynomial(powers: Floats, degree: int, low: float, high: float, logs: Floats) -> None:
    """Eight nodes at a time, so that one multiplication need not wait for the last."""
    for q in range(0, ORDER, 8):
        u = splat(low) + splat(high - low) * load(_SHARES, q)
        v = splat(low) + splat(high - low) * load(_SHARES, q + 4)
        first = second = splat(powers[degree])
        for k in range(degree - 1, -1, -1):
            first, second = first * u + splat(powers[k]), second * v + splat(powers[k])
        store(logs, q, load(logs, q) + first)
        store(logs, q + 4, load(logs, q + 4) + second)


@leaf
def _peak(logs: Floats, first: int, last: int) -> tuple[float, float]:
    """The greatest of some values at the nodes, and how much higher the polynomial may go between or beside them."""
    at = first
    for q in range(first + 1, last):
        if logs[q] > logs[at]:
            at = q
    return logs[at], max(abs(logs[at] - logs[max(at - 1, 0)]), abs(logs[at] - logs[min(at + 1, ORDER - 1)])) / 2


@leaf
def _integrate(
    a_powers: Floats,
    a_degrees: Ints,
    b_powers: Floats,
    b_degrees: Ints,
    pool: Floats,
    count: int,
    done: Floats,
    logs: Floats,
    tolerance: float,
    depth: float,
    interpolating: bool,
) -> tuple[float, int]:
    """Take the stretch that may hold the most, and accept or halve it, until what is left is negligible.

    Gives the logarithm of the total, and the number of stretches put in `done`.
    """
    total, num_done, cutoff = -np.inf, 0, math.log(tolerance) - 2 - depth
    while count:
        best = 0
        for at in range(1, count):
            if pool[at, _MASS] > pool[best, _MASS]:
                best = at
        if pool[best, _MASS] < total + cutoff:
            break
        if count == len(pool) or num_done == len(done):
            return np.nan, 0
        i, j, width = int(pool[best, _I]), int(pool[best, _J]), pool[best, _WIDTH]
        _at_nodes(a_powers, a_degrees, b_powers, b_degrees, pool[best], logs)
        top, rise = _peak(logs, 0, ORDER)
        if math.isnan(top + rise):
            return np.nan, 0
        log_width = math.log(width)
        negligible, accepted, log_mass = top + rise + log_width < total + cutoff, False, -np.inf
        rounding = 4e-15 * (abs(top) + abs(a_powers[i, 0]) + abs(b_powers[j, 0]))
        if not negligible and rise < 2 + rounding:
            mean = last = next_to_last = 0.0
            for q in range(ORDER):
                value = math.exp(logs[q] - top)
                mean += value * _WEIGHTS[q] / 2
                last += value * _LAST[1, q]
                next_to_last += value * _LAST[0, q]
            log_mass = top + log_width + math.log(mean)
            roughness = max((abs(last) + abs(next_to_last)) / mean - 30 * rounding, 0.0)
            # A Gauss rule is exact for twice the degree that it interpolates.
            error = roughness if interpolating else roughness**2 / 10
            accepted = error <= tolerance or math.log(error / tolerance) + log_mass < total - depth
        if accepted:
            for column in range(_MASS):
                done[num_done, column] = pool[best, column]
            done[num_done, _MASS] = log_mass
            num_done += 1
            total = max(total, log_mass) + math.log1p(math.exp(-abs(total - log_mass)))
        if accepted or negligible:
            count -= 1
            for column in range(_MASS + 1):
                pool[best, column] = pool[count, column]
            continue
        for column in range(_MASS):
            pool[count, column] = pool[best, column]
        pool[best, _A1] = pool[count, _A0] = (pool[best, _A0] + pool[best, _A1]) / 2
        pool[best, _B1] = pool[count, _B0] = (pool[best, _B0] + pool[best, _B1]) / 2
        pool[best, _WIDTH] = pool[count, _WIDTH] = width / 2
        for half, first in (best, 0), (count, ORDER // 2):
            top, rise = _peak(logs, first, first + ORDER // 2)
            pool[half, _MASS] = top + 2 * rise + log_width
        count += 1
    return total, num_done


@compiled
def _workspace(a_tops: Floats, b_tops: Floats) -> tuple[Floats, Floats, Floats]:
    rows = 2 * (len(a_tops) + len(b_tops)) + _ROOM
    return np.empty((rows, _MASS + 1)), np.empty((2 * rows, _MASS + 1)), np.empty(ORDER)


@compiled
def _integrals(
    a: Floats,
    a_powers: Floats,
    a_tops: Floats,
    b: Floats,
    b_powers: Floats,
    b_tops: Floats,
    shifts: Floats,
    tolerance: float,
) -> Floats:
    pool, done, logs = _workspace(a_tops, b_tops)
    a_degrees, b_degrees, result = _degrees(a_powers), _degrees(b_powers), np.empty(len(shifts))
    for at, shift in enumerate(shifts):
        count = _overlaps(a, a_tops, b, b_tops, shift, pool)
        result[at] = _integrate(
            a_powers, a_degrees, b_powers, b_degrees, pool, count, done, logs, tolerance, 0.0, False
        )[0]
    return result


@compiled
def _quadrature(
    a: Floats,
    a_powers: Floats,
    a_tops: Floats,
    b: Floats,
    b_powers: Floats,
    b_tops: Floats,
    tolerance: float,
    depth: float,
) -> tuple[Floats, Floats, Floats, Floats, float]:
    pool, done, logs = _workspace(a_tops, b_tops)
    a_degrees, b_degrees = _degrees(a_powers), _degrees(b_powers)
    count = _overlaps(a, a_tops, b, b_tops, 0.0, pool)
    total, count = _integrate(a_powers, a_degrees, b_powers, b_degrees, pool, count, done, logs, tolerance, depth, True)
    low, high, points, masses = np.empty(count), np.empty(count), np.empty((count, ORDER)), np.empty((count, ORDER))
    for at in range(count):
        i = int(done[at, _I])
        low[at] = (a[i] * (1 - done[at, _A0]) + a[i + 1] * (1 + done[at, _A0])) / 2
        high[at] = (a[i] * (1 - done[at, _A1]) + a[i + 1] * (1 + done[at, _A1])) / 2
        _at_nodes(a_powers, a_degrees, b_powers, b_degrees, done[at], logs)
        for q in range(ORDER):
            points[at, q] = low[at] + (high[at] - low[at]) * _SHARES[q]
            masses[at, q] = math.exp(logs[q] - total) * _WEIGHTS[q] / 2 * done[at, _WIDTH]
    return low, high, points, masses, total


@compiled
def _draws(
    a: Floats,
    a_powers: Floats,
    a_tops: Floats,
    b: Floats,
    b_powers: Floats,
    b_tops: Floats,
    shifts: Floats,
    generator: np.random.Generator,
) -> Floats:
    """Choose a stretch by its mass, and a point within it by rejection."""
    pool, done, logs = _workspace(a_tops, b_tops)
    a_degrees, b_degrees, result = _degrees(a_powers), _degrees(b_powers), np.full(len(shifts), np.nan)
    for at, shift in enumerate(shifts):
        count = _overlaps(a, a_tops, b, b_tops, shift, pool)
        total, count = _integrate(a_powers, a_degrees, b_powers, b_degrees, pool, count, done, logs, 1e-7, 0.0, False)
        if count == 0:
            continue
        chosen, left = 0, generator.random() - math.exp(done[0, _MASS] - total)
        while left > 0 and chosen < count - 1:
            chosen += 1
            left -= math.exp(done[chosen, _MASS] - total)
        row = done[chosen]
        i, j = int(row[_I]), int(row[_J])
        _at_nodes(a_powers, a_degrees, b_powers, b_degrees, row, logs)
        top, rise = _peak(logs, 0, ORDER)
        while math.isnan(result[at]):
            share, first, second = generator.random(), 0.0, 0.0
            u, v = row[_A0] + share * (row[_A1] - row[_A0]), row[_B0] + share * (row[_B1] - row[_B0])
            for k in range(TERMS - 1, -1, -1):
                first, second = first * u + a_powers[i, k], second * v + b_powers[j, k]
            if generator.standard_exponential() > top + min(rise, 2.0) + 0.1 - first - second:
                result[at] = (a[i] * (1 - u) + a[i + 1] * (1 + u)) / 2
    return result


@compiled
def _starting_edges(a: Floats, a_tops: Floats, b: Floats, b_tops: Floats, gain: float, span: float) -> Floats:
    """Halve each panel in which two much narrower ones, one of each function, come to overlap."""
    edges, low, pending = [-span], -span, [span, 0.0]
    while pending:
        high = pending[-1]
        narrow, hidden = (high - low) * gain / 10, False
        for i in range(len(a_tops)):
            if a[i + 1] - a[i] < narrow and a_tops[i] > -np.inf:
                for j in range(len(b_tops)):
                    if b[j + 1] - b[j] < narrow and b_tops[j] > -np.inf:
                        hidden |= a[i] - b[j + 1] < gain * high and a[i + 1] - b[j] > gain * low
            if hidden:
                break
        if hidden and high - low > 1e-13 * max(abs(low), abs(high)):
            pending.append((low + high) / 2)
        else:
            low = pending.pop()
            edges.append(low)
    return np.array(edges)
