"""Emissions: the probability of each tip's data, as a function of the trait there."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Counts(NamedTuple):
    """Binomial data, as `[..., num_tips]` tensors that are both 0 at a missing tip."""

    successes: Tensor
    failures: Tensor

    def log_factor(self, logit: Tensor) -> Tensor:
        """The log probability of the counts. `logit` broadcasts with them."""
        ways = (
            torch.lgamma(self.successes + self.failures + 1)
            - torch.lgamma(self.successes + 1)
            - torch.lgamma(self.failures + 1)
        )
        log_sigmoid = torch.nn.functional.logsigmoid
        return ways + self.successes * log_sigmoid(logit) + self.failures * log_sigmoid(-logit)

    def landmark(self) -> tuple[Tensor, Tensor]:
        """Where that changes fastest, as a logit, and over what width."""
        successes, failures = self.successes + 0.5, self.failures + 0.5
        return (successes / failures).log(), (1 / successes + 1 / failures).sqrt()


class Emission(NamedTuple):
    """For each tip: that its trait plus noise is at a point, or lies in weighted intervals; and perhaps counts."""

    edges: Tensor
    """`[..., num_tips, pieces + 1]`"""
    weights: Tensor
    """`[..., num_tips, pieces]`"""
    point: Tensor
    """`[..., num_tips]` NaN where the intervals hold instead."""
    noise: Tensor
    """`[..., num_tips]` A variance."""
    counts: Counts | None = None
    only_points: bool = False
    """Whether the observation model never gives an interval."""

    @classmethod
    def of(
        cls, lower: Tensor, upper: Tensor, point: Tensor | None, noise: Tensor, counts: Counts | None = None
    ) -> "Emission":
        lower, upper, noise = torch.broadcast_tensors(lower, upper, noise)
        point = torch.full_like(lower, torch.nan) if point is None else point
        return cls(torch.stack([lower, upper], dim=-1), torch.ones_like(lower)[..., None], point, noise, counts)

    def map(self, function: Callable[[Tensor, int], Tensor]) -> "Emission":
        """Apply a function to each tensor, which it is given with its number of dimensions after the tips'."""
        counts = None if self.counts is None else Counts(*(function(part, 0) for part in self.counts))
        return self._replace(
            edges=function(self.edges, 1),
            weights=function(self.weights, 1),
            point=function(self.point, 0),
            noise=function(self.noise, 0),
            counts=counts,
        )

    def take(self, index: Tensor) -> "Emission":
        """Index the first dimensions of each tensor."""
        return self.map(lambda part, _: part[index])

    def factor(self, x: Tensor) -> Tensor:
        """`[..., num_tips, points]` The probability or density of the data at each `x`, counts aside.

        A point with no noise has no such function, and gives 1.
        """
        noisy = (self.noise > 0)[..., None]
        sd, edges = torch.where(noisy, self.noise[..., None], 1.0).sqrt(), self.edges[..., None, :]
        sharp = (edges[..., :-1] < x[..., None]) & (x[..., None] <= edges[..., 1:])
        shares = sharp.to(x.dtype)
        if noisy.any():
            standard = torch.where(
                edges.isinf(), edges, (edges.nan_to_num(0.0, 0.0, 0.0) - x[..., None]) / sd[..., None]
            )
            shares = torch.where(noisy[..., None], normal_mass(standard[..., :-1], standard[..., 1:]), shares)
        result, at_point = (shares * self.weights[..., None, :]).sum(-1), ~self.point.isnan()[..., None]
        density = torch.exp(-(((self.point.nan_to_num(0.0)[..., None] - x) / sd) ** 2) / 2) / (
            sd * math.sqrt(2 * math.pi)
        )
        return torch.where(at_point, torch.where(noisy, density, 1.0), result)

    def log_factor(self, x: Tensor, logit: Tensor) -> Tensor:
        """The log of `factor`, however small that is, with the counts. `logit` is the trait on their scale."""
        if self.counts is not None:
            found = Counts(*(part[..., None] for part in self.counts)).log_factor(logit.clamp(-1e290, 1e290))
            return found.masked_fill(found <= -1e290, -torch.inf)
        noisy, weights = (self.noise > 0)[..., None], self.weights[..., None, :]
        sd, edges = torch.where(noisy, self.noise[..., None], 1.0).sqrt(), self.edges[..., None, :]
        sharp = (edges[..., :-1] < x[..., None]) & (x[..., None] <= edges[..., 1:])
        shares = sharp.to(x.dtype).log()
        if noisy.any():
            standard = torch.where(
                edges.isinf(), edges, (edges.nan_to_num(0.0, 0.0, 0.0) - x[..., None]) / sd[..., None]
            )
            shares = torch.where(noisy[..., None], _log_normal_mass(standard[..., :-1], standard[..., 1:]), shares)
        top = torch.where(weights > 0, shares.detach(), -torch.inf).amax(-1, keepdim=True).clamp(min=-1e300)
        total = ((shares - top).clamp(max=300.0).exp() * weights).sum(-1)
        result = torch.where(total > 0, torch.where(total > 0, total, 1.0).log() + top[..., 0], -torch.inf)
        standard = (self.point.nan_to_num(0.0)[..., None] - x) / sd
        density = -(standard**2) / 2 - (sd * math.sqrt(2 * math.pi)).log()
        return torch.where(self.point.isnan()[..., None], result, torch.where(noisy, density, 0.0))

    def rounding(self, x: Tensor, log_factor: Tensor) -> Tensor:
        """About how far rounding may have moved `log_factor`."""
        size = log_factor.nan_to_num(0.0, 0.0, 0.0).abs()
        if self.counts is not None:
            return 2.0**-52 * (size + (self.counts.successes + self.counts.failures).detach()[..., None])
        noise = self.noise.detach()[..., None]
        return 2.0**-52 * (size + torch.where(noise > 0, x.abs() * (size / noise).sqrt(), 0.0))


def _log_normal_mass(lower: Tensor, upper: Tensor) -> Tensor:
    lower, upper = lower.clamp(-1e100, 1e100), upper.clamp(-1e100, 1e100)
    flip = lower + upper > 0
    less, more = _log_ndtr(torch.where(flip, -upper, lower)), _log_ndtr(torch.where(flip, -lower, upper))
    return torch.where(lower < upper, more + (-torch.expm1((less - more).clamp(max=-1e-30))).log(), -torch.inf)


def _log_ndtr(x: Tensor) -> Tensor:
    """Torch's own has a wrong gradient far out in the tail."""
    left = torch.where(x < 0, x, 0.0)
    tail = (torch.special.erfcx(-left / math.sqrt(2)) / 2).log() - left**2 / 2
    return torch.where(x < 0, tail, torch.log1p(-torch.erfc(torch.where(x < 0, 0.0, x) / math.sqrt(2)) / 2))


def normal_mass(lower: Tensor, upper: Tensor) -> Tensor:
    """The standard normal probability of an interval, to full precision in either tail."""
    lower, upper = lower.clamp(-40.0, 40.0) / math.sqrt(2), upper.clamp(-40.0, 40.0) / math.sqrt(2)
    flip = lower + upper < 0
    return (torch.erfc(torch.where(flip, -upper, lower)) - torch.erfc(torch.where(flip, -lower, upper))).clamp(
        min=0.0
    ) / 2
