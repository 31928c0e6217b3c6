"""Ancestors of a trait that is its own process plus terms that the likelihood has only at the tips.

One is a linear predictor, which is taken as a Brownian motion of its own. The other is noise that each species has and
does not pass on. To add them to a node's posterior, a *probe* is hung below the node: a tip with no data, on a branch
of the variance that they have there.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchthresh.arguments import Placement
from torchthresh.compiled import Ints
from torchthresh.processes import Brownian
from torchthresh.processes.base import Drift
from torchthresh.processes.paths import gains
from torchthresh.pruning.posteriors import Posteriors
from torchthresh.solvers.base import Solver
from torchthresh.solvers.bounds import Bounds
from torchthresh.solvers.evolution import Evolution
from torchthresh.solvers.gaussian import NormalSolver
from torchthresh.solvers.spectral import SpectralSolver
from torchthresh.tree import Tree
from torchthresh.tree.known import known_tips

# As shares of the variance at the tips: a root's that is as good as flat, and a noise that averages identical tips.
_FLAT, _FAINT = 1e12, 1e-12


class Predictor(NamedTuple):
    """A linear predictor at every node."""

    mean: Tensor
    """`[..., num_nodes]`"""
    variance: Tensor
    at_unit_rate: NormalSolver
    """The same reconstruction from tips that are all 0, with a variance of 1 at the highest."""
    scale: Tensor
    """`[..., 1]` The standard deviation at the highest tip."""

    @classmethod
    def of(cls, tree: Tree, tips: Tensor, rate: Tensor | None = None, from_zero: bool = False) -> "Predictor":
        """
        Args:
            tips: `[..., num_tips]` NaN where it is not known, which is at the same tips throughout a batch.
            rate: By default it is estimated from the contrasts, as by restricted maximum likelihood.
            from_zero: Whether the root is known to be 0. If not, it has a flat prior.
        """
        known = ~tips.reshape(-1, tree.num_tips)[0].isnan()
        centre = torch.zeros_like(tips[..., :1]) if from_zero else tips.nanmean(-1, keepdim=True)
        evolution = Evolution(
            tree,
            Brownian(1 / tree.height),
            Placement(tips.device, None),
            root_variance=0.0 if from_zero else _FLAT,
            tip_variance=_FAINT,
        )
        rule = NormalSolver(evolution, tips - centre).rule()
        mean, variance = rule.posterior()
        if rate is None:
            contrasts, spreads = rule.contrasts()
            # Tips at distance 0 that differ would make the rate infinite, so they count as one.
            apart = spreads > 100 * _FAINT
            degrees = (known.sum() - 1 - (~apart).sum(0)).clamp(min=1)
            total = (contrasts**2 / spreads * apart).sum(0) / degrees
        else:
            total = rate * tree.height
        inner = (0, tree.num_nodes - tree.num_tips)
        seen = pad(known, inner)
        mean = torch.where(seen, pad(tips, inner), centre + mean)
        variance = torch.where(seen | (variance <= 100 * _FAINT), 0.0, variance * total[..., None])
        zeros = torch.where(known, 0.0, torch.nan).to(tips)
        return cls(mean, variance, NormalSolver(evolution, zeros), total[..., None].sqrt())

    def errors(self, shape: torch.Size) -> Tensor:
        """`[*shape, num_nodes]` Joint draws of how far it is from its mean. `shape` ends in the batch and a count."""
        draws = self.at_unit_rate.draws(shape.numel()).view(*shape, -1) * self.scale[..., None, :]
        return draws * (self.variance > 0)[..., None, :]


class Noise(NamedTuple):
    """The part of each species' trait that is not inherited."""

    variance: Tensor
    """`[..., num_nodes]`"""
    species: Ints
    """`[num_nodes]` The node whose noise each has. That is its own, unless they are one species."""

    @classmethod
    def of(cls, tree: Tree, variance: Tensor) -> "Noise":
        """Inner nodes at distance 0 are one species. So are an ancestor and the tip that says what is known of it."""
        species = np.arange(tree.num_nodes)
        for node in np.flatnonzero(tree.branch_lengths[:-1] == 0)[::-1]:
            if node >= tree.num_tips:
                species[node] = species[tree.parents[node]]
        for tip in known_tips(tree):
            species[tree.num_tips :][species[tree.num_tips :] == species[tree.parents[tip]]] = tip
        return cls(variance, species)


class Terms(NamedTuple):
    """`[..., count, num_nodes]` Joint draws of what adds up to the trait, less the solver's centre."""

    walks: Tensor
    """The process's own deviations."""
    errors: Tensor
    """Those of the predictor."""
    noise: Tensor


class PredictorSolver(Solver):
    """Posteriors and draws of the sum.

    Args:
        plain: With the predictor's values at the tips as its offset, and without `noise`. Its `tip_variance` is an
            error of measurement.
    """

    def __init__(self, plain: Solver, predictor: Predictor | None, noise: Noise | None = None) -> None:
        assert isinstance(plain, SpectralSolver | NormalSolver)
        self.plain, self.predictor, self.noise = plain, predictor, noise
        self.centre = plain.centre if predictor is None else plain.centre + predictor.mean
        self._whole = plain
        if noise is not None:
            self._whole = _on(plain, _WithNoisyTips(plain.evolution, noise.variance))
            self.centre = self.centre[..., noise.species]

    @cached_property
    def has_noise(self) -> bool:
        return bool(self.plain.evolution.tip_variance.any())

    def log_likelihood(self) -> Tensor:
        return self._whole.log_likelihood()

    def posteriors(self, noisy: bool) -> Posteriors:
        tree = self.plain.tree
        variance = self.centre.new_zeros(tree.num_nodes) if self.predictor is None else self.predictor.variance
        nodes = np.arange(tree.num_nodes)
        if self.noise is not None:
            variance = variance + pad(self.noise.variance[..., tree.num_tips :], (tree.num_tips, 0))
            nodes = self.noise.species
        found = _on(self._whole, _Probed(self._whole.evolution, variance)).posteriors(noisy)
        return found._replace(places=nodes if found.places is None else found.places[nodes])

    def draws(self, count: int) -> Tensor:
        walks, errors, noise = self.terms(count)
        return walks + errors + noise

    def terms(self, count: int) -> Terms:
        walks = self._whole.draws(count)
        errors = torch.zeros_like(walks) if self.predictor is None else self.predictor.errors(walks.shape[:-1])
        if self.noise is None:
            return Terms(walks, errors, torch.zeros_like(walks))
        tree, variance = self.plain.tree, self.noise.variance[..., None, :]
        _, inherited, log_scale = self.plain.evolution.drift()
        gain = 1.0 if log_scale is None else gains(tree, log_scale)[..., None, :]
        # A tip was drawn with its noise, which takes its share of the step from the parent.
        is_tip = torch.arange(tree.num_nodes, device=walks.device) < tree.num_tips
        share = torch.where(is_tip & (variance > 0), variance / (variance + inherited[..., None, :]), 0.0)
        steps = walks - gain * walks[..., tree.parents.copy()]
        noise = share * steps + (variance * (1 - share)).sqrt() * torch.randn_like(walks)
        return Terms(walks - noise * is_tip, errors, noise[..., self.noise.species])


def _on(solver: SpectralSolver | NormalSolver, evolution: Evolution) -> SpectralSolver | NormalSolver:
    """The same data under another evolution. Any further tips that it has are missing."""
    added = evolution.tree.num_tips - solver.tree.num_tips
    if isinstance(solver, NormalSolver):
        return NormalSolver(evolution, pad(solver.values, (0, added), value=torch.nan))
    return type(solver)(evolution, evolution.reduce(), _padded(solver.bounds, added), solver.method)


class _WithNoisyTips(Evolution):
    """A tip's noise is a part of its branch, so that the tip's trait includes it."""

    def __init__(self, plain: Evolution, variance: Tensor) -> None:
        self.__dict__.update(plain.__dict__)
        tips = plain.tree.num_tips
        self._plain, self._added = plain, pad(variance[..., :tips], (0, plain.tree.num_nodes - tips))

    def drift(self) -> Drift:
        drift = self._plain.drift()
        return drift._replace(variance=drift.variance + self._added)


class _Probed(Evolution):
    """Its tips are the tree's, and then a probe below each inner node. So each has the index of the node it stands for.

    A tip needs no probe, since its variance can go on its own branch.
    """

    def __init__(self, plain: Evolution, variance: Tensor) -> None:
        self.__dict__.update(plain.__dict__)
        tree, inner = plain.tree, np.arange(plain.tree.num_tips, plain.tree.num_nodes)
        parents = np.insert(tree.parents[:-1], tree.num_tips, inner) + len(inner)
        lengths = np.insert(tree.branch_lengths, tree.num_tips, np.zeros(len(inner)))
        self.tree = Tree(np.append(parents, -1), lengths, [*tree.tip_names, *(f"\0node {node}" for node in inner)])
        self._plain, self._added = plain, pad(variance, (0, len(inner)))
        self._sources = torch.from_numpy(np.append(np.arange(tree.num_nodes), inner)).to(variance.device)
        self.branch_lengths = self._with_probes(plain.branch_lengths)
        self.offset, self.tip_variance = (
            pad(part.expand(*part.shape[:-1], tree.num_tips), (0, len(inner)))
            for part in (plain.offset, plain.tip_variance)
        )

    def drift(self) -> Drift:
        mean, variance, log_scale = self._plain.drift()
        return Drift(
            mean if mean.shape[-1] == 1 else mean[..., self._sources],
            self._with_probes(variance) + self._added,
            None if log_scale is None else log_scale[..., self._sources],
        )

    def _with_probes(self, values: Tensor) -> Tensor:
        """From a value for each of the plain tree's branches. A probe's is 0."""
        tips = self._plain.tree.num_tips
        return torch.cat([values[..., :tips], pad(values[..., tips:], (values.shape[-1] - tips, 0))], dim=-1)


def _padded(bounds: Bounds, added: int) -> Bounds:
    """With more tips, which have no data."""
    lower, upper = pad(bounds.lower, (0, added), value=-torch.inf), pad(bounds.upper, (0, added), value=torch.inf)
    if bounds.cuts is None or bounds.weights is None:
        return Bounds(lower, upper)
    num_states = bounds.weights.shape[-1] // bounds.lower.shape[-1]
    cuts = pad(bounds.cuts, (0, added * (num_states - 1)))
    return Bounds(lower, upper, cuts, pad(bounds.weights, (0, added * num_states), value=1.0))
