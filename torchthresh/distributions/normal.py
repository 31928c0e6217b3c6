"""Continuous traits under Gaussian processes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchthresh.arguments import Value, batch_of
from torchthresh.distributions.ancestors import AncestralValues
from torchthresh.distributions.base import FiniteOrMissing, PhyloDistribution
from torchthresh.distributions.liability import Liability
from torchthresh.distributions.solver import Solver
from torchthresh.messages import DataWarning, warn
from torchthresh.processes import Brownian, GaussianProcess, Process
from torchthresh.pruning.densities import Normals, Points
from torchthresh.pruning.posteriors import Group, Posteriors
from torchthresh.pruning.topology import topology_of
from torchthresh.pruning.vectors.normal import NormalRule
from torchthresh.tree import Tree

SINGULAR = (
    "Some tips are at distance 0 from each other or from a fixed root, so their exact values have no density. "
    "Give a tip_variance for measurement error, or keep one of each such set."
)


class NormalSolver(Solver):
    def __init__(self, liability: Liability, values: Tensor) -> None:
        self.liability = liability
        self.tree = liability.tree
        self.values = values
        self.drift = liability.drift()
        self.centre = self.drift.mean.expand(*self.drift.mean.shape[:-1], self.tree.num_nodes)
        self.observed = ~values.isnan()
        deviations = torch.where(self.observed, values, 0.0) - self.centre[..., : self.tree.num_tips] - liability.offset
        self.deviations = torch.where(self.observed, deviations, 0.0)
        self.batch = batch_of(self.drift.variance, self.deviations, liability.tip_variance)

    def rule(self, deviations: Tensor | None = None) -> NormalRule:
        """`deviations` may have more batch dimensions in front."""
        batch = self.batch if deviations is None else deviations.shape[:-1]
        tips = self.deviations if deviations is None else deviations, self.observed, self.liability.tip_variance
        return NormalRule(topology_of(self.tree), batch, self.drift.variance, self.drift.log_scale, *tips)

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
        nodes, tips = self.liability.rsample(torch.Size([count, *self.batch]))
        correction, _ = self.rule(torch.where(self.observed, self.values - tips, 0.0)).posterior()
        return (nodes + correction - self.centre).movedim(0, -2)

    def leave_one_out(self) -> Tensor:
        mean, variance = (part[..., : self.tree.num_tips] for part in self.rule().posterior(leave_out=True))
        others = torch.distributions.Normal(mean, (variance + self.liability.tip_variance).sqrt(), validate_args=False)
        return torch.where(self.observed, others.log_prob(self.deviations), 0.0)


class PhyloNormal(PhyloDistribution):
    """A continuous trait at a tree's tips: the multivariate normal of a Gaussian process, computed in O(n).

    A tip's value is `trait + offset + noise`, and NaN where it is missing. The arguments are those of `PhyloThreshold`;
    `tip_variance` is the measurement error.
    """

    has_rsample = True
    # Pyro can then also sample this as a latent variable.
    support = constraints.real_vector

    def __init__(
        self,
        tree: Tree,
        process: Process | None = None,
        *,
        root_mean: Value = 0.0,
        root_variance: Value = 0.0,
        offset: Value = 0.0,
        tip_variance: Value = 0.0,
        branch_lengths: Value | None = None,
        validate_args: bool | None = None,
    ) -> None:
        process = Brownian() if process is None else process
        if not isinstance(process, GaussianProcess):
            raise ValueError(
                f"process must be a Gaussian process such as Brownian(), not {process!r:.60}. PhyloTrait takes others."
            )
        self.process = process
        self._given: dict[str, Any] = {
            "root_mean": root_mean,
            "root_variance": root_variance,
            "offset": offset,
            "tip_variance": tip_variance,
            "branch_lengths": branch_lengths,
        }
        super().__init__(tree, [*process._parameters().values(), *self._given.values()], validate_args)

    @property
    def mean(self) -> Tensor:
        mean = self._liability.reduce().mean[..., : self.tree.num_tips] + self._liability.offset
        return self._placement.result(mean).expand(self.shape())

    def log_prob(self, value: Value) -> Tensor:
        """The log density of `[..., num_tips]` values."""
        model = self._meeting(value)
        values = model._values(value)
        result = NormalSolver(model._liability, values).log_likelihood()
        if self._validate_args and not torch._is_all_true(~result.isnan()):
            warn(SINGULAR, DataWarning)
        return model._placement.result(result).expand(self._shape_with(values))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self._placement.result(self._liability.rsample(torch.Size(sample_shape) + self.batch_shape)[1])

    def ancestral(self, y: Value) -> AncestralValues:
        """The posterior at every node."""
        model = self._meeting(y, copying=True)
        values = model._values(y)
        return AncestralValues(model, NormalSolver(model._liability, values), values, torch.zeros_like(values))

    def _values(self, value: Value) -> Tensor:
        values = self._tips(value)
        if self._validate_args:
            self._require(FiniteOrMissing().check(values), values, "finite numbers")
        return values

    def _place(self) -> dict[str, Sequence[int]]:
        self._liability = Liability(self.tree, self.process, self._placement, **self._given)
        return dict(self._liability.batch_shapes)

    def _validate(self) -> None:
        self._liability.validate()
