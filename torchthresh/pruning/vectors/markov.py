"""Felsenstein's pruning for a Markov chain on finite states."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchthresh.pruning.compiled import Ints
from torchthresh.pruning.topology import Topology
from torchthresh.pruning.vectors.rule import VectorRule, by_slot


def transition_matrices(generator: Tensor, lengths: Tensor) -> Tensor:
    """`[branches, *batch, states, states]` from `[..., states, states]` and `[branches, *batch]`. NaN if not finite."""
    scaled = generator * lengths[..., None, None]
    # Far past this much change a chain has settled, and matrix_exp would only lose digits.
    size = scaled.detach().abs().amax((-2, -1), keepdim=True)
    usable = size.isfinite()
    result = torch.linalg.matrix_exp(torch.where(usable, scaled / (size / 1e9).clamp(min=1.0), 0.0).contiguous()).clamp(min=0.0)
    return torch.where(usable, result / result.sum(-1, keepdim=True), torch.nan)


class MarkovRule(VectorRule):
    """
    Args:
        generator: `[..., states, states]`
        lengths: `[..., num_nodes]`
        factors: `[..., num_tips, states]` The probability of each tip's data in each state.
        root: Gives the root's weights from its message.
    """

    def __init__(
        self, topology: Topology, batch: tuple[int, ...], generator: Tensor, lengths: Tensor, factors: Tensor, root: Callable[[Tensor], Tensor]
    ) -> None:
        size = generator.shape[-1]
        super().__init__(topology, generator, batch, size, entries_a_slot=0)
        steps = self.schedule.steps
        matrices = transition_matrices(generator, by_slot(topology, lengths, self.batch)[self.index(self.schedule.order)])
        parts = matrices.split([step.slots.stop - step.slots.start for step in steps])
        self._matrices = {int(self.schedule.order[step.slots.start]): part for step, part in zip(steps, parts, strict=True)}
        self._factors, self._root = factors.expand(*batch, -1, -1).movedim(-2, 0), root

    def tip_factors(self, slots: Ints) -> Tensor:
        return self._factors[self.index(self.topology.branch[slots])]

    def carry(self, slots: Ints, own: Tensor) -> Tensor:
        return (self._matrices[int(slots[0])] * own[..., None, :]).sum(-1)

    def carry_back(self, slots: Ints, outside: Tensor, own: Tensor) -> Tensor:
        return (self._matrices[int(slots[0])] * outside[..., None]).sum(-2)

    def root_weights(self, message: Tensor) -> Tensor:
        return self._root(message)
