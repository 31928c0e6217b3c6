"""Ancestors of a trait that is its own process plus a linear predictor, which is seen only at the tips.

The predictor is taken as a Brownian motion of its own. To add it to a node's posterior, a *probe* is hung below the
node: a tip with no data, on a branch of the variance that the predictor has there.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchthresh.arguments import Placement
from torchthresh.processes import Brownian
from torchthresh.processes.base import Drift
from torchthresh.pruning.posteriors import Posteriors
from torchthresh.solvers.base import Solver
from torchthresh.solvers.bounds import Bounds
from torchthresh.solvers.evolution import Evolution
from torchthresh.solvers.gaussian import NormalSolver
from torchthresh.solvers.spectral import SpectralSolver
from torchthresh.tree import Tree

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


class PredictorSolver(Solver):
    """Posteriors and draws of the sum. `plain` must have the predictor's values at the tips as its offset."""

    def __init__(self, plain: Solver, predictor: Predictor) -> None:
        assert isinstance(plain, SpectralSolver | NormalSolver)
        self.plain, self.predictor = plain, predictor
        self.centre = plain.centre + predictor.mean

    @cached_property
    def has_noise(self) -> bool:
        return bool(self.plain.evolution.tip_variance.any())

    def log_likelihood(self) -> Tensor:
        return self.plain.log_likelihood()

    def posteriors(self, noisy: bool) -> Posteriors:
        tree, plain = self.plain.tree, self.plain
        evolution, added = _Probed(plain.evolution, self.predictor.variance), tree.num_nodes
        if isinstance(plain, NormalSolver):
            probed: Solver = NormalSolver(evolution, pad(plain.values, (0, added), value=torch.nan))
        else:
            probed = type(plain)(evolution, evolution.reduce(), _padded(plain.bounds, added), plain.method)
        places = tree.num_tips + np.arange(tree.num_nodes)
        if noisy:
            places[: tree.num_tips] = np.arange(tree.num_tips)
        return probed.posteriors(noisy=True)._replace(places=places)

    def draws(self, count: int) -> Tensor:
        draws = self.plain.draws(count)
        return draws + self.predictor.errors(draws.shape[:-1])


class _Probed(Evolution):
    """Its tips are one below each of the tree's, which takes the data; and then a probe below each node."""

    def __init__(self, plain: Evolution, variance: Tensor) -> None:
        self.__dict__.update(plain.__dict__)
        tree = plain.tree
        below = np.append(np.arange(tree.num_tips), np.arange(tree.num_nodes))
        parents = np.concatenate([below, tree.parents[:-1]]) + len(below)
        names = [*tree.tip_names, *(f"\0node {node}" for node in range(tree.num_nodes))]
        self.tree = Tree(np.append(parents, -1), np.append(np.zeros(len(below)), tree.branch_lengths), names)
        self.branch_lengths = pad(plain.branch_lengths, (len(below), 0))
        self.offset, self.tip_variance = (
            pad(part.expand(*part.shape[:-1], tree.num_tips), (0, tree.num_nodes))
            for part in (plain.offset, plain.tip_variance)
        )
        self._plain = plain
        self._sources = torch.from_numpy(np.append(below, np.arange(tree.num_nodes))).to(variance.device)
        self._added = pad(variance[..., self._sources[: len(below)]], (0, tree.num_nodes))

    def drift(self) -> Drift:
        mean, variance, log_scale = self._plain.drift()
        return Drift(
            mean if mean.shape[-1] == 1 else mean[..., self._sources],
            pad(variance, (self.tree.num_tips, 0)) + self._added,
            None if log_scale is None else log_scale[..., self._sources],
        )


def _padded(bounds: Bounds, added: int) -> Bounds:
    """With more tips, which have no data."""
    lower, upper = pad(bounds.lower, (0, added), value=-torch.inf), pad(bounds.upper, (0, added), value=torch.inf)
    if bounds.cuts is None or bounds.weights is None:
        return Bounds(lower, upper)
    num_states = bounds.weights.shape[-1] // bounds.lower.shape[-1]
    cuts = pad(bounds.cuts, (0, added * (num_states - 1)))
    return Bounds(lower, upper, cuts, pad(bounds.weights, (0, added * num_states), value=1.0))
