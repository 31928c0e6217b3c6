"""Arithmetic on vectors that allocates nothing, and draws from a truncated normal distribution."""

import math

from numpy.random import Generator

from torchthresh.compiled import Floats, inlined, leaf


@inlined
def add_scaled(target: Floats, factor: float, source: Floats) -> None:
    for at in range(len(target)):
        target[at] += factor * source[at]


@leaf
def dot(first: Floats, second: Floats) -> float:
    """Over the length of the first. Four sums, so that one addition need not wait for the last."""
    a = b = c = d = 0.0
    whole = len(first) - len(first) % 4
    for at in range(0, whole, 4):
        a += first[at] * second[at]
        b += first[at + 1] * second[at + 1]
        c += first[at + 2] * second[at + 2]
        d += first[at + 3] * second[at + 3]
    for at in range(whole, len(first)):
        a += first[at] * second[at]
    return a + b + c + d


@leaf
def log_product(weights: Floats) -> float:
    """Of those that are not 0."""
    total, product = 0.0, 1.0
    for weight in weights:
        if weight > 0:
            product *= weight
            if not 1e-100 < product < 1e100:
                total, product = total + math.log(product), 1.0
    return total + math.log(product)


@inlined
def truncated_normal(mean: float, sd: float, lower: float, upper: float, rng: Generator) -> float:
    """A normal variable within an interval."""
    drawn = mean + sd * rng.standard_normal()
    if lower <= drawn <= upper:
        return drawn
    if lower + upper > 2 * mean:
        return lower + sd * _depth((lower - mean) / sd, (upper - lower) / sd, rng)
    return upper - sd * _depth((mean - upper) / sd, (upper - lower) / sd, rng)


@leaf
def _depth(near: float, width: float, rng: Generator) -> float:
    """How far a standard normal variable lies into an interval, from the end that is nearer to 0. By rejection."""
    if not (width > 0 and math.isfinite(near)):
        return 0.0
    if width * max(near, 0.5) < 1:
        while True:
            depth = width * rng.random()
            if 2 * rng.standard_exponential() >= (near + depth) ** 2 - max(near, 0.0) ** 2:
                return depth
    if near < 0.3:
        while True:
            drawn = rng.standard_normal()
            depth = (abs(drawn) if near > 0 else drawn) - near
            if 0 <= depth <= width:
                return depth
    excess = 2 / (near + math.sqrt(near * near + 4))
    while True:
        depth = rng.standard_exponential() / (near + excess)
        if depth <= width and 2 * rng.standard_exponential() >= (depth - excess) ** 2:
            return depth
