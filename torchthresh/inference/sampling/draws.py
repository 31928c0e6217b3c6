"""Drawing from a smooth posterior of a few parameters, starting from a normal approximation at its mode."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.histories.maps import seeded
from torchthresh.inference.optimise.local import climb, polish
from torchthresh.inference.optimise.objective import Objective, by_autograd
from torchthresh.inference.sampling.nuts import Chain, side_by_side
from torchthresh.messages import FitWarning, collected, warn
from torchthresh.remedies import Argument, Message, Remedy

LogDensity = Callable[[Tensor], Tensor]
"""From `[..., coordinates]` to `[...]`."""
Tick = Callable[[float], None]

_DEGREES = 7.0
_BATCH = 64
_WORST_K, _LEAST_EFFICIENCY = 0.7, 0.1


class Laplace(NamedTuple):
    mode: Tensor
    factor: Tensor
    """A square root of the covariance."""

    @classmethod
    def of(cls, log_density: LogDensity, start: Tensor) -> "Laplace | None":
        """None if the density is 0 at the start."""
        objective = Objective(by_autograd(log_density, start.device), np.tile([-np.inf, np.inf], (len(start), 1)))
        found = polish(objective, *climb(objective, start.cpu().numpy()))
        if found.value == -math.inf:
            return None
        covariance = found.covariance if np.isfinite(found.covariance).all() else np.eye(len(start))
        return cls(start.new_tensor(found.point), torch.linalg.cholesky(start.new_tensor(covariance)))

    def colour(self, white: Tensor) -> Tensor:
        return self.mode + white @ self.factor.T


class Weighted(NamedTuple):
    points: Tensor
    weights: Tensor
    pareto_k: float
    """Above 0.7, the proposal's tails are too light for the weights to be trusted."""

    @property
    def effective_size(self) -> float:
        return float(1 / self.weights.square().sum())

    def resampled(self) -> Tensor:
        """As many equally weighted draws, by systematic resampling, in random order."""
        count = len(self.weights)
        places = (
            torch.arange(count, device=self.weights.device) + torch.rand((), device=self.weights.device).double()
        ) / count
        chosen = torch.searchsorted(self.weights.cumsum(0), places).clamp(max=count - 1)
        return self.points[chosen[torch.randperm(count, device=chosen.device)]]


class Plan(NamedTuple):
    method: str
    num_samples: int
    warmup: int
    num_chains: int


class Drawn(NamedTuple):
    points: Tensor
    """`[chains, draws, coordinates]`"""
    method: str
    divergences: int
    pareto_k: float | None
    effective_size: float | None


def draw(log_density: LogDensity, laplace: Laplace, plan: Plan, start: Tensor | None, tick: Tick) -> Drawn:
    """By importance sampling if the plan asks for that and its weights can be trusted, and else by NUTS.

    `tick` is given shares of the whole.
    """
    with collected():
        drawn = _by_plan(log_density, laplace, plan, start, tick)
    # Warnings were held back while the sampler roamed. Those that hold where the draws are must be heard.
    points = drawn.points.flatten(0, 1)
    with torch.no_grad():
        log_density(points[:: max(1, len(points) // 8)])
    return drawn


def warn_of_divergences(count: int) -> None:
    if count:
        remedy = Remedy(" Raise ", Argument("warmup"), Remedy(", or give tighter ", Argument("priors")), ".")
        warn(Message(f"NUTS had {count} divergent steps, so the draws may be biased.", remedy), FitWarning)


def _by_plan(log_density: LogDensity, laplace: Laplace, plan: Plan, start: Tensor | None, tick: Tick) -> Drawn:
    count, pareto_k = plan.num_chains * plan.num_samples, None
    if plan.method == "importance":
        weighted = importance(log_density, laplace, count, lambda done: tick(done / count))
        pareto_k = weighted.pareto_k
        if pareto_k <= _WORST_K and weighted.effective_size >= _LEAST_EFFICIENCY * count:
            return Drawn(weighted.resampled()[None], "importance", 0, pareto_k, weighted.effective_size)
        tick(-1.0)
    points, divergences = _by_nuts(log_density, laplace, plan, start, tick)
    return Drawn(points, "nuts", divergences, pareto_k, None)


@torch.no_grad()
def importance(log_density: LogDensity, laplace: Laplace, count: int, tick: Tick) -> Weighted:
    """A Student-t proposal, with Pareto-smoothed weights."""
    size, degrees = len(laplace.mode), laplace.mode.new_tensor(_DEGREES)
    white = (
        laplace.mode.new_empty((count, size)).normal_()
        / (torch.distributions.Chi2(degrees).sample((count, 1)) / degrees).sqrt()
    )
    points, values = laplace.colour(white), []
    for some in points.split(_BATCH):
        values.append(log_density(some).nan_to_num(-torch.inf, neginf=-torch.inf))
        tick(len(some))
    log_weights = torch.cat(values) + (degrees + size) / 2 * torch.log1p(white.square().sum(1) / degrees)
    weights, order = (log_weights - log_weights.max()).exp().sort()
    tail = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    floor = weights[-tail - 1]
    k, sigma = fit_generalized_pareto((weights[-tail:] - floor).cpu()) if weights[-tail] > floor else (math.inf, 0.0)
    if math.isfinite(k) and k != 0:
        shares = (torch.arange(tail, device=weights.device).double() + 0.5) / tail
        weights[-tail:] = (floor + sigma / k * ((1 - shares) ** -k - 1)).clamp(max=1.0)
    return Weighted(points[order], weights / weights.sum(), float(k))


def _by_nuts(
    log_density: LogDensity, laplace: Laplace, plan: Plan, start: Tensor | None, tick: Tick
) -> tuple[Tensor, int]:
    """The draws, and the number of divergences. In whitened coordinates, warm-up has only the step size to learn."""
    rng, size = seeded(), len(laplace.mode)

    def evaluate(white: Floats) -> tuple[Floats, Floats]:
        with torch.inference_mode(False), torch.enable_grad():
            free = laplace.mode.new_tensor(white).nan_to_num(0.0, 0.0, 0.0).requires_grad_()
            values = log_density(laplace.colour(free))
            (gradients,) = torch.autograd.grad(values.sum(), free)
        return values.detach().cpu().numpy(), gradients.cpu().numpy()

    starts = rng.standard_normal((plan.num_chains, size))
    if start is not None:
        starts[:] = torch.linalg.solve(laplace.factor, start - laplace.mode).cpu().numpy()
    starts[~np.isfinite(evaluate(starts)[0])] = 0.0
    chains, share = (
        [Chain(each) for each in rng.spawn(plan.num_chains)],
        1 / plan.num_chains / (plan.warmup + plan.num_samples),
    )
    runs = [
        chain.run(each, plan.warmup, plan.num_samples, lambda: tick(share))
        for chain, each in zip(chains, starts, strict=True)
    ]
    with np.errstate(all="ignore"):
        white = np.array(side_by_side(runs, evaluate))
    return laplace.colour(laplace.mode.new_tensor(white)), sum(chain.divergences for chain in chains)
