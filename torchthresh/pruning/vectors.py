"""The rule whose messages are vectors that multiply at a node and pass through a linear map along a branch."""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchthresh.compiled import Ints
from torchthresh.pruning import passes
from torchthresh.pruning.schedule import Kind, Schedule, Step, make_schedule
from torchthresh.pruning.topology import Topology

# Above this many matrix entries in all, a step's matrices are made again for the gradient instead of being kept.
_KEPT_ENTRIES = 3 * 2**24


@lru_cache(maxsize=16)
def level_schedule(topology: Topology, slots_a_step: int) -> Schedule:
    kind = np.where(topology.left < 0, Kind.TIP, np.where(topology.parent < 0, Kind.ORIGIN, Kind.FORK))[None]
    return make_schedule(topology.parent, topology.left, topology.right, kind, np.ones_like(kind), slots_a_step)


def by_slot(topology: Topology, values: Tensor, batch: tuple[int, ...]) -> Tensor:
    """`[..., num_nodes]` values of branches, as `[slots, *batch]` with 0 at added slots. Batch sizes of 1 stay so."""
    padded = torch.nn.functional.pad(values, (0, 1)).movedim(-1, 0)
    padded = padded.reshape(len(padded), *[1] * (len(batch) + 1 - padded.dim()), *padded.shape[1:])
    return padded[torch.from_numpy(topology.branch).to(values.device)]


class Memo(NamedTuple):
    children: Tensor | None
    own: Tensor
    """The product of the children's messages, or a tip's factor."""


class Messages(NamedTuple):
    """What meets at some slots: the message from the rest of the tree, and that from their own clades."""

    slots: Ints
    outside: Tensor
    own: Tensor


class VectorRule(ABC):
    """A `Rule` with `[slots, *batch, size]` messages. The root's stem is in the weights that the origin applies."""

    def __init__(
        self, topology: Topology, like: Tensor, batch: tuple[int, ...], size: int, entries_a_slot: int
    ) -> None:
        self.topology, self.batch = topology, tuple(batch)
        self.taped = torch.is_grad_enabled() or torch._C._are_functorch_transforms_active()
        self.schedule = level_schedule(topology, max(1, 2**21 // max(1, entries_a_slot)))
        self.reserved = torch.stack([like.new_zeros((*batch, size)), like.new_ones((*batch, size))])
        self.recompute = entries_a_slot * len(topology.parent) > _KEPT_ENTRIES

    @abstractmethod
    def tip_factors(self, slots: Ints) -> Tensor: ...

    @abstractmethod
    def carry(self, slots: Ints, own: Tensor) -> Tensor:
        """Up the branches: a linear map, but at tips that have a closed form. It is the identity at the root."""

    @abstractmethod
    def root_weights(self, message: Tensor) -> Tensor: ...

    def carry_back(self, slots: Ints, outside: Tensor, own: Tensor) -> Tensor:
        """Down the branches: by default, the transpose of `carry`."""
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            probe = torch.zeros_like(own, requires_grad=True)
            return torch.autograd.grad(self.carry(slots, probe), probe, outside, create_graph=differentiable)[0]

    def up(self, step: Step, from_children: Tensor | None) -> tuple[Tensor, Tensor, Any]:
        slots, children = self.schedule.order[step.slots], None
        if from_children is None:
            own = self.tip_factors(slots).expand(len(slots), *self.reserved.shape[1:])
        elif step.kind == Kind.ORIGIN:
            return from_children, (self.root_weights(from_children) * from_children).sum(-1), Memo(None, from_children)
        else:
            children = from_children.unflatten(0, (2, -1))
            own = children[0] * children[1]
        if self.recompute and torch.is_grad_enabled():
            message = checkpoint(self.carry, slots, own, use_reentrant=False, preserve_rng_state=False)
        else:
            message = self.carry(slots, own)
        return *_rescaled(message), Memo(children, own)

    def descend(self, step: Step, from_parents: Tensor, memo: Memo) -> Tensor:
        if step.kind == Kind.ORIGIN:
            return self.root_weights(memo.own).expand_as(memo.own)
        return _rescaled(self.carry_back(self.schedule.order[step.slots], from_parents, memo.own))[0]

    def down(self, step: Step, outside: Tensor, memo: Memo) -> Tensor:
        return outside if memo.children is None else (memo.children.flip(0) * outside).flatten(0, 1)

    def log_likelihood(self) -> Tensor:
        return _log_product(passes.inside(self, keep_trail=False).factors)

    def visits(self, inside: passes.Inside | None = None) -> list[Messages]:
        """The outside pass, but for the origin's step."""
        inside = passes.inside(self, keep_trail=True) if inside is None else inside
        return [
            Messages(self.schedule.order[each.step.slots], each.outside, each.memo.own)
            for each in passes.outside(self, inside.trail)
            if each.step.kind != Kind.ORIGIN
        ]

    def by_node(self, visits: list[Messages]) -> tuple[Tensor, Tensor]:
        """`[num_nodes, *batch, size]` Each node's outside message, and its own."""
        order = self.index(np.argsort(np.concatenate([each.slots for each in visits]))[self.topology.slot])
        return torch.cat([each.outside for each in visits])[order], torch.cat([each.own for each in visits])[order]

    def posterior(self) -> tuple[Tensor, Tensor]:
        """The log-likelihood; and `[*batch, num_nodes, size]` the product of each node's messages, summing to 1."""
        inside = passes.inside(self, keep_trail=True)
        outside, own = self.by_node(self.visits(inside))
        weights = (outside * own).movedim(0, -2)
        return _log_product(inside.factors), weights / weights.sum(-1, keepdim=True)

    def index(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.reserved.device)


def _log_product(factors: Tensor) -> Tensor:
    """At impossible data the gradient is 0, not NaN."""
    return torch.where(factors == 0, -torch.inf, torch.where(factors == 0, 1.0, factors).log()).sum(0)


def _rescaled(message: Tensor) -> tuple[Tensor, Tensor]:
    """Any factor will do, so it needs no gradient."""
    factor = message.detach().abs().amax(-1)
    factor = torch.where(factor > 1e-300, factor, 1.0)
    return message / factor[..., None], factor
