"""A tree recast for pruning: at most two children a node, in postorder."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from torchthresh.compiled import Ints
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
    """Resolve each polytomy into a balanced cluster of forks, which keeps the chain of dependent steps short."""
    num_nodes = len(parents)
    children: list[list[int]] = [[] for _ in range(num_nodes)]
    for node, parent in enumerate(parents[:-1].tolist()):
        children[parent].append(node)
    stands_at = list(range(num_nodes))
    for node in range(num_nodes):
        while len(level := children[node]) > 2:
            pairs = [level[i : i + 2] for i in range(0, len(level) - 1, 2)]
            children[node] = [*range(len(children), len(children) + len(pairs)), *level[2 * len(pairs) :]]
            children += pairs
            stands_at += [node] * len(pairs)
    children.append([num_nodes - 1])
    stands_at.append(num_nodes - 1)

    visits, stack = [], [len(children) - 1]
    while stack:
        visits.append(stack.pop())
        stack += children[visits[-1]]
    order = np.array(visits[::-1])
    slot = np.append(np.argsort(order), -1)
    left, right = slot[np.array([[*children[node], -1, -1][:2] for node in order]).T].copy()
    branch = np.where(order < num_nodes, order, -1)
    return Topology(
        parents_of(left, right), left, right, branch, np.array(stands_at)[order], slot[:num_nodes], tip_names
    )


def parents_of(left: Ints, right: Ints) -> Ints:
    parent = np.full(len(left) + 1, -1)
    parent[left] = parent[right] = np.arange(len(left))
    return parent[:-1]
