"""What can draw maps, and how maps are shared among posterior draws or trees."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from torch import Tensor

from torchthresh.compiled import Floats, Ints
from torchthresh.histories.maps import Maps, seeded
from torchthresh.tree import Tree


class Source(ABC):
    """A model with its data. Batched parameters are taken as draws from their posterior."""

    @abstractmethod
    def maps(self, count: int) -> list[Maps]: ...

    @property
    def reference(self) -> Tree | None:
        """The tree whose nodes the results are for, if the maps are on several."""
        return None

    def hidden(self) -> Self:
        """The same, for a chain's own states."""
        raise ValueError("hidden is for Markov models. A liability has no hidden states.")

    def lumped(self, seen_as: Ints) -> Self:
        """The same, with each state taken as another."""
        raise NotImplementedError

    @staticmethod
    def check(data_batch: Sequence[int], *results: Tensor) -> None:
        if math.prod(data_batch) > 1:
            raise ValueError("history is for one trait, but the data have a batch. Call ancestral for each in turn.")
        if not all(each.isfinite().all() for each in results):
            raise ValueError("The data are impossible at these parameters, so they have no history.")


@dataclass(frozen=True, eq=False)
class Pooled(Source):
    """Sources that share the maps by their weights. Their models and trees may differ, but not their tips."""

    sources: Sequence[Source]
    weights: Floats
    tree: Tree

    def maps(self, count: int) -> list[Maps]:
        shares = shares_of(count, self.weights, seeded())
        parts = [part for index, share in shares for part in self.sources[index].maps(share)]
        if any(part.tree.tip_names != self.tree.tip_names for part in parts):
            raise ValueError("Maps can be pooled only on trees that have the same tips, in the same order.")
        if len({part.num_states for part in parts}) > 1:
            raise ValueError("These models have different states, so their maps cannot be pooled.")
        return parts

    @property
    def reference(self) -> Tree:
        return self.tree

    def hidden(self) -> Self:
        return replace(self, sources=[source.hidden() for source in self.sources])


def pooled(sources: Sequence[Source | None], weights: Floats, tree: Tree) -> Pooled | None:
    """None for a continuous trait, which has no sources."""
    return None if None in sources else Pooled(cast(list[Source], sources), weights, tree)


def shares_of(count: int, weights: Floats, rng: np.random.Generator) -> list[tuple[int, int]]:
    """Each index that gets any of `count`, with how many: as near to its weight as can be, and right on average."""
    order = rng.permutation(len(weights))
    bounds = np.cumsum(weights[order]) / weights.sum()
    chosen = np.searchsorted(bounds[:-1], (np.arange(count) + rng.random()) / count, side="right")
    return list(zip(*(each.tolist() for each in np.unique(order[chosen], return_counts=True)), strict=True))


def by_draw(values: Tensor, batch: Sequence[int], own: int) -> Floats:
    """On the host, with one dimension of draws before its `own` last ones."""
    shape = values.shape[values.dim() - own :]
    return values.detach().expand(*batch, *shape).reshape(-1, *shape).double().cpu().numpy().copy()


def with_lengths(tree: Tree, lengths: Floats) -> Tree:
    return tree if np.array_equal(lengths, tree.branch_lengths) else Tree(tree.parents, lengths, tree.tip_names)
