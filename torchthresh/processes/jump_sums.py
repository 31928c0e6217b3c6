"""The log density of the sum of a branch's jumps, however far out in its tail, leaving out the chance of no jump.

Each is a sum or an integral of positive terms that rise to one peak. Arguments broadcast, and times are above 0.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchthresh.processes.base import LevyProcess
from torchthresh.processes.levy import ExponentialJumps, GaussianJumps, VarianceGamma

_SEARCH, _TERMS, _NEGLIGIBLE, _MOST_ZOOMS = 40, 200, 34.0, 16


def has_increments(process: LevyProcess) -> bool:
    return type(process) in (GaussianJumps, ExponentialJumps, VarianceGamma)


def log_increment(process: LevyProcess, size: Tensor, t: Tensor, **parameters: Tensor) -> Tensor:
    size, t = (each[..., None] for each in torch.broadcast_tensors(size, t))
    if isinstance(process, GaussianJumps):
        return _gaussian(size, parameters["jump_rate"] * t, parameters["jump_sd"])
    if isinstance(process, VarianceGamma):
        return _variance_gamma(size, t / parameters["kappa"], parameters["jump_variance"] * parameters["kappa"])
    rate, mean, back_rate, back_mean = (
        torch.where(size * side > 0, parameters[f"up_{name}"], parameters[f"down_{name}"])
        for side in (1, -1)
        for name in ("rate", "mean")
    )
    return _exponential(size.abs(), rate * t, mean, back_rate * t, back_mean)


def total_rate(process: LevyProcess, **parameters: Tensor) -> Tensor:
    """Jumps for each unit of length, for a process with finitely many."""
    if isinstance(process, GaussianJumps):
        return parameters["jump_rate"]
    return parameters["up_rate"] + parameters["down_rate"]


def _gaussian(size: Tensor, expected: Tensor, sd: Tensor) -> Tensor:
    """A sum over the number of jumps."""

    def term(count: Tensor) -> Tensor:
        chance = count * expected.clamp(min=1e-300).log() - expected - torch.lgamma(count + 1)
        return chance - (size / sd) ** 2 / (2 * count) - (2 * math.pi * count).log() / 2 - sd.log()

    low, high = _extent(lambda u: term(u.exp()), size, 0.0, 60.0)
    first = low.exp().floor()
    stride = ((high.exp() - first + 1) / (_TERMS - 1)).ceil()
    total = (term(first + stride * torch.arange(_TERMS, device=size.device)) + stride.log()).logsumexp(-1)
    return torch.where(expected[..., 0] > 0, total, -torch.inf)


def _variance_gamma(size: Tensor, shape: Tensor, variance: Tensor) -> Tensor:
    """An integral over the logarithm of the clock."""

    def integrand(u: Tensor) -> Tensor:
        clock = shape * u - u.exp() - torch.lgamma(shape)
        return clock - size**2 / (2 * variance) * (-u).exp() - (u + (2 * math.pi * variance).log()) / 2

    return _integral(integrand, size, -200.0, 80.0, 2 * _TERMS)


def _exponential(size: Tensor, expected: Tensor, mean: Tensor, back: Tensor, back_mean: Tensor) -> Tensor:
    """An integral over the logarithm of how far the jumps the other way went, if there were any."""

    def one_way(x: Tensor, count: Tensor, scale: Tensor) -> Tensor:
        count = count.clamp(min=1e-300)
        y = 2 * (count * x / scale).clamp(min=1e-30).sqrt()
        return (count / scale).log() - count - x / scale + y + (2 * torch.special.i1e(y) / y).log()

    def integrand(u: Tensor) -> Tensor:
        x = back_mean * u.exp()
        return one_way(size + x, expected, mean) + one_way(x, back, back_mean) + x.log()

    none_back = (one_way(size, expected, mean) - back)[..., 0]
    total = torch.logaddexp(none_back, _integral(integrand, size, -100.0, 80.0, _TERMS))
    return torch.where(expected[..., 0] > 0, total, -torch.inf)


def _integral(log_function: Callable[[Tensor], Tensor], like: Tensor, low: float, high: float, count: int) -> Tensor:
    """The trapezoid rule, which converges geometrically where a function dies away at both ends."""
    start, end = _extent(log_function, like, low, high)
    step = (end - start) / (count - 1)
    return (log_function(start + step * torch.arange(count, device=like.device)) + step.log()).logsumexp(-1)


@torch.no_grad()
def _extent(log_function: Callable[[Tensor], Tensor], like: Tensor, low: float, high: float) -> tuple[Tensor, Tensor]:
    """Close in on the range where a function with one peak is not negligible."""
    start, end = torch.full_like(like, low).detach(), torch.full_like(like, high).detach()
    places = torch.arange(_SEARCH, device=like.device)
    for _ in range(_MOST_ZOOMS):
        step = (end - start) / (_SEARCH - 1)
        logs = log_function(start + step * places).nan_to_num(-torch.inf)
        top = logs.amax(-1, keepdim=True)
        tall = logs >= top - _NEGLIGIBLE - 1e-13 * top.abs()
        first = (torch.where(tall, places, _SEARCH).amin(-1, keepdim=True) - 1).clamp(min=0)
        last = (torch.where(tall, places, 0).amax(-1, keepdim=True) + 1).clamp(max=_SEARCH - 1)
        start, end = start + step * first, start + step * last
        if (last - first > 0.7 * _SEARCH).all():
            break
    return start, end
