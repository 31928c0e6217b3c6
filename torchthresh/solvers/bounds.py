"""The tips' data as a solver sees them: about the process's mean, and for the spectral method as intervals."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchthresh.messages import DataWarning, warn
from torchthresh.observations.emission import Emission
from torchthresh.observations.states import States, intervals
from torchthresh.solvers.base import centred
from torchthresh.solvers.evolution import Evolution, Reduced
from torchthresh.solvers.gaussian import SINGULAR, NormalSolver

# To the spectral method an exact value is an interval this narrow, in standard deviations of its branch.
_NARROW = 1e-4


class Bounds(NamedTuple):
    """The tips' part of a `Problem`."""

    lower: Tensor
    upper: Tensor
    cuts: Tensor | None = None
    weights: Tensor | None = None
    log_factors: Tensor | None = None
    """What turns the probability of a narrow interval into the density of an exact value."""

    def emission(self, noise: Tensor) -> Emission:
        whole = Emission.of(self.lower, self.upper, None, noise)
        if self.cuts is None or self.weights is None:
            return whole
        cuts, weights = (part.unflatten(-1, (self.lower.shape[-1], -1)) for part in (self.cuts, self.weights))
        return whole._replace(edges=pad(pad(cuts, (1, 0), value=-torch.inf), (0, 1), value=torch.inf), weights=weights)


def as_bounds(tips: States | Emission, evolution: Evolution, reduced: Reduced) -> Bounds:
    """Counts are no interval, so their bounds only mark the tips that have any."""
    if isinstance(tips, States):
        return _of_states(tips, evolution, reduced)
    if tips.counts is None:
        return _of_emission(as_emission(tips, evolution, reduced), evolution, reduced)
    trials = tips.counts.successes + tips.counts.failures
    lower = torch.where(trials > 0, 0.0, -torch.inf).to(trials.dtype)
    return Bounds(lower, torch.full_like(lower, torch.inf))


def as_emission(tips: States | Emission, evolution: Evolution, reduced: Reduced) -> Emission:
    """Counts stay on the trait's own scale."""
    if isinstance(tips, States):
        return _of_states(tips, evolution, reduced).emission(evolution.noise(reduced))
    if tips.counts is not None:
        return tips
    centre = reduced.mean[..., : evolution.tree.num_tips]
    stretch = _stretch(evolution, reduced)
    edges = centred(tips.edges, centre[..., None], stretch[..., None])
    return tips._replace(edges=edges, point=centred(tips.point, centre, stretch))


def _stretch(evolution: Evolution, reduced: Reduced) -> Tensor:
    stretch = torch.ones_like(reduced.mean) if reduced.stretch is None else reduced.stretch
    return stretch[..., : evolution.tree.num_tips]


def _of_states(states: States, evolution: Evolution, reduced: Reduced) -> Bounds:
    evidence, tips = states.evidence, slice(evolution.tree.num_tips)
    stretch = None if reduced.stretch is None else reduced.stretch[..., tips]
    lower, upper, cuts = intervals(evidence, states.thresholds, reduced.mean[..., tips] + evolution.offset, stretch)
    return Bounds(lower, upper, cuts, None if evidence.weights is None else evidence.weights.flatten(-2))


def _of_emission(emission: Emission, evolution: Evolution, reduced: Reduced) -> Bounds:
    exact, point = ~emission.point.isnan(), emission.point.nan_to_num(0.0)
    variance = (reduced.variance[..., : evolution.tree.num_tips] + evolution.noise(reduced)).detach()
    half = _NARROW * torch.maximum(variance, 1e-6 * reduced.variance.detach().amax(-1, keepdim=True)).sqrt()
    lower = torch.where(exact, point - half, emission.edges[..., 0])
    upper = torch.where(exact, point + half, emission.edges[..., 1])
    # The stretch is 1, but it has a gradient, and a density must be scaled back by it.
    log_factors = torch.where(exact, (_stretch(evolution, reduced) / (2 * half)).log(), 0.0)
    if (exact & (variance == 0)).any():
        singular = NormalSolver(evolution, emission.point).log_likelihood().detach().isnan()
        log_factors = torch.where(singular[..., None], torch.nan, log_factors)
        if singular.any():
            warn(SINGULAR, DataWarning)
    return Bounds(lower, upper, log_factors=log_factors)
