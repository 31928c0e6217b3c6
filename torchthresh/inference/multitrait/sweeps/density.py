"""The posterior density of one liability's regression on the others, and slice sampling along lines through it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from torchthresh.compiled import Floats, inlined, leaf
from torchthresh.inference.multitrait.state import ORDERED, PRIOR_SD, UNORDERED, Model, State
from torchthresh.inference.multitrait.sweeps.numerics import dot

LEAST_SHARE = 1e-12
"""The prior is cut off where the other traits leave less of a trait's variance than this, as rounding takes over."""
_MOST_STEPS = 32


class Regression(NamedTuple):
    """All that the density of a regression depends on. Sums are over contrasts."""

    explained: float
    """The sum of the squared slopes on the tree's parts."""
    noise_explained: float
    sd: float
    noise_sd: float
    errors: float
    """The sum of the squared errors."""
    errors_values: float
    values: float


class Line(NamedTuple):
    """How a `Regression` changes with a step: linear and quadratic terms, and the rate at which the `sd`s grow."""

    explained: tuple[float, float]
    noise_explained: tuple[float, float]
    errors: tuple[float, float]
    errors_values: float
    growth: float


class Terms(NamedTuple):
    """The rest of that density."""

    kind: int
    num_rows: int
    residual: bool
    concentration: float
    num_contrasts: int
    num_located: int
    """The root and the states' widths, whose priors are in units of `s`."""
    located: float
    """The sum of their squares."""


@inlined
def terms_of(model: Model, state: State, row: int, num_contrasts: int) -> Terms:
    kind, count, located = model.kind[row], 0, 0.0
    if kind == ORDERED:
        count, located = model.num_states[row] - 1, state.root[row] ** 2
        for cut in range(1, count):
            located += (state.cuts[row, cut + 1] - state.cuts[row, cut]) ** 2
    return Terms(kind, len(model.kind), model.residual, model.concentration, num_contrasts, count, located)


@inlined
def regression_of(slopes: Floats, others: int, sds: Floats) -> Regression:
    own, noise = slopes[:others], slopes[others:]
    return Regression(dot(own, own), dot(noise, noise), sds[0], sds[1], 0.0, 0.0, 0.0)


@inlined
def total_variance(now: Regression) -> float:
    """The square of `s`."""
    return now.explained + now.noise_explained + now.sd**2 + now.noise_sd**2


@inlined
def with_sums(now: Regression, errors: float, errors_values: float, values: float) -> Regression:
    return Regression(now.explained, now.noise_explained, now.sd, now.noise_sd, errors, errors_values, values)


@inlined
def slope_line(slope: float, of_noise: bool, errors: tuple[float, float], errors_values: float) -> Line:
    if of_noise:
        return Line((0.0, 0.0), (2 * slope, 1.0), errors, errors_values, 0.0)
    return Line((2 * slope, 1.0), (0.0, 0.0), errors, errors_values, 0.0)


@inlined
def moved_along(now: Regression, line: Line, step: float) -> Regression:
    growth = math.exp(line.growth * step) if line.growth else 1.0
    return Regression(
        now.explained + step * (line.explained[0] + step * line.explained[1]),
        now.noise_explained + step * (line.noise_explained[0] + step * line.noise_explained[1]),
        now.sd * growth,
        now.noise_sd * growth,
        now.errors + step * (line.errors[0] + step * line.errors[1]),
        now.errors_values + step * line.errors_values,
        now.values,
    )


@leaf
def log_density(now: Regression, terms: Terms) -> float:
    """Of the slopes and the logarithms of the `sd`s, but for the contrasts' weights."""
    own, noise = now.sd**2, now.noise_sd**2
    variance, noise_variance = own + now.explained, noise + now.noise_explained
    total = variance + noise_variance
    if own < LEAST_SHARE * variance or noise < LEAST_SHARE * noise_variance:
        return -np.inf
    log_own, log_total = math.log(own), math.log(total)
    if terms.residual:
        height = terms.concentration * (log_own + math.log(noise)) - 2 * log_total
        height -= (terms.concentration + (terms.num_rows - 3) / 2) * math.log(variance * noise_variance)
    else:
        height = terms.concentration * log_own - (terms.concentration + (terms.num_rows - 1) / 2) * log_total
    height -= (terms.num_located * log_total + terms.located / (PRIOR_SD**2 * total)) / 2
    if terms.kind == UNORDERED:
        excess = math.sqrt(total) - 1
        errors = now.errors + excess * (2 * now.errors_values + excess * now.values)
        return height - (terms.num_contrasts * (log_own - log_total) + errors / own) / 2
    return height - (terms.num_contrasts * log_own + now.errors / own) / 2


@leaf
def slice_step(
    now: Regression, line: Line, terms: Terms, width: float, least: float, most: float, rng: Generator
) -> float:
    """A step along a line by slice sampling, with stepping out and shrinkage."""
    level = log_density(now, terms) - rng.standard_exponential()
    if not math.isfinite(level):
        return 0.0
    left = -width * rng.random()
    right, leftward = left + width, int(_MOST_STEPS * rng.random())
    for _ in range(leftward):
        if left <= least or not log_density(moved_along(now, line, left), terms) > level:
            break
        left -= width
    for _ in range(_MOST_STEPS - 1 - leftward):
        if right >= most or not log_density(moved_along(now, line, right), terms) > level:
            break
        right += width
    left, right = max(left, least), min(right, most)
    for _ in range(100):
        step = left + (right - left) * rng.random()
        if log_density(moved_along(now, line, step), terms) > level:
            return step
        left, right = (step, right) if step < 0 else (left, step)
    return 0.0
