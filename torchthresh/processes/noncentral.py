"""The transition of the Cox-Ingersoll-Ross process, with a density that is differentiable in its shape."""

import math
from functools import cache
from typing import Any, ClassVar

import torch
from numpy.polynomial import Polynomial
from torch import Tensor
from torch.distributions import Distribution, Gamma, constraints

# Debye's expansion, to this many terms, is good to 1e-10 where hypot(order, argument) passes this radius.
_DEBYE_RADIUS, _DEBYE_TERMS, _SERIES_TERMS = 22.0, 8, 40


class NoncentralGamma(Distribution):
    """A Gamma of shape `shape + Poisson(intensity)` and the given `rate`: a scaled noncentral chi-squared."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.positive

    def __init__(self, shape: Tensor, intensity: Tensor, rate: Tensor) -> None:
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
        order, u, v = torch.broadcast_tensors(self.shape - 1, self.intensity, self.rate * value)
        far = order**2 + 4 * u * v > _DEBYE_RADIUS**2
        result = torch.zeros_like(v).masked_scatter(far, _by_debye(order[far], u[far], v[far]))
        return result.masked_scatter(~far, _by_series(order[~far], u[~far], v[~far])) + self.rate.log()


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
