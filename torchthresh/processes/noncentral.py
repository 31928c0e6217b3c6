"""The transition of the Cox-Ingersoll-Ross process, with a density that is differentiable in its shape."""

import math
from functools import cache
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor
from torch.distributions import Distribution, Gamma, constraints

from torchthresh.compiled import Floats, compiled, leaf
from torchthresh.twins import are_plain, twinned

# Debye's expansion, to this many terms, is good to 1e-10 where hypot(order, argument) passes this radius.
_DEBYE_RADIUS, _DEBYE_TERMS, _SERIES_TERMS = 22.0, 8, 40
# The compiled loop takes powers of the shape.
_LARGEST_SHAPE = 1e8


class NoncentralGamma(Distribution):
    """A Gamma of shape `shape + Poisson(intensity)` and the given `rate`: a scaled noncentral chi-squared."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.positive

    def __init__(self, shape: Tensor, intensity: Tensor, rate: Tensor) -> None:
        self._given = shape, intensity, rate
        self.shape, self.intensity, self.rate = torch.broadcast_tensors(shape, intensity, rate)
        super().__init__(self.shape.shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return (self.shape + self.intensity) / self.rate

    @property
    def variance(self) -> Tensor:
        return (self.shape + 2 * self.intensity) / self.rate**2

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            counts = torch.poisson(self.intensity.expand(*sample_shape, *self.batch_shape))
            return Gamma(self.shape + counts, self.rate, validate_args=False).sample()

    def log_prob(self, value: Tensor) -> Tensor:
        inputs = [each[..., None] for each in (*self._given, value)]
        batch = np.broadcast_shapes(self.batch_shape, value.shape)
        if math.prod(batch) and value.dtype == self.shape.dtype == torch.float64 and are_plain(*inputs):
            shapes = self._given[0].detach().numpy()
            if shapes.min() > 0 and shapes.max() < _LARGEST_SHAPE:
                return twinned(_by_loops, _by_tensors, batch, *inputs)
        return _by_tensors(*inputs)


def _by_tensors(*inputs: Tensor) -> Tensor:
    shape, intensity, rate, value = (each[..., 0] for each in inputs)
    order, u, v = torch.broadcast_tensors(shape - 1, intensity, rate * value)
    far = order**2 + 4 * u * v > _DEBYE_RADIUS**2
    result = torch.zeros_like(v).masked_scatter(far, _by_debye(order[far], u[far], v[far]))
    return result.masked_scatter(~far, _by_series(order[~far], u[~far], v[~far])) + rate.log()


def _by_series(order: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """The log of `exp(-u - v) (v / u)^(order / 2) I(order, 2 sqrt(u v))`."""
    product, total = u * v, torch.ones_like(v)
    for k in range(_SERIES_TERMS, 0, -1):
        total = 1 + total * product / ((order + k) * k)
    return order * v.log() - u - v - torch.lgamma(order + 1) + total.log()


def _by_debye(order: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """The same, arranged so that its large terms cancel on paper rather than in rounding."""
    radius = (order**2 + 4 * u * v).sqrt()
    square, total = (order / radius) ** 2, torch.zeros_like(v)
    for coefficients in reversed(_debye_polynomials()):
        term = torch.zeros_like(v)
        for coefficient in reversed(coefficients):
            term = term * square + coefficient
        total = total / radius + term
    exponent = (order**2 - (u - v) ** 2) / (radius + u + v) + order * (2 * v / (order + radius)).log()
    return exponent - 0.5 * (2 * math.pi * radius).log() + total.log()


@cache
def _debye_polynomials() -> list[list[float]]:
    """Debye's `u_k(p) / p^k`, as coefficients in `p^2`, from their recurrence."""
    p, polynomials = Polynomial([0, 1]), [Polynomial([1])]
    for _ in range(_DEBYE_TERMS - 1):
        polynomials.append(
            p**2 * (1 - p**2) * polynomials[-1].deriv() / 2 + ((1 - 5 * p**2) * polynomials[-1]).integ() / 8
        )
    return [polynomial.coef[k::2].tolist() for k, polynomial in enumerate(polynomials)]


@cache
def _debye_table() -> Floats:
    return np.array([np.pad(each, (0, _DEBYE_TERMS - len(each))) for each in _debye_polynomials()])


def _by_loops(rows: list[Floats], with_gradient: bool) -> tuple[Floats, list[Floats]]:
    values, gradients = np.empty(len(rows[0])), np.empty((4, len(rows[0]) * with_gradient))
    shapes, intensities, rates, points = (each.ravel() for each in rows)
    _densities(shapes, intensities, rates, points, _debye_table(), values, gradients)
    return values, [each[:, None] for each in gradients]


@compiled
def _densities(
    shapes: Floats, intensities: Floats, rates: Floats, points: Floats, table: Floats, values: Floats, gradients: Floats
) -> None:
    """The arithmetic of `_by_series` and `_by_debye`, with what depends only on the shape worked out once."""
    series, debye = np.empty((_SERIES_TERMS + 1, 2)), np.empty((3 * _DEBYE_TERMS, 2))
    shape = rate = log_rate = log_gamma = digamma = np.nan
    for at in range(len(values)):
        if shapes[at] != shape:
            shape, log_gamma = shapes[at], math.lgamma(shapes[at])
            digamma = _tabulate(shape, table, series, debye)
        if rates[at] != rate:
            rate, log_rate = rates[at], np.log(rates[at])
        order, u, v = shape - 1, intensities[at], rate * points[at]
        if order * order + 4 * u * v > _DEBYE_RADIUS**2:
            radius = math.sqrt(order * order + 4 * u * v)
            inverse, share, total, slope, by_order = 1 / radius, 2 / (order + radius), 0.0, 0.0, 0.0
            for k in range(len(debye) - 1, -1, -1):
                slope, total = slope * inverse + total, total * inverse + debye[k, 0]
                by_order = by_order * inverse + debye[k, 1]
            log_ratio = np.log(v * share)
            value = (order * order - (u - v) ** 2) / (radius + u + v) + order * log_ratio
            value += np.log(total * total * inverse / (2 * math.pi)) / 2
            by_square = -(0.5 + slope * inverse / total) * inverse * inverse
            by_order, by_product = log_ratio + by_order / total + by_square * order, share + 2 * by_square
        else:
            power, total, by_product, by_order = 1.0, 1.0, 0.0, 0.0
            for k in range(1, len(series)):
                earlier = power * series[k, 0]
                power = earlier * (u * v)
                total, by_product, by_order = total + power, by_product + k * earlier, by_order + power * series[k, 1]
                if power < 1e-16 * total and k > 1:
                    break
            log_v = np.log(v)
            value = order * log_v - u - v - log_gamma + np.log(total)
            by_order, by_product = log_v - digamma - by_order / total, by_product / total
        values[at] = value + log_rate
        if gradients.shape[1]:
            by_v = by_product * u - 1 + order / v
            gradients[0, at], gradients[1, at] = by_order, by_product * v - 1
            gradients[2, at], gradients[3, at] = by_v * points[at] + 1 / rate, by_v * rate


@leaf
def _tabulate(shape: float, table: Floats, series: Floats, debye: Floats) -> float:
    """The ratios of the series' terms, with their harmonic sums; and Debye's coefficients in `1 / radius`, with their
    derivatives. Gives the digamma function of the shape.
    """
    order, harmonic = shape - 1, 0.0
    for k in range(1, len(series)):
        harmonic += 1 / (shape + (k - 1))
        series[k, 0], series[k, 1] = 1 / ((shape + (k - 1)) * k), harmonic
    for k in range(len(debye)):
        debye[k, 0] = debye[k, 1] = 0.0
    for k in range(len(table)):
        for j in range(k + 1):
            debye[k + 2 * j, 0] += table[k, j] * order ** (2 * j)
            debye[k + 2 * j, 1] += table[k, j] * 2 * j * order ** max(2 * j - 1, 0)
    x = shape + len(series) - 1
    return math.log(x) - 1 / (2 * x) - 1 / (12 * x**2) + 1 / (120 * x**4) - 1 / (252 * x**6) - harmonic
