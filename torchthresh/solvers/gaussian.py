"""The solver for a Gaussian process whose values at the tips are seen, exactly or with normal error."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import batch_of
from torchthresh.processes.paths import gains
from torchthresh.pruning.densities import Normals, Points
from torchthresh.pruning.gaussian import NormalRule
from torchthresh.pruning.posteriors import Group, Posteriors
from torchthresh.pruning.topology import topology_of
from torchthresh.solvers.base import Solver
from torchthresh.solvers.evolution import Evolution

SINGULAR = (
    "Some tips are at distance 0 from each other or from a fixed root, so their exact values have no density. "
    "Give a tip_variance for measurement error, or keep one of each such set."
)


class NormalSolver(Solver):
    def __init__(self, evolution: Evolution, values: Tensor) -> None:
        self.evolution = evolution
        self.tree = evolution.tree
        self.values = values
        self.drift = evolution.drift()
        self.centre = self.drift.mean.expand(*self.drift.mean.shape[:-1], self.tree.num_nodes)
        self.observed = ~values.isnan()
        deviations = torch.where(self.observed, values, 0.0) - self.centre[..., : self.tree.num_tips] - evolution.offset
        self.deviations = torch.where(self.observed, deviations, 0.0)
        self.batch = batch_of(self.drift.variance, self.deviations, evolution.tip_variance)

    def rule(self, deviations: Tensor | None = None) -> NormalRule:
        """`deviations` may have more batch dimensions in front."""
        batch = self.batch if deviations is None else deviations.shape[:-1]
        deviations = self.deviations if deviations is None else deviations
        _, variance, log_scale = self.drift
        gain = torch.ones_like(variance) if log_scale is None else gains(self.tree, log_scale)
        noise = self.evolution.tip_variance
        return NormalRule(topology_of(self.tree), batch, variance, gain, deviations, self.observed, noise)

    def log_likelihood(self) -> Tensor:
        return self.rule().log_likelihood()

    def posteriors(self, noisy: bool) -> Posteriors:
        def solve() -> Iterator[Group]:
            possible = ~self.log_likelihood().detach().isneginf()[..., None]
            mean, variance = (part.reshape(-1, 1) for part in self.rule().posterior())
            for spread in (True, False):
                chosen = ((variance > 0) == spread)[:, 0] & possible.expand(*self.batch, self.tree.num_nodes).flatten()
                yield Group(
                    np.flatnonzero(chosen.cpu().numpy()),
                    Normals(mean[chosen], variance[chosen]) if spread else Points(mean[chosen]),
                )

        return Posteriors.once(self.batch, self.tree.num_nodes, solve)

    def draws(self, count: int) -> Tensor:
        """A draw from the prior, moved by the posterior mean of how far its tips miss the data."""
        nodes, tips = self.evolution.rsample(torch.Size([count, *self.batch]))
        correction, _ = self.rule(torch.where(self.observed, self.values - tips, 0.0)).posterior()
        return (nodes + correction - self.centre).movedim(0, -2)

    def leave_one_out(self) -> Tensor:
        mean, variance = (part[..., : self.tree.num_tips] for part in self.rule().posterior(leave_out=True))
        others = torch.distributions.Normal(mean, (variance + self.evolution.tip_variance).sqrt(), validate_args=False)
        return torch.where(self.observed, others.log_prob(self.deviations), 0.0)
