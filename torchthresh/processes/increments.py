"""The density of a Lévy process's change along a branch, in logarithms, so that it holds far into the tails."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats, compiled

LogDensity = Callable[[Floats], Floats]


class OneWay(NamedTuple):
    """The sum of the jumps in one direction."""

    sign: float
    log_density: LogDensity
    """For sizes above 0."""
    log_below: Callable[[float], float]
    """The probability that it is at most a very small size."""
    mean: float
    sd: float


class Increment(NamedTuple):
    """The sum of independent parts."""

    smooth: LogDensity | None
    """That of the Brownian part with any normal jumps. None if it is just the Brownian part's."""
    others: tuple[OneWay, ...] = ()


def normal_jumps(count: float, jump_variance: float, variance: float) -> Increment:
    """A Poisson number of them, of mean `count`, with a Brownian part."""
    if count == 0 or jump_variance == 0:
        return Increment(None)
    return Increment(lambda x: _poisson_mixture(x, count, jump_variance, variance))


def exponential_jumps(sign: float, count: float, size: float) -> OneWay:
    """A Poisson number of them, of mean `count`."""
    from scipy.special import i1e

    def log_density(x: Floats) -> Floats:
        root = np.sqrt(x / size)
        bessel = i1e(2 * math.sqrt(count) * root)
        return np.log(bessel * math.sqrt(count) / (size * root)) - (root - math.sqrt(count)) ** 2

    def log_below(x: float) -> float:
        return math.log1p(count * x / size) - count

    return OneWay(sign, log_density, log_below, count * size, math.sqrt(2 * count) * size)


def gamma_jumps(sign: float, shape: float, scale: float) -> OneWay:
    from scipy.special import gammainc

    mean = shape * scale
    # Written about the mean, and by Stirling's series for a large shape, so that nothing large cancels.
    constant = shape * math.log(shape) - shape - math.lgamma(shape)
    if shape > 1e3:
        constant = math.log(shape / (2 * math.pi)) / 2 - 1 / (12 * shape)

    def log_density(x: Floats) -> Floats:
        return shape * (np.log(x / mean) - (x / mean - 1)) - np.log(x) + constant

    def log_below(x: float) -> float:
        return float(np.log(gammainc(shape, x / scale)))

    return OneWay(sign, log_density, log_below, mean, math.sqrt(shape) * scale)


@compiled
def _term(k: float, square: float, count: float, jump_variance: float, variance: float) -> float:
    total = variance + k * jump_variance
    if k < 1e3:
        chance = k * math.log(count) - count - math.lgamma(k + 1)
    else:
        excess = (count - k) / k
        log_ratio = math.log1p(excess) if abs(excess) < 0.5 else math.log(count / k)
        chance = k * (log_ratio - excess) - math.log(2 * math.pi * k) / 2 - 1 / (12 * k)
    return chance - square / (2 * total) - math.log(2 * math.pi * total) / 2


@compiled
def _poisson_mixture(x: Floats, count: float, jump_variance: float, variance: float) -> Floats:
    """Past no jumps at all, the terms have one peak. Find it, and sum outwards, in strides where it is broad."""
    result = np.empty(len(x))
    for at in range(len(x)):
        square = x[at] ** 2
        low, high = 1.0, 2.0
        while _rising(high, square, count, jump_variance, variance) and high < 1e150:
            low, high = high, 2 * high
        while high - low > 1 + 0.1 * math.sqrt(low) + 1e-15 * low:
            middle = (low + high) / 2
            low, high = (middle, high) if _rising(middle, square, count, jump_variance, variance) else (low, middle)
        peak = np.rint((low + high) / 2)
        curvature = 1 / peak + square * jump_variance**2 / (variance + peak * jump_variance) ** 3
        stride = max(1.0, np.floor(0.6 / math.sqrt(curvature))) if peak > 100 else 1.0
        top, total = _term(peak, square, count, jump_variance, variance), 1.0
        for step in -stride, stride:
            for steps in range(1, 200):
                if peak + steps * step < 1:
                    break
                share = math.exp(min(_term(peak + steps * step, square, count, jump_variance, variance) - top, 700.0))
                total += share
                if share < 1e-14 * total:
                    break
        some, none = top + math.log(total * stride), _term(0.0, square, count, jump_variance, variance)
        result[at] = max(some, none) + math.log1p(math.exp(-abs(some - none)))
    return result


@compiled
def _rising(k: float, square: float, count: float, jump_variance: float, variance: float) -> bool:
    total = variance + k * jump_variance
    return math.log(count / (k + 0.5)) + jump_variance / (2 * total) * (square / total - 1) > 0
