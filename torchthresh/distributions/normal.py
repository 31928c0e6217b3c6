"""Continuous traits under Gaussian processes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchthresh.arguments import Value
from torchthresh.distributions.ancestors import AncestralValues, Conditioned
from torchthresh.distributions.base import FiniteOrMissing, PhyloDistribution, held_by
from torchthresh.messages import DataWarning, warn
from torchthresh.processes import Brownian, GaussianProcess, Process
from torchthresh.solvers.evolution import Evolution
from torchthresh.solvers.gaussian import SINGULAR, NormalSolver
from torchthresh.tree import Tree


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
        self.arguments: dict[str, Any] = {
            "root_mean": root_mean,
            "root_variance": root_variance,
            "offset": offset,
            "tip_variance": tip_variance,
            "branch_lengths": branch_lengths,
        }
        super().__init__(tree, [*held_by(process), *self.arguments.values()], validate_args)

    @property
    def mean(self) -> Tensor:
        mean = self.evolution.reduce().mean[..., : self.tree.num_tips] + self.evolution.offset
        return self.placement.result(mean).expand(self.shape())

    def log_prob(self, value: Value) -> Tensor:
        """The log density of `[..., num_tips]` values."""
        model = self.placed_with(value)
        values = model._values(value)
        result = NormalSolver(model.evolution, values).log_likelihood()
        if self._validate_args and not torch._is_all_true(~result.isnan()):
            warn(SINGULAR, DataWarning)
        return model.scored(result, self.shape_with(values))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.placement.result(self.evolution.rsample(torch.Size(sample_shape) + self.batch_shape)[1])

    def ancestral(self, y: Value) -> AncestralValues:
        """The posterior at every node."""
        return self.conditioned(y).ancestors()

    def conditioned(self, y: Value) -> Conditioned:
        model = self.placed_with(y, copying=True)
        values = model._values(y)
        return Conditioned(model, NormalSolver(model.evolution, values), values, torch.zeros_like(values))

    def _values(self, value: Value) -> Tensor:
        values = self.tip_values(value)
        if self._validate_args:
            self.require(FiniteOrMissing().check(values), values, "finite numbers")
        return values

    def _place(self) -> dict[str, Sequence[int]]:
        self.evolution = Evolution(self.tree, self.process, self.placement, **self.arguments)
        return dict(self.evolution.batch_shapes)

    def _validate(self) -> None:
        self.evolution.validate()
