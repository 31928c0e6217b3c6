"""The `Tree` class."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchthresh.messages import listed, suggestion
from torchthresh.tree import convert


class Tree:
    """A rooted tree with branch lengths, as read-only NumPy arrays.

    Tips come first, children come before their parents, and the root is last. A node may have any number of children.

    Args:
        parents: The index of each node's parent; -1 for the root.
        branch_lengths: The length of the branch above each node; 0 for the root.
        tip_names: A distinct name for each tip.
    """

    def __init__(self, parents: ArrayLike, branch_lengths: ArrayLike, tip_names: Sequence[str]) -> None:
        self._parents = _frozen(np.array(parents, dtype=np.int64))
        self._branch_lengths = _frozen(np.array(branch_lengths, dtype=np.float64))
        self._tip_names = tuple(str(name) for name in tip_names)
        self._check_shape()
        self._check_values()

    @classmethod
    def from_newick(cls, text: str) -> "Tree":
        """Parse one tree in Newick format. Underscores in names are kept."""
        trees = convert.parse(text, "newick")
        if len(trees) != 1:
            raise ValueError(f"text holds {len(trees)} trees, not one. Use read_trees for a file of several.")
        return cls.from_dendropy(trees[0])

    @classmethod
    def from_dendropy(cls, tree: Any) -> "Tree":
        """Convert a `dendropy.Tree`."""
        return cls(*convert.from_dendropy(tree))

    @classmethod
    def from_biopython(cls, tree: Any) -> "Tree":
        """Convert a `Bio.Phylo` tree or clade."""
        return cls(*convert.from_biopython(tree))

    @property
    def parents(self) -> NDArray[np.int64]:
        """`[num_nodes]` The index of each node's parent; -1 for the root."""
        return self._parents

    @property
    def branch_lengths(self) -> NDArray[np.float64]:
        """`[num_nodes]` The length of the branch above each node; 0 for the root."""
        return self._branch_lengths

    @property
    def tip_names(self) -> tuple[str, ...]:
        return self._tip_names

    @property
    def num_tips(self) -> int:
        return len(self._tip_names)

    @property
    def num_nodes(self) -> int:
        return len(self._parents)

    @cached_property
    def depths(self) -> NDArray[np.float64]:
        """`[num_nodes]` Each node's distance from the root."""
        depths, parents = self._branch_lengths.tolist(), self._parents.tolist()
        for node in reversed(range(self.num_nodes - 1)):
            depths[node] += depths[parents[node]]
        return _frozen(np.array(depths))

    @cached_property
    def height(self) -> float:
        """The greatest distance from the root to a tip."""
        return float(self.depths.max())

    def mrca(self, names: Iterable[str] | str) -> int:
        """The index of the most recent common ancestor of the named tips. For one name, that is the tip."""
        tips = [self._tip_index(name) for name in ([names] if isinstance(names, str) else names)]
        if not tips:
            raise ValueError("names is empty. Give at least one tip name.")
        ancestor, seen = tips[0], set()
        for node in tips:
            while node != ancestor and node not in seen:
                if node > ancestor:
                    node, ancestor = ancestor, node
                seen.add(node)
                node = int(self._parents[node])
        return ancestor

    def paint(self, clades: Iterable[Iterable[str] | int], stem: bool = True) -> NDArray[np.int64]:
        """`[num_nodes]` A regime for each branch: `k + 1` within the innermost clade `k` that holds it, and else 0.

        Args:
            clades: Each is some tip names, whose common ancestor it starts at, or a node index.
            stem: Whether the branch above that ancestor belongs to the clade.
        """
        starts = [int(clade) if isinstance(clade, int | np.integer) else self.mrca(clade) for clade in clades]
        if len(set(starts)) < len(starts) or not all(0 <= node < self.num_nodes for node in starts):
            raise ValueError(f"clades must start at different nodes of the tree, but they start at {starts}.")
        own, below = np.zeros((2, self.num_nodes + 1), dtype=np.int64)
        below[starts] = np.arange(1, len(starts) + 1)
        for node in reversed(range(self.num_nodes)):
            inherited = below[self._parents[node]]
            below[node] = below[node] or inherited
            own[node] = below[node] if stem else inherited
        return own[:-1]

    def to_newick(self) -> str:
        """The tree in Newick format, with branch lengths at full precision."""
        return convert.to_newick(self._parents, self._branch_lengths, self._tip_names)

    def __repr__(self) -> str:
        return f"Tree(num_tips={self.num_tips}, num_nodes={self.num_nodes}, height={self.height:.6g})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._parents, self._branch_lengths, self._tip_names)

    @cached_property
    def _index_of_name(self) -> dict[str, int]:
        return {name: tip for tip, name in enumerate(self._tip_names)}

    def _tip_index(self, name: str) -> int:
        if name not in self._index_of_name:
            raise ValueError(f"The tree has no tip named {name!r}.{suggestion(str(name), self._tip_names)}")
        return self._index_of_name[name]

    def _check_shape(self) -> None:
        parents = self._parents
        if parents.ndim != 1 or len(parents) < 2 or self._branch_lengths.shape != parents.shape:
            raise ValueError("parents and branch_lengths must each hold one value a node, for at least two nodes.")
        count = len(parents)
        if parents[-1] != -1 or ((parents[:-1] <= np.arange(count - 1)) | (parents[:-1] >= count)).any():
            raise ValueError("parents must put children before their parents, and end with -1 for the root.")
        childless = np.bincount(parents[:-1], minlength=count) == 0
        if childless.sum() != self.num_tips or not childless[: self.num_tips].all():
            raise ValueError("The nodes with no children must come first in parents, one for each of tip_names.")

    def _check_values(self) -> None:
        if repeated := [name for name, count in Counter(self._tip_names).items() if count > 1]:
            raise ValueError(f"Tip names are repeated: {listed(repeated)}. Give each tip a name of its own.")
        lengths = self._branch_lengths
        if len(bad := np.flatnonzero(~(np.isfinite(lengths) & (lengths >= 0)))):
            place = convert.describe(int(bad[0]), self._parents, self._tip_names)
            raise ValueError(f"Branch lengths must be finite and not negative, but {place} has {lengths[bad[0]]}.")
        if lengths[-1] != 0:
            raise ValueError("branch_lengths must end with 0 for the root. Use root_variance to model a stem.")


def check_tree(tree: object) -> None:
    if not isinstance(tree, Tree):
        raise ValueError(f"tree must be a Tree, not {type(tree).__name__}. Use read_tree or Tree.from_newick.")


def _frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array
