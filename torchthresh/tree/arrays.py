"""The `Tree` class."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchthresh.messages import DataWarning, counted, listed, suggestion, warn
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.tree import convert, mending, newick
from torchthresh.tree.lengths import checked_lengths, made_lengths, node_depths, sums_below

Names = Iterable[str] | str


class Tree:
    """A rooted tree with branch lengths, as read-only NumPy arrays.

    Tips come first, children come before their parents, and the root is last. A node may have any number of children.
    The methods that prune, root or rescale it give a new tree, whose tips keep their order.

    Args:
        parents: The index of each node's parent; -1 for the root.
        branch_lengths: The length of the branch above each node; 0 for the root.
        tip_names: A distinct name for each tip.
        inner_labels: A label for each inner node, such as a clade's name or a support value; "" where it has none.
    """

    def __init__(
        self,
        parents: ArrayLike,
        branch_lengths: ArrayLike,
        tip_names: Sequence[str],
        inner_labels: Sequence[str] | None = None,
    ) -> None:
        self._parents = _frozen(np.array(parents, dtype=np.int64))
        self._branch_lengths = _frozen(np.array(branch_lengths, dtype=np.float64))
        self._tip_names = tuple(map(str, tip_names))
        self._check_shape()
        self._check_values()
        num_inner = self.num_nodes - self.num_tips
        self._inner_labels = ("",) * num_inner if inner_labels is None else tuple(map(str, inner_labels))
        if len(self._inner_labels) != num_inner:
            raise ValueError(f"inner_labels must hold a label for each of the {num_inner} inner nodes.")

    @classmethod
    def from_newick(cls, text: str) -> "Tree":
        """Parse one tree in Newick format. Underscores in names are kept."""
        trees = [each for each in newick.statements(text) if newick.without_comments(each).strip()]
        if len(trees) != 1:
            raise ValueError(f"text holds {len(trees)} trees, not one. Use read_trees for a file of several.")
        return cls.from_parsed(newick.parse(trees[0]))

    @classmethod
    def from_dendropy(cls, tree: Any) -> "Tree":
        """Convert a `dendropy.Tree`."""
        return cls.from_parsed(convert.from_dendropy(tree))

    @classmethod
    def from_biopython(cls, tree: Any) -> "Tree":
        """Convert a `Bio.Phylo` tree or clade."""
        return cls.from_parsed(convert.from_biopython(tree))

    @classmethod
    def from_parsed(cls, tree: convert.Parsed) -> "Tree":
        if unnamed := tree.names.count(""):
            raise ValueError(
                f"The tree has {counted(unnamed, 'tip')} with no name. Traits are matched to tips by name."
            )
        if tree.unrooted:
            warn(
                Message(
                    "The tree is marked unrooted. It is rooted where it is written, and results depend on the root.",
                    Remedy(
                        " If that is not the place, use ",
                        Argument("Tree.root_on"),
                        " or ",
                        Argument("Tree.root_at_midpoint"),
                        ".",
                    ),
                ),
                DataWarning,
            )
        return cls(tree.parents, checked_lengths(tree), tree.names, tree.inner_labels)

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
    def inner_labels(self) -> tuple[str, ...]:
        """The label of each inner node, from node `num_tips` on; "" where it has none."""
        return self._inner_labels

    @property
    def num_tips(self) -> int:
        return len(self._tip_names)

    @property
    def num_nodes(self) -> int:
        return len(self._parents)

    @cached_property
    def depths(self) -> NDArray[np.float64]:
        """`[num_nodes]` Each node's distance from the root."""
        return _frozen(node_depths(self._parents, self._branch_lengths))

    @cached_property
    def height(self) -> float:
        """The greatest distance from the root to a tip."""
        return float(self.depths.max())

    def mrca(self, names: Names) -> int:
        """The index of the most recent common ancestor of the named tips. For one name, that is the tip.

        The label of an inner node stands for its tips.
        """
        tips = self._nodes(names)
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

    def keep_tips(self, names: Names) -> "Tree":
        """The tree of these tips alone, rooted at their common ancestor. Distances between them stay as they were."""
        return Tree(*mending.pruned(self, self._tips_within(self._nodes(names))))

    def drop_tips(self, names: Names) -> "Tree":
        """The tree of all the other tips, as `keep_tips` gives it."""
        names = [names] if isinstance(names, str) else list(names)
        return Tree(*mending.pruned(self, ~self._tips_within(self._nodes(names)))) if names else self

    def clade(self, names: Names) -> "Tree":
        """All that descends from the common ancestor of these tips, or from the inner node with this label."""
        return Tree(*mending.pruned(self, self._tips_within([self.mrca(names)])))

    def root_on(self, outgroup: Names) -> "Tree":
        """With the root halfway along the branch that parts these tips from the rest, unless it is on it already."""
        tips = self._tips_within(self._nodes(outgroup))
        node = mending.outgroup_branch(self, tips)
        parent = self._parents[node]
        holds_all = sums_below(self._parents, np.ones_like(tips))[parent] == self.num_tips
        if holds_all and (self._parents == parent).sum() == 2:
            return self
        return Tree(*mending.rerooted(self, node, self._branch_lengths[node] / 2))

    def root_at_midpoint(self) -> "Tree":
        """With the root halfway between the two tips that are farthest apart."""
        return Tree(*mending.rerooted(self, *mending.midpoint(self)))

    def rescale(self, height: float = 1.0) -> "Tree":
        """With every branch multiplied by one factor, so that the tree has this height."""
        if not (isinstance(height, Real) and 0 < height < math.inf):
            raise ValueError(Message(Argument("height"), f" must be a finite number above 0, not {height!r}."))
        if self.height == 0:
            raise ValueError("All the tree's branches have length 0, so it cannot be rescaled.")
        return self._with(self._branch_lengths * (height / self.height))

    def with_min_length(self, min_length: float) -> "Tree":
        """With every shorter branch lengthened to `min_length`."""
        check_min_length(min_length)
        return self._with(np.append(self._branch_lengths[:-1].clip(min=min_length), 0.0))

    def with_lengths(self, lengths: str) -> "Tree":
        """With lengths that follow from its shape alone.

        Args:
            lengths: "unit" for 1 on each branch; or "grafen" for a height of 1, with each node's age in proportion to
                one less than its number of tips.
        """
        return self._with(made_lengths(self._parents, self.num_tips, lengths))

    def to_newick(self) -> str:
        """The tree in Newick format, with its inner labels, and branch lengths at full precision."""
        return convert.to_newick(self._parents, self._branch_lengths, self._tip_names + self._inner_labels)

    def __repr__(self) -> str:
        return f"Tree(num_tips={self.num_tips}, num_nodes={self.num_nodes}, height={self.height:.6g})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._parents, self._branch_lengths, self._tip_names, self._inner_labels)

    def _with(self, branch_lengths: NDArray[np.float64]) -> "Tree":
        return Tree(self._parents, branch_lengths, self._tip_names, self._inner_labels)

    @cached_property
    def _index_of_name(self) -> dict[str, int]:
        return {name: tip for tip, name in enumerate(self._tip_names)}

    def _nodes(self, names: Names) -> list[int]:
        names = [names] if isinstance(names, str) else list(names)
        if not names:
            raise ValueError("names is empty. Give at least one tip name.")
        nodes = [self._index_of_name[name] if name in self._index_of_name else self._labelled(name) for name in names]
        if absent := [name for name, node in zip(names, nodes, strict=True) if node < 0]:
            raise ValueError(
                f"The tree has no tip named {listed(absent)}.{suggestion(str(absent[0]), self._tip_names)}"
            )
        return nodes

    def _labelled(self, label: str) -> int:
        """The inner node with this label, or -1. A mistyped number must not find a support value."""
        count = 0 if mending.is_support(str(label)) else self._inner_labels.count(label)
        if count > 1:
            raise ValueError(f"{count} inner nodes are labelled {label!r}. Name tips instead.")
        return self.num_tips + self._inner_labels.index(label) if count else -1

    def _tips_within(self, nodes: list[int]) -> NDArray[np.bool_]:
        """`[num_tips]` Which tips are among these nodes, or below them."""
        marks = np.zeros(self.num_nodes)
        marks[nodes] = 1
        return node_depths(self._parents, marks)[: self.num_tips] > 0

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
        if len(set(self._tip_names)) < self.num_tips:
            repeated = [name for name, count in Counter(self._tip_names).items() if count > 1]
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


def check_min_length(min_length: float) -> None:
    if not (isinstance(min_length, Real) and 0 <= min_length < math.inf):
        raise ValueError(
            Message(Argument("min_length"), f" must be a finite number of at least 0, not {min_length!r}.")
        )


def _frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array
