"""A trait whose states have no order."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchthresh.arguments import Value
from torchthresh.distributions.ancestors import TupleAtNodes
from torchthresh.distributions.joint import JointDistribution
from torchthresh.io.nodes import Context
from torchthresh.messages import AccuracyWarning, warn
from torchthresh.observations.states import StateOrMissing
from torchthresh.processes import Process
from torchthresh.pruning.methods import Spectral
from torchthresh.remedies import Message, Option, Remedy
from torchthresh.solvers.evolution import safe_sqrt
from torchthresh.solvers.joint import UnorderedSolver
from torchthresh.tree import Tree


class _UnorderedFields(NamedTuple):
    log_likelihood: Tensor
    state_probs: Tensor
    """`[..., num_nodes, num_states]`"""


class UnorderedAncestors(TupleAtNodes, _UnorderedFields):
    """The posterior at every node, with no gradient. Tips are as in `AncestralStates`."""


class PhyloUnordered(JointDistribution):
    """A trait whose state is the one with the largest of K independent liabilities.

    Each has half the variance of the process, of the root and of the noise, so that a difference between two has the
    whole. With two states this is therefore `PhyloThreshold`. Three states can have thousands of tips, and four some
    dozens. For more, use `correlations`. Dimensions to the left of those shown are batch dimensions, and broadcast.

    Args:
        root_mean: `[K]` Only its differences matter.
        offset, tip_variance: `[K, num_tips]`, where either may be 1; `[num_tips]`; or a scalar.
        tree, process, root_variance, branch_lengths, method, validate_args: As for `PhyloMultiThreshold`.
    """

    def __init__(
        self,
        tree: Tree,
        process: Process | None = None,
        *,
        root_mean: Value,
        root_variance: Value = 0.0,
        offset: Value = 0.0,
        tip_variance: Value = 0.0,
        branch_lengths: Value | None = None,
        method: Spectral | None = None,
        validate_args: bool | None = None,
    ) -> None:
        given = {
            "root_mean": root_mean,
            "root_variance": root_variance,
            "offset": offset,
            "tip_variance": tip_variance,
            "branch_lengths": branch_lengths,
        }
        super().__init__(tree, process, given, method, validate_args)

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.independent(StateOrMissing(self.num_states), 1)

    def sample_with_liabilities(self, sample_shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        """Draw `[..., num_tips]` states, and `[..., K, num_nodes]` liabilities, without offset and noise."""
        mean, deviations, noise = self.independent_draws(sample_shape)
        nodes = mean + deviations / math.sqrt(2)
        tips = nodes[..., : self.tree.num_tips] + self.evolution.offset
        tips = tips + safe_sqrt(self.evolution.tip_variance / 2) * noise
        states = torch.where(tips.isnan().any(-2), torch.nan, tips.argmax(-2).to(tips.dtype))
        return self.placement.result(states), self.placement.result(nodes)

    @torch.no_grad()
    def ancestral(self, y: Value) -> UnorderedAncestors:
        """The posterior at every node, given states as for `log_prob`."""
        model = self.placed_with(y)
        states = model.checked_states(y)
        solver, batch = model.solver(states), model.batch_with(states)
        probs, log_likelihood = solver.posteriors().probabilities, solver.log_likelihood()
        if (probs.isnan().any(-1).any(-1) & log_likelihood.isfinite()).any():
            warn(
                Message(
                    "Some nodes are at distance 0 from a tip that has another offset, and their probabilities are NaN.",
                    Remedy(" Give ", Option("--min-length"), ".", otherwise=Remedy(" Give a tip_variance.")),
                ),
                AccuracyWarning,
            )
        fields = map(model.placement.result, (log_likelihood.expand(batch), probs.expand(*batch, -1, -1)))
        return UnorderedAncestors(*fields, context=Context(self.tree, ordered=False), map_source=self.map_source(y))

    def _place(self) -> dict[str, Sequence[int]]:
        shape = self.placement.tensor("root_mean", self.arguments["root_mean"]).shape
        if not shape or shape[-1] < 2:
            raise ValueError(
                f"root_mean must end in a value for each of two or more states, but has shape {tuple(shape)}."
            )
        self.num_states = int(shape[-1])
        return self.place_liabilities(self.num_states, "state")

    def _validate(self) -> None:
        self.evolution.validate()

    def checked_states(self, value: Value) -> Tensor:
        states = self.tip_values(value)
        if self._validate_args:
            valid = StateOrMissing(self.num_states).check(states)
            self.require(
                valid, states, f"states from 0 to {self.num_states - 1}", " Does root_mean have a value for each?"
            )
        return states

    def solver(self, states: Tensor) -> UnorderedSolver:
        return UnorderedSolver(self.evolution, states, self.num_states, self.method, self._validate_args)
