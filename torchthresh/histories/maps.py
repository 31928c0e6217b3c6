"""Maps of a trait on one tree, and the sums that are taken over them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchthresh.compiled import Flags, Floats
from torchthresh.histories.skeleton import Skeleton
from torchthresh.tree import Tree

EVENT = np.dtype([("map", "i4"), ("node", "i4"), ("at", "f8"), ("start", "i2"), ("end", "i2")])
"""A change of state on the branch above `node`, `at` a share of the way down. Those on a branch are in order."""
NO_EVENT = 0.0, 0.0, 0.0, 0.0, 0.0
"""What a compiled list of events starts with, so that its type is known."""
# A tip this near the highest, as a share of the height, differs from it only by the rounding of a file.
_LIVING = 1e-4


def as_events(rows: Floats) -> NDArray[np.void]:
    """From a column for each field, and `NO_EVENT` as the first row."""
    return np.rec.fromarrays(rows[1:].T, dtype=EVENT).view(np.ndarray)


def seeded() -> np.random.Generator:
    """It follows `torch.manual_seed`."""
    return np.random.default_rng(torch.randint(2**62, (2,), device="cpu").tolist())


class Maps(NamedTuple):
    tree: Tree
    skeleton: Skeleton
    states: NDArray[np.int16]
    """`[maps, num_nodes]`"""
    changes: NDArray[np.void]
    """What counts as a change."""
    path: NDArray[np.void]
    """What gives the state at any time. It may be the `changes` themselves."""
    of_liability: Flags
    """`[maps]` Whether each is from a threshold model."""
    from_noise: Floats
    """`[maps]` The changes that the inherited part of a liability does not have."""
    undone: Floats
    """`[maps]` The changes that pair off with an opposite one on the same branch."""

    @property
    def num_states(self) -> int:
        return int(self.skeleton.likeliest.shape[1])

    @classmethod
    def joined(cls, parts: Sequence["Maps"]) -> "Maps":
        """They must be on one tree, and of the same data. Their models may differ."""
        before = np.cumsum([0, *(len(part.states) for part in parts[:-1])])

        def events(lists: list[NDArray[np.void]]) -> NDArray[np.void]:
            found = np.concatenate(lists)
            found["map"] += np.repeat(before, [len(each) for each in lists])
            return found

        changes = events([part.changes for part in parts])
        path = changes if all(part.path is part.changes for part in parts) else events([part.path for part in parts])
        states, of_liability, from_noise, undone = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("states", "of_liability", "from_noise", "undone")
        )
        return cls(parts[0].tree, parts[0].skeleton, states, changes, path, of_liability, from_noise, undone)

    def counts(self) -> Floats:
        """`[maps, from, to]`"""
        counts = np.zeros((len(self.states), self.num_states, self.num_states))
        np.add.at(counts, (self.changes["map"], self.changes["start"], self.changes["end"]), 1.0)
        return counts

    def times(self) -> Floats:
        """`[maps, num_states]` Each branch is given to its parent's state, and each event moves what is left of it."""
        path, lengths = self.path, self.tree.branch_lengths
        times = self._by_parent_state(lengths[:-1])
        left = (1 - path["at"]) * lengths[path["node"]]
        np.add.at(times, (path["map"], path["end"]), left)
        np.add.at(times, (path["map"], path["start"]), -left)
        return times.clip(min=0.0)

    def lineages(self, ages: Floats) -> Floats:
        """`[maps, ages, num_states]` The ages must increase. A branch holds its lower end, and not its upper one."""
        tree, path, count = self.tree, self.path, len(ages)
        lower_ends = self._node_ages()
        youngest = np.searchsorted(ages, lower_ends[:-1])
        too_old = np.searchsorted(ages, lower_ends[tree.parents[:-1]])
        # At the root's own age, its branches are counted.
        from_root = (tree.parents[:-1] == tree.num_nodes - 1) & (tree.branch_lengths[:-1] > 0)
        too_old[from_root] = np.searchsorted(ages, tree.height, side="right")
        index = np.arange(count)
        lineages = self._by_parent_state((youngest[:, None] <= index) & (index < too_old[:, None]))
        since = np.minimum(np.searchsorted(ages, self.ages_of(path), side="right"), too_old[path["node"]])
        steps = np.zeros((len(self.states), count + 1, self.num_states))
        for state, sign in (path["end"], 1.0), (path["start"], -1.0):
            np.add.at(steps, (path["map"], youngest[path["node"]], state), sign)
            np.add.at(steps, (path["map"], since, state), -sign)
        return lineages + steps.cumsum(1)[:, :-1]

    def along(self, pieces: int) -> Floats:
        """`[num_nodes, pieces, num_states]` The maps with each state, in the middle of equal pieces of each branch."""
        path, above = self.path, self.states[:, self.tree.parents]
        steps = np.zeros((self.tree.num_nodes, pieces + 1, self.num_states))
        steps[:, 0] = np.stack([(above == state).sum(0) for state in range(self.num_states)], axis=-1)
        first = np.round(path["at"] * pieces).astype(np.int64)
        np.add.at(steps, (path["node"], first, path["end"]), 1.0)
        np.add.at(steps, (path["node"], first, path["start"]), -1.0)
        return steps.cumsum(1)[:, :-1]

    def ages_of(self, events: NDArray[np.void]) -> Floats:
        """Times before the highest tip."""
        return self._node_ages()[events["node"]] + (1 - events["at"]) * self.tree.branch_lengths[events["node"]]

    def _node_ages(self) -> Floats:
        tree = self.tree
        ages = tree.height - tree.depths
        tips = ages[: tree.num_tips]
        tips[tips < _LIVING * tree.height] = 0.0
        return ages

    def _by_parent_state(self, values: NDArray[np.float64 | np.bool_]) -> Floats:
        """`[maps, ..., num_states]` Sums of `[branches, ...]` values, over the branches that start in each state."""
        above, values = self.states[:, self.tree.parents[:-1]], values.astype(np.float64)
        return np.stack([(above == state) @ values for state in range(self.num_states)], axis=-1)
