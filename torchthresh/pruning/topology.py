"""A tree recast for pruning: at most two children a node, in postorder."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from torchthresh.compiled import Ints, compiled
from torchthresh.tree import Tree


@dataclass(frozen=True, eq=False)
class Topology:
    """The *slots* of a tree: its nodes, zero-length forks that resolve its polytomies, and last the *origin*.

    The origin is the fixed point from which the root's stem hangs. A slot with one child has it on the left.
    Every array but `slot` has one entry a slot, with -1 for none.
    """

    parent: Ints
    left: Ints
    right: Ints
    branch: Ints
    """The tree node whose branch this slot carries."""
    node: Ints
    """The tree node at which this slot stands."""
    slot: Ints
    """`[num_nodes]` The slot of each tree node."""
    tip_names: tuple[str, ...]

    @property
    def tips(self) -> Ints:
        return self.slot[: len(self.tip_names)]

    def names(self, slots: Ints) -> list[str]:
        """The names of the tips among `slots`."""
        return [self.tip_names[node] for node in np.unique(self.branch[slots]) if 0 <= node < len(self.tip_names)]


_built: WeakKeyDictionary[Tree, dict[bool, Topology]] = WeakKeyDictionary()


def topology_of(tree: Tree, pendants: bool = False) -> Topology:
    """With `pendants`, a new tip hangs below each of the tree's, and node `v` of the tree becomes `num_tips + v`."""
    built = _built.setdefault(tree, {})
    if pendants not in built:
        below = np.arange(tree.num_tips if pendants else 0)
        built[pendants] = _build(np.append(below, tree.parents) + len(below), tree.tip_names)
    return built[pendants]


def _build(parents: Ints, tip_names: tuple[str, ...]) -> Topology:
    num_nodes, counts = len(parents), np.bincount(parents[:-1], minlength=len(parents))
    children = np.full((num_nodes + np.maximum(counts - 2, 0).sum() + 1, 2), -1)
    stands_at, order = np.arange(len(children)), np.empty(len(children), dtype=np.int64)
    _resolve(np.argsort(parents[:-1], kind="stable"), counts, children, stands_at)
    _postorder(children, order, np.empty_like(order))
    slot = np.full(len(order) + 1, -1)
    slot[order] = np.arange(len(order))
    left, right = slot[children[order].T].copy()
    branch = np.where(order < num_nodes, order, -1)
    return Topology(parents_of(left, right), left, right, branch, stands_at[order], slot[:num_nodes], tip_names)


@compiled
def _resolve(by_parent: Ints, counts: Ints, children: Ints, stands_at: Ints) -> None:
    """Make each polytomy a balanced cluster of forks, which keeps the chain of dependent steps short."""
    start, fork = 0, len(counts)
    for node, count in enumerate(counts):
        level = by_parent[start : start + count]
        start += count
        while count > 2:
            for pair in range(count // 2):
                children[fork, 0], children[fork, 1] = level[2 * pair], level[2 * pair + 1]
                stands_at[fork], level[pair] = node, fork
                fork += 1
            if count % 2:
                level[count // 2] = level[count - 1]
            count -= count // 2
        for side in range(count):
            children[node, side] = level[side]
    children[fork, 0] = stands_at[fork] = len(counts) - 1


@compiled
def _postorder(children: Ints, order: Ints, stack: Ints) -> None:
    stack[0], waiting = len(children) - 1, 1
    for place in range(len(children) - 1, -1, -1):
        waiting -= 1
        order[place] = stack[waiting]
        for side in range(2):
            if children[order[place], side] >= 0:
                stack[waiting] = children[order[place], side]
                waiting += 1


def parents_of(left: Ints, right: Ints) -> Ints:
    parent = np.full(len(left) + 1, -1)
    parent[left] = parent[right] = np.arange(len(left))
    return parent[:-1]
