"""Lévy processes: jumps, with or without Brownian motion between them. `rate=0` leaves the jumps alone."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchthresh.arguments import NONNEGATIVE, POSITIVE, Domain, Value
from torchthresh.processes.base import LevyProcess
from torchthresh.processes.increments import Increment, exponential_jumps, gamma_jumps, normal_jumps


@dataclass(frozen=True, eq=False)
class GaussianJumps(LevyProcess):
    """A compound Poisson process with normal jumps of mean 0.

    Args:
        jump_rate: Jumps for each unit of branch length.
        jump_sd: Their standard deviation.
        rate: The rate of the Brownian part.
    """

    jump_rate: Value
    jump_sd: Value
    rate: Value = 1.0
    domains: ClassVar[dict[str, Domain]] = {"jump_rate": NONNEGATIVE, "jump_sd": NONNEGATIVE, "rate": NONNEGATIVE}

    def cumulant(self, s: Tensor, **parameters: Tensor) -> Tensor:
        return parameters["jump_rate"] * torch.expm1((s * parameters["jump_sd"]) ** 2 / 2)

    def log_intensity(self, size: Tensor, **parameters: Tensor) -> Tensor:
        sd = parameters["jump_sd"]
        return _log(parameters["jump_rate"]) - _log(sd * math.sqrt(2 * math.pi)) - (size / sd) ** 2 / 2

    def typical_jump(self, **parameters: Tensor) -> Tensor:
        return parameters["jump_sd"]

    def increment(self, duration: float, variance: float, **parameters: float) -> Increment:
        return normal_jumps(parameters["jump_rate"] * duration, parameters["jump_sd"] ** 2, variance)

    def draw(self, lengths: Tensor, **parameters: Tensor) -> Tensor:
        return (
            parameters["jump_sd"] * torch.poisson(parameters["jump_rate"] * lengths).sqrt() * torch.randn_like(lengths)
        )


@dataclass(frozen=True, eq=False)
class ExponentialJumps(LevyProcess):
    """A compound Poisson process with exponential jumps up and down. If the two differ, the trait has a trend.

    Args:
        up_rate: Upward jumps for each unit of branch length.
        up_mean: Their mean size.
        down_rate: Likewise downward.
        down_mean: Their mean size, as a positive number.
        rate: The rate of the Brownian part.
    """

    up_rate: Value
    up_mean: Value
    down_rate: Value
    down_mean: Value
    rate: Value = 1.0
    domains: ClassVar[dict[str, Domain]] = {
        "up_rate": NONNEGATIVE,
        "up_mean": POSITIVE,
        "down_rate": NONNEGATIVE,
        "down_mean": POSITIVE,
        "rate": NONNEGATIVE,
    }

    def cumulant(self, s: Tensor, **parameters: Tensor) -> Tensor:
        up, down = s * parameters["up_mean"], -s * parameters["down_mean"]
        value = parameters["up_rate"] * up / (1 - up) + parameters["down_rate"] * down / (1 - down)
        return value if s.is_complex() else torch.where((up < 1) & (down < 1), value, torch.inf)

    def log_intensity(self, size: Tensor, **parameters: Tensor) -> Tensor:
        rate, mean = (
            torch.where(size > 0, parameters[f"up_{name}"], parameters[f"down_{name}"]) for name in ("rate", "mean")
        )
        return _log(rate / mean) - size.abs() / mean

    def typical_jump(self, **parameters: Tensor) -> Tensor:
        return torch.minimum(parameters["up_mean"], parameters["down_mean"])

    def increment(self, duration: float, variance: float, **parameters: float) -> Increment:
        parts = [
            exponential_jumps(sign, parameters[f"{way}_rate"] * duration, parameters[f"{way}_mean"])
            for way, sign in (("up", 1.0), ("down", -1.0))
            if parameters[f"{way}_rate"] > 0
        ]
        return Increment(None, tuple(parts))

    def draw(self, lengths: Tensor, **parameters: Tensor) -> Tensor:
        up, down = (
            parameters[f"{way}_mean"] * _gamma(torch.poisson(parameters[f"{way}_rate"] * lengths))
            for way in ("up", "down")
        )
        return up - down


@dataclass(frozen=True, eq=False)
class VarianceGamma(LevyProcess):
    """Brownian motion on a clock that runs as a gamma process: endless small jumps, and a few large ones.

    Args:
        jump_variance: The variance that the jumps add for each unit of branch length.
        kappa: The clock's variance for each unit of branch length. Towards 0 the jumps become Brownian motion.
        rate: The rate of the Brownian part.
    """

    jump_variance: Value
    kappa: Value
    rate: Value = 1.0
    domains: ClassVar[dict[str, Domain]] = {"jump_variance": NONNEGATIVE, "kappa": POSITIVE, "rate": NONNEGATIVE}
    infinitely_many_jumps: ClassVar[bool] = True

    def cumulant(self, s: Tensor, **parameters: Tensor) -> Tensor:
        return -torch.log1p(-parameters["jump_variance"] * parameters["kappa"] * s**2 / 2) / parameters["kappa"]

    def log_intensity(self, size: Tensor, **parameters: Tensor) -> Tensor:
        return -_log(parameters["kappa"] * size.abs()) - size.abs() / self.typical_jump(**parameters)

    def typical_jump(self, **parameters: Tensor) -> Tensor:
        return (parameters["jump_variance"] * parameters["kappa"] / 2).sqrt()

    def increment(self, duration: float, variance: float, **parameters: float) -> Increment:
        """The jumps up and the jumps down are independent gamma variables."""
        shape, scale = duration / parameters["kappa"], math.sqrt(parameters["jump_variance"] * parameters["kappa"] / 2)
        return Increment(None, tuple(gamma_jumps(sign, shape, scale) for sign in (1.0, -1.0) if scale > 0))

    def draw(self, lengths: Tensor, **parameters: Tensor) -> Tensor:
        clock = parameters["kappa"] * _gamma(lengths / parameters["kappa"])
        return (parameters["jump_variance"] * clock).sqrt() * torch.randn_like(lengths)


def _log(value: Tensor) -> Tensor:
    return (value + 1e-300).log()


def _gamma(shape: Tensor) -> Tensor:
    """Gamma draws of scale 1, which are 0 at shape 0."""
    draws = torch.distributions.Gamma(
        torch.where(shape > 0, shape, 1.0), torch.ones_like(shape), validate_args=False
    ).sample()
    return torch.where(shape > 0, draws, 0.0)
