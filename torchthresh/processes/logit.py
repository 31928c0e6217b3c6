"""A Beta distribution in logits, which keeps its digits when its shapes are tiny or huge, and at 0 and 1."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, constraints
from torch.nn.functional import logsigmoid

# Above this, five terms of Stirling's series are good to 1e-15.
_LARGE = 15.0


class LogitBeta(Distribution):
    """The Beta whose mean has the given `logit`, and whose two shapes add up to `exp(log_total)`."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.unit_interval

    def __init__(self, logit: Tensor, log_total: Tensor) -> None:
        self.logit, self.log_total = torch.broadcast_tensors(logit, log_total.clamp(max=600.0))
        self.log_shapes = self.log_total + logsigmoid(self.logit), self.log_total + logsigmoid(-self.logit)
        super().__init__(self.logit.shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return torch.sigmoid(self.logit)

    @property
    def variance(self) -> Tensor:
        return self.mean * torch.sigmoid(-self.logit) * torch.sigmoid(-self.log_total)

    def bulk(self) -> tuple[Tensor, Tensor]:
        """Where the logit's density changes fastest, and over what width."""
        first, second = (each.detach().exp() for each in self.log_shapes)
        return (first + 0.5).log() - (second + 0.5).log(), (1 / first + 1 / second).sqrt()

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Torch's sampler gives 0.5 when both shapes are tiny, as its two Gamma draws underflow. This takes logs."""
        log_shapes = torch.stack(self.log_shapes, dim=-1).detach().expand(*sample_shape, *self.batch_shape, 2)
        shapes = (log_shapes + (-100.0 - self.log_total.detach()[..., None]).clamp(min=0.0)).exp().clamp(min=1e-300)
        logs = (
            Gamma(shapes + 1, torch.ones_like(shapes), validate_args=False).sample().log()
            + torch.rand_like(shapes).log() / shapes
        )
        return torch.sigmoid(logs[..., 0] - logs[..., 1])

    def log_prob(self, value: Tensor) -> Tensor:
        inside = (value > 0) & (value < 1)
        x = torch.where(inside, value, 0.5)
        at_an_end = torch.where(torch.where(value > 0, *self.log_shapes[::-1]) < 0, torch.inf, -torch.inf)
        return torch.where(inside, self.log_prob_of_logit(x.logit()) - x.log() - (-x).log1p(), at_an_end)

    def log_prob_of_logit(self, z: Tensor) -> Tensor:
        """The log density of the logit: its value at the mean, less a divergence in which nothing large cancels."""
        first, second = (each.exp() for each in self.log_shapes)
        peak = _stirling_rest(self.log_total) - sum(map(_stirling_rest, self.log_shapes))
        below = logsigmoid(z)
        fall = first * (logsigmoid(self.logit) - below) + second * (logsigmoid(-self.logit) - (below - z))
        if (self.log_total > 8).any():
            fall = first * (logsigmoid(self.logit) - below) + second * (logsigmoid(-self.logit) - logsigmoid(-z))
            side = torch.where(self.logit > 0, -1.0, 1.0)
            step, share = ((z - self.logit) * side).clamp(-1.0, 1.0), torch.sigmoid(self.logit * side)
            near = self.log_total.exp() * (torch.log1p(share * torch.expm1(step)) - share * step)
            fall = torch.where(step.abs() < 1, near, fall)
        return peak - fall


def _stirling_rest(log_x: Tensor) -> Tensor:
    """`lgamma(x) - x log(x) + x`"""
    log_small, log_large = log_x.clamp(max=math.log(_LARGE)), log_x.clamp(min=math.log(_LARGE) - 1)
    small, inverse = log_small.exp(), (-log_large).exp()
    square = inverse**2
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680 - square / 1188))))
    return torch.where(
        log_x < math.log(_LARGE),
        torch.lgamma(1 + small) - (1 + small) * log_small + small,
        (math.log(2 * math.pi) - log_large) / 2 + series,
    )
