"""Felsenstein's pruning for a Markov chain on finite states."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchthresh.compiled import Ints
from torchthresh.processes.gaussian import mean_growth
from torchthresh.pruning.topology import Topology
from torchthresh.pruning.vectors import VectorRule, by_slot


def transition_matrices(generator: Tensor, lengths: Tensor) -> Tensor:
    """`[branches, *batch, states, states]` from `[..., states, states]` and `[branches, *batch]`. NaN if not finite."""
    if not torch.is_grad_enabled() and _is_plainly_symmetric(generator, lengths):
        values, vectors = torch.linalg.eigh(generator)
        # The largest eigenvalue is 0, and rounding would make it grow.
        changes = torch.expm1(values[..., :-1] * lengths[..., None])
        moved = torch.einsum("b...k,...ijk->b...ij", changes, vectors[..., :, None, :-1] * vectors[..., None, :, :-1])
        return (moved + torch.eye(generator.shape[-1], dtype=moved.dtype, device=moved.device)).clamp(min=0.0)
    scaled = generator * lengths[..., None, None]
    if generator.shape[-1] == 2:
        moved = scaled * mean_growth(scaled[..., :1, :1] + scaled[..., 1:, 1:])
        return (moved + torch.eye(2, dtype=moved.dtype, device=moved.device)).clamp(min=0.0)
    # Far past this much change a chain has settled, and matrix_exp would only lose digits.
    size = scaled.detach().abs().amax((-2, -1), keepdim=True)
    usable = size.isfinite()
    result = torch.linalg.matrix_exp(torch.where(usable, scaled / (size / 1e9).clamp(min=1.0), 0.0).contiguous()).clamp(
        min=0.0
    )
    return torch.where(usable, result / result.sum(-1, keepdim=True), torch.nan)


def _is_plainly_symmetric(generator: Tensor, lengths: Tensor) -> bool:
    """Whether eigenvectors are accurate. They are many times quicker, but have no gradient where eigenvalues meet."""
    if torch._C._are_functorch_transforms_active() or torch.jit.is_tracing() or generator.shape[-1] == 2:
        return False
    sizes = generator.abs()
    least, most = sizes.where(sizes > 0, torch.inf).amin((-2, -1)), sizes.amax((-2, -1))
    moderate = (most < 1e6 * least) & (least * lengths.amax(0) > 1e-3) & (most * lengths.amax(0) < 1e6)
    return bool(torch.equal(generator, generator.mT) and moderate.all())


class MarkovRule(VectorRule):
    """
    Args:
        generator: `[..., states, states]`
        lengths: `[..., num_nodes]`
        factors: `[..., num_tips, states]` The probability of each tip's data in each state.
        root: Gives the root's weights from its message.
    """

    def __init__(
        self,
        topology: Topology,
        batch: tuple[int, ...],
        generator: Tensor,
        lengths: Tensor,
        factors: Tensor,
        root: Callable[[Tensor], Tensor],
    ) -> None:
        size = generator.shape[-1]
        super().__init__(topology, generator, batch, size, entries_a_slot=0)
        steps = self.schedule.steps
        matrices = transition_matrices(
            generator, by_slot(topology, lengths, self.batch)[self.index(self.schedule.order)]
        )
        parts = matrices.split([step.slots.stop - step.slots.start for step in steps])
        self._matrices = {
            int(self.schedule.order[step.slots.start]): part for step, part in zip(steps, parts, strict=True)
        }
        self._factors, self._root = factors.expand(*batch, -1, -1).movedim(-2, 0), root

    def tip_factors(self, slots: Ints) -> Tensor:
        return self._factors[self.index(self.topology.branch[slots])]

    def carry(self, slots: Ints, own: Tensor) -> Tensor:
        return (self._matrices[int(slots[0])] * own[..., None, :]).sum(-1)

    def carry_back(self, slots: Ints, outside: Tensor, own: Tensor) -> Tensor:
        return (self._matrices[int(slots[0])] * outside[..., None]).sum(-2)

    def root_weights(self, message: Tensor) -> Tensor:
        return self._root(message)
