"""Posterior distributions in closed form. Each class holds `count` of them, as `[count, ...]` tensors.

Their methods are those of `torchthresh.pruning.posteriors.Distributions`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_MAX_ITERATIONS = 80


class Points(NamedTuple):
    """Liabilities that are known exactly."""

    value: Tensor

    @property
    def terms(self) -> int:
        return 1

    def take(self, rows: Tensor) -> "Points":
        return Points(self.value[rows])

    def cdf(self, x: Tensor) -> Tensor:
        return (self.value <= x).to(x.dtype)

    def density(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x).masked_fill(self.value == x, torch.inf)

    def quantile(self, p: Tensor) -> Tensor:
        return self.value.expand_as(p)

    def cumulant(self, order: Tensor) -> Tensor:
        return torch.where(order == 1, self.value, 0.0)


class Normals(NamedTuple):
    """Normal distributions, whose variances are above 0."""

    mean: Tensor
    variance: Tensor

    @property
    def terms(self) -> int:
        return 1

    def take(self, rows: Tensor) -> "Normals":
        return Normals(self.mean[rows], self.variance[rows])

    def cdf(self, x: Tensor) -> Tensor:
        return torch.erfc((self.mean - x.clamp(-1e100, 1e100)) / (2 * self.variance).sqrt()) / 2

    def density(self, x: Tensor) -> Tensor:
        return (
            torch.exp(-((x.clamp(-1e100, 1e100) - self.mean) ** 2) / (2 * self.variance))
            / (2 * math.pi * self.variance).sqrt()
        )

    def quantile(self, p: Tensor) -> Tensor:
        return self.mean + self.variance.sqrt() * torch.special.ndtri(p)

    def cumulant(self, order: Tensor) -> Tensor:
        return torch.where(order == 1, self.mean, self.variance)


def invert(
    cdf: Callable[[Tensor], Tensor],
    density: Callable[[Tensor], Tensor],
    p: Tensor,
    low: Tensor,
    x: Tensor,
    high: Tensor,
    differentiable: bool,
    share: float = 1e-10,
) -> Tensor:
    """Solve `cdf(x) = p` by Newton's method, to this `share` of a bracket."""
    with torch.no_grad():
        close = share * (high - low) + 1e-15
        for _ in range(_MAX_ITERATIONS):
            excess = cdf(x) - p
            low, high = torch.where(excess < 0, x, low), torch.where(excess < 0, high, x)
            newton = x - excess / density(x)
            x, last = torch.where((low <= newton) & (newton <= high), newton, (low + high) / 2), x
            if not ((x - last).abs() > close).any():
                break
    # Steps of size 0 that carry the implicit derivatives: two give every order up to the third.
    for _ in range(2 if differentiable and torch.is_grad_enabled() else 0):
        excess = cdf(x) - p
        x = x - (excess - excess.detach()) / density(x).clamp(min=1e-30)
    return x
