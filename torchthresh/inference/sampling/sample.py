"""Drawing from the posterior of any spec: by importance sampling where its weights can be trusted, and else by NUTS."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.histories.maps import seeded
from torchthresh.inference.sampling.density import PosteriorDensity
from torchthresh.inference.sampling.evidence import bridged_evidence
from torchthresh.inference.sampling.importance import WORST_K, Budget, importance
from torchthresh.inference.sampling.modes import find_modes
from torchthresh.inference.sampling.nuts import Chain, side_by_side
from torchthresh.inference.sampling.proposal import Mixture, fit_mixture
from torchthresh.inference.sampling.thinning import stratified
from torchthresh.messages import collected, listed
from torchthresh.models.pyro_model import PyroModel
from torchthresh.progress import Tick

# The effective size at which importance sampling stops, and the least that it accepts, as shares of the draws.
_ENOUGH, _LEAST = 0.5, 0.1
_FEWEST_PROPOSED, _MOST_IF_EXPENSIVE = 64, 256
# All the rounds of importance sampling take at most this many times the draws. Then NUTS would be no slower.
_PATIENCE, _PATIENCE_IF_CHEAP = 20, 100


class Plan(NamedTuple):
    method: str = "importance"
    num_samples: int = 500
    """For each chain."""
    warmup: int = 150
    num_chains: int = 2
    init: Mapping[str, float] | None = None
    """Where NUTS starts, for any of the sites."""
    adaptive: bool = True
    """Whether importance sampling may take more than one round."""


class Sample(NamedTuple):
    sites: dict[str, Tensor]
    """`[chains, draws]`"""
    method: str
    log_evidence: float
    """NaN if a prior is improper."""
    evidence_error: float
    divergences: int = 0
    pareto_k: float | None = None
    effective_size: float | None = None
    """That of the importance weights."""


def sample(model: PyroModel, plan: Plan, tick: Tick) -> Sample:
    """It follows `torch.manual_seed`. `tick` is given shares of the whole."""
    density, rng = PosteriorDensity(model), seeded()
    if unknown := (plan.init or {}).keys() - set(density.names):
        raise ValueError(f"init names {listed(unknown)}, but the sites are {listed(density.names, 20)}.")
    with collected(), np.errstate(all="ignore"):
        if (modes := find_modes(density)) is None:
            raise ValueError(model.spec.why_impossible())
        points, found = _drawn(density, modes, plan, rng, tick)
    # Warnings were held back while the sampler roamed. Those that hold where the draws are must be heard.
    flat = points.reshape(-1, points.shape[-1])
    density.parts(flat[:: max(1, len(flat) // 8)])
    if model.spec.symmetry() is not None and not model.priors:  # The defaults are the same for either labelling.
        points = np.apply_along_axis(model.spec.canonical, -1, points)
    found = found._replace(sites=density.at(density.tensor(points)).sites)
    if not density.is_proper:
        return found._replace(log_evidence=math.nan, evidence_error=math.nan)
    return found._replace(log_evidence=found.log_evidence - density.log_prior_mass())


def _drawn(
    density: PosteriorDensity, modes: Mixture, plan: Plan, rng: np.random.Generator, tick: Tick
) -> tuple[Floats, Sample]:
    """`[chains, draws, coordinates]` points, and all else but their sites."""
    count, pareto_k = plan.num_chains * plan.num_samples, None
    if plan.method == "importance":
        budget = _budget(density, plan, count)
        weighted = importance(density, modes, budget, rng, tick)
        pareto_k, size = weighted.pareto_k, weighted.effective_size
        if pareto_k <= WORST_K and size >= _LEAST * budget.first:
            chosen = rng.permutation(stratified(weighted.points, weighted.weights, count, rng))
            evidence = weighted.log_evidence, weighted.evidence_error
            return weighted.points[chosen][None], Sample({}, "importance", *evidence, 0, pareto_k, min(size, count))
        tick(-1.0)
        if plan.adaptive and size > 5 * len(density.names):  # The weights know the shape better than the peak does.
            modes = fit_mixture(weighted.points, weighted.weights, 1, rng)
    points, divergences = _by_nuts(density, modes, plan, rng, tick)
    evidence = bridged_evidence(density, points, rng) if density.is_proper else (math.nan, math.nan)
    return points, Sample({}, "nuts", *evidence, divergences, pareto_k)


def _budget(density: PosteriorDensity, plan: Plan, count: int) -> Budget:
    hints = density.spec.hints
    first = max(min(count, _MOST_IF_EXPENSIVE) if hints.expensive else count, _FEWEST_PROPOSED)
    patience = _PATIENCE_IF_CHEAP if hints.many_peaks else _PATIENCE
    return Budget(first, first * patience if plan.adaptive else first, _ENOUGH * first)


def _by_nuts(
    density: PosteriorDensity, modes: Mixture, plan: Plan, rng: np.random.Generator, tick: Tick
) -> tuple[Floats, int]:
    """The draws, and the number of divergences. In whitened coordinates, warm-up has only the step size to learn."""
    centre, factor = modes.centres[0], modes.factors[0]

    def evaluate(white: Floats) -> tuple[Floats, Floats]:
        with torch.inference_mode(False), torch.enable_grad():
            free = density.tensor(centre + np.nan_to_num(white, posinf=0.0, neginf=0.0) @ factor.T).requires_grad_()
            values = density(free)
            (gradients,) = torch.autograd.grad(values.sum(), free)
        return values.detach().cpu().numpy(), gradients.cpu().numpy() @ factor

    # Each chain starts near another peak, if there are several, so that R-hat shows whether they can cross.
    nearest = modes.centres[np.arange(plan.num_chains) % len(modes.centres)]
    starts = np.linalg.solve(factor, (nearest - centre).T).T + rng.standard_normal(nearest.shape)
    if plan.init is not None:
        starts[:] = np.linalg.solve(factor, density.point_of(plan.init, density.tensor(centre)).cpu().numpy() - centre)
    starts[~np.isfinite(evaluate(starts)[0])] = 0.0
    chains = [Chain(each) for each in rng.spawn(plan.num_chains)]
    share = 1 / plan.num_chains / (plan.warmup + plan.num_samples)
    runs = [
        chain.run(start, plan.warmup, plan.num_samples, lambda: tick(share))
        for chain, start in zip(chains, starts, strict=True)
    ]
    return centre + np.array(side_by_side(runs, evaluate)) @ factor.T, sum(chain.divergences for chain in chains)
