"""The ancestors of two discrete traits."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchthresh.histories.history import Mapped
from torchthresh.histories.sources import Source
from torchthresh.io.nodes import AtNodes, Context, JointAtNodes


@dataclass(frozen=True, eq=False)
class TraitAncestors(Mapped, AtNodes):
    """One trait's part of a pair's posterior, as `ancestral_table` and `plot_tree` take it."""

    state_probs: Tensor
    mean: Tensor | None
    variance: Tensor | None
    context: Context = field(repr=False)
    map_source: Source | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class PairAncestors(Mapped, JointAtNodes):
    """What `ancestral` gives for a fit of two traits.

    The states of its `history` are `first * num_second + second`. Its `first` and `second` have histories of their own.

    Attributes:
        log_likelihood: At the estimates.
        joint_probs: `[num_nodes, num_first, num_second]` The probability of each combination of states.
        mean, variance: `[2, num_nodes]` Of the liabilities; None for a Markov model.
    """

    log_likelihood: Tensor
    joint_probs: Tensor
    mean: Tensor | None
    variance: Tensor | None
    context: Context = field(repr=False)
    map_source: Source | None = field(default=None, repr=False)

    @property
    def state_probs(self) -> Tensor:
        """`[2, num_nodes, max_states]` With 0 for the states that a trait lacks."""
        most = max(self.joint_probs.shape[1:])
        each = self.first.state_probs, self.second.state_probs
        return torch.stack([pad(probs, (0, most - probs.shape[1])) for probs in each])

    @property
    def first(self) -> TraitAncestors:
        return self._trait(0)

    @property
    def second(self) -> TraitAncestors:
        return self._trait(1)

    def _trait(self, which: int) -> TraitAncestors:
        mean, variance = (None if both is None else both[which] for both in (self.mean, self.variance))
        seen_as = np.indices(self.joint_probs.shape[1:])[which].ravel()
        source = None if self.map_source is None else self.map_source.lumped(seen_as)
        context = Context(self.context.tree, root=self.root)
        return TraitAncestors(self.joint_probs.sum(2 - which), mean, variance, context, source)
