"""Asking questions of the posteriors at many nodes, whatever form each has."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Ints
from torchthresh.remedies import Argument, Message, Remedy

_TERMS_AT_ONCE = 2**18


class Distributions(Protocol):
    """`count` distributions. The last four methods take `[count, columns]` arguments and give as many answers."""

    @property
    def terms(self) -> int:
        """The size of the temporary arrays, for each distribution and column."""

    def take(self, rows: Tensor) -> "Distributions": ...

    def cdf(self, x: Tensor) -> Tensor: ...

    def density(self, x: Tensor) -> Tensor: ...

    def quantile(self, p: Tensor) -> Tensor: ...

    def cumulant(self, order: Tensor) -> Tensor:
        """The mean for order 1, and the variance for order 2."""


class Group(NamedTuple):
    """Posteriors of one form and size."""

    targets: Ints
    """Indices into the flattened `[batch, num_nodes]`."""
    distributions: Distributions


class Posteriors(NamedTuple):
    """The posteriors of a batch of problems."""

    batch: tuple[int, ...]
    num_nodes: int
    groups: Callable[[bool], Iterable[Group]]
    """Takes whether answers must be differentiable in the question's arguments."""
    places: Ints | None = None
    """The index, among these nodes, of each of the tree's; None if they are the tree's."""

    @classmethod
    def once(cls, batch: tuple[int, ...], num_nodes: int, solve: Callable[[], Iterable[Group]]) -> "Posteriors":
        """Posteriors that are worked out when first asked about, and kept."""
        kept: list[list[Group]] = []

        def groups(_: bool) -> list[Group]:
            if not kept:
                kept.append(list(solve()))
            return kept[0]

        return cls(batch, num_nodes, groups)

    def ask(self, question: str, nodes: Ints, arguments: Tensor) -> Tensor:
        """Put a question to some nodes. The answer is NaN for a problem that has no posterior.

        Args:
            question: A method of `Distributions`.
            nodes: `[chosen]` Node indices, which may repeat.
            arguments: Broadcasts to `[*batch, chosen, columns]`, the shape of the result.
        """
        shape = (*self.batch, len(nodes), arguments.shape[-1])
        flat, device = arguments.expand(shape).flatten(0, -2), arguments.device
        nodes = nodes if self.places is None else self.places[nodes]
        by_node = np.argsort(nodes, kind="stable")
        counts = np.bincount(nodes, minlength=self.num_nodes)
        starts = np.cumsum(counts) - counts
        places, answers = [], []
        for targets, distributions in self.groups(moves(arguments)):
            row, node = np.divmod(targets, self.num_nodes)
            members = np.repeat(np.arange(len(node)), counts[node])
            rank = np.arange(len(members)) - np.searchsorted(members, members)
            place = row[members] * len(nodes) + by_node[starts[node[members]] + rank]
            stride = max(1, _TERMS_AT_ONCE // (distributions.terms * max(1, shape[-1])))
            for first in range(0, len(members), stride):
                places.append(torch.from_numpy(place[first : first + stride]).to(device))
                some = distributions.take(torch.from_numpy(members[first : first + stride]).to(device))
                columns = flat[places[-1]].split(max(1, _TERMS_AT_ONCE // distributions.terms), dim=1)
                answers.append(torch.cat([getattr(some, question)(part) for part in columns], dim=1))
        result = flat.new_full(flat.shape, torch.nan)
        return (result.index_copy(0, torch.cat(places), torch.cat(answers)) if places else result).view(shape)


def moves(tensor: Tensor) -> bool:
    """Whether a derivative is being taken through it, in either mode."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or torch.autograd.forward_ad.unpack_dual(
        tensor
    ).tangent is not None


def linked_zero(*tensors: Tensor) -> Tensor:
    """0, with a gradient of 0. Added to a value that was never computed, it keeps `backward` from raising."""
    return torch.stack([tensor.flatten()[:0].sum() for tensor in tensors]).sum()


def refuse_tracing(what: str) -> None:
    if torch.jit.is_tracing():
        raise RuntimeError(
            Message(
                f"{what} cannot be traced, since the grids depend on the parameters.",
                Remedy(" Use ", Argument("jit_compile", False), "."),
            )
        )
