"""Two traits at a correlation of 1 or -1, where they share one liability and are together one ordered trait."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import INCREASING, Value
from torchthresh.distributions import PhyloMultiThreshold, PhyloThreshold
from torchthresh.distributions.multi import JointAncestors
from torchthresh.histories.relabelled import Relabelled
from torchthresh.io.nodes import Context
from torchthresh.models.pairs.ancestors import PairAncestors
from torchthresh.observations.states import Evidence, intervals, states_of, weights_of
from torchthresh.pruning.methods import Spectral
from torchthresh.solvers.bounds import Bounds
from torchthresh.solvers.spectral import SpectralSolver
from torchthresh.tree import Tree

# Thresholds that are closer than this many standard deviations differ only by rounding.
_TIED = 1e-9


def log_prob_between(tree: Tree, lower: Tensor, upper: Tensor) -> Tensor:
    """That a Brownian motion from 0, at rate 1, ends between `[..., num_tips]` bounds."""
    evolution = PhyloThreshold(tree, root_mean=lower.new_zeros(()), validate_args=False).evolution
    return SpectralSolver(evolution, evolution.reduce(), Bounds(lower, upper), Spectral()).log_likelihood()


class _Ordered(NamedTuple):
    """The one trait, whose thresholds are those of both."""

    distribution: PhyloThreshold
    states: Tensor
    """`[2, num_states]` What each trait shows in each of its states."""


class SharedLiability(PhyloMultiThreshold):
    """Each liability is its root plus the same Brownian motion, which for the second is multiplied by `sign`.

    The parameters have no batch. A `root_variance` is that of the motion's start, so it moves both roots together.
    """

    def __init__(
        self,
        tree: Tree,
        sign: float,
        root_mean: Tensor,
        root_variance: float,
        thresholds: Sequence[Value],
        validate_args: bool | None,
    ) -> None:
        self.sign = sign
        super().__init__(
            tree,
            correlation=root_mean.new_tensor([[1.0, sign], [sign, 1.0]]),
            root_mean=root_mean,
            root_variance=root_variance,
            thresholds=thresholds,
            validate_args=validate_args,
        )

    def log_prob(self, value: Value) -> Tensor:
        model = self.placed_with(value)
        states = model.checked_states(value)
        first, second = (
            intervals(Evidence(own, own), cuts, cuts.new_zeros(1), None)
            for own, cuts in zip(states.unbind(-2), model._cuts(), strict=True)
        )
        low, high = (second[0], second[1]) if self.sign > 0 else (-second[1], -second[0])
        found = log_prob_between(self.tree, torch.maximum(first[0], low), torch.minimum(first[1], high))
        return model.scored(found, model.batch_with(states))

    def sample_with_liabilities(self, sample_shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        mean, deviations, _ = self.independent_draws(sample_shape)
        walks = deviations[..., :1, :] * deviations.new_tensor([[1.0], [self.sign]])
        tips = walks[..., : self.tree.num_tips].unbind(-2)
        states = torch.stack([states_of(own, cuts) for own, cuts in zip(tips, self._cuts(), strict=True)], dim=-2)
        return self.placement.result(states), self.placement.result(mean + walks)

    @torch.no_grad()
    def ancestral(self, y: Value) -> JointAncestors:
        model = self.placed_with(y)
        states = model.checked_states(y)
        if states.dim() > 2:
            raise ValueError("At a correlation of 1 or -1, ancestral takes one pair of traits, and no batch.")
        found = model.pair_ancestors(states, model.log_prob(states), Context(self.tree))
        assert found.mean is not None
        assert found.variance is not None
        parts = found.log_likelihood, found.joint_probs, found.state_probs, found.mean, found.variance
        return JointAncestors(*map(model.placement.result, parts), context=found.context, map_source=found.map_source)

    def map_source(self, y: Value) -> Relabelled:  # type: ignore[override]
        source = self.ancestral(y).map_source
        assert isinstance(source, Relabelled)
        return source

    def pair_ancestors(self, states: Tensor, log_likelihood: Tensor, context: Context) -> PairAncestors:
        """Given `[2, num_tips]` states. A tip that lacks one trait may have any of several ordered states."""
        ordered, (rows, columns) = self._as_ordered(), self.num_states
        first, second = (
            weights_of(own, count)[:, shown]
            for own, count, shown in zip(states, self.num_states, ordered.states, strict=True)
        )
        found, cells = (
            ordered.distribution.ancestral(weights=first * second),
            ordered.states[0] * columns + ordered.states[1],
        )
        joint = found.state_probs.new_zeros(self.tree.num_nodes, rows * columns).index_add(1, cells, found.state_probs)
        mean = self.arguments["root_mean"].to(joint)[:, None] + torch.stack([found.mean, self.sign * found.mean])
        source = Relabelled(found.map_source, cells.cpu().numpy(), rows * columns)
        variance = torch.stack([found.variance] * 2)
        return PairAncestors(log_likelihood, joint.unflatten(1, (rows, columns)), mean, variance, context, source)

    def _validate(self) -> None:
        self.evolution.validate()
        for each in self._cuts():
            INCREASING.check("thresholds", each)

    def _cuts(self) -> list[Tensor]:
        """Each trait's thresholds, less its root."""
        roots = self.placement.tensor("root_mean", self.arguments["root_mean"])
        thresholds = (self.placement.tensor("thresholds", each) for each in self.arguments["thresholds"])
        return [own - root for own, root in zip(thresholds, roots, strict=True)]

    def _as_ordered(self) -> _Ordered:
        first, second = self._cuts()
        merged = np.sort(torch.cat([first, self.sign * second]).detach().cpu().numpy())
        unit = math.sqrt(self.tree.height)
        cuts = first.new_tensor(merged[np.diff(merged, prepend=-np.inf) > _TIED * unit])
        inside = torch.cat([cuts[:1] - unit, (cuts[:-1] + cuts[1:]) / 2, cuts[-1:] + unit])
        states = torch.stack([states_of(inside, first), states_of(self.sign * inside, second)]).long()
        variance = self.arguments["root_variance"]
        return _Ordered(PhyloThreshold(self.tree, root_variance=variance, thresholds=cuts), states)
