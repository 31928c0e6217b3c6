"""Naming the clades of a tree."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from torchthresh.compiled import Ints, compiled
from torchthresh.tree.arrays import Tree
from torchthresh.tree.convert import children_in_order


def clade_keys(tree: Tree) -> list[int]:
    """For each node, a number that is the same in any tree, with these tips in this order, that has its clade.

    It is the sum of a random 128-bit number for each tip, so it takes O(n) at any depth.
    """
    generator = np.random.default_rng(0)
    keys = [int.from_bytes(generator.bytes(16)) for _ in tree.tip_names] + [0] * (tree.num_nodes - tree.num_tips)
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        keys[parent] += keys[node]
    return keys


def tip_ranges(tree: Tree) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """With the tips in the order that they are drawn, each node's first tip and its number of tips."""
    counts, first = [1] * tree.num_tips + [0] * (tree.num_nodes - tree.num_tips), [0] * tree.num_nodes
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        counts[parent] += counts[node]
    for node, children in reversed(list(enumerate(children_in_order(tree.parents)))):
        start = first[node]
        for child in children:
            first[child], start = start, start + counts[child]
    return np.array(first), np.array(counts)


def tips_below(tree: Tree) -> Callable[[int], tuple[str, ...]]:
    """A function from a node to the names of its tips, in the tree's order."""
    first, counts = tip_ranges(tree)
    drawn = np.argsort(first[: tree.num_tips])
    return lambda node: tuple(tree.tip_names[tip] for tip in np.sort(drawn[first[node] : first[node] + counts[node]]))


def same_clades(tree: Tree, other: Tree) -> NDArray[np.int64]:
    """For each node of `tree`, the node of `other` with the same tips, or -1. Their tips must be in one order."""
    if np.array_equal(tree.parents, other.parents):
        return np.arange(tree.num_nodes)
    nodes = {key: node for node, key in reversed(list(enumerate(clade_keys(other))))}
    return np.array([nodes.get(key, -1) for key in clade_keys(tree)])


def common_ancestors(tree: Tree, other: Tree) -> NDArray[np.int64]:
    """For each node of `tree`, the most recent common ancestor of its tips in `other`."""
    if np.array_equal(tree.parents, other.parents):
        return np.arange(tree.num_nodes)
    return ancestors_in(tree.parents.copy(), other.parents.copy(), tree.num_tips)


def most_credible(trees: Sequence[Tree]) -> int:
    """The index of the tree whose clades have the greatest product of frequencies."""
    keys = [set(clade_keys(tree)) for tree in trees]
    counts = Counter(key for each in keys for key in each)
    return int(np.argmax([sum(math.log(counts[key] / len(trees)) for key in each) for each in keys]))


@compiled
def ancestors_in(reference: Ints, parents: Ints, tips: int) -> Ints:
    """`common_ancestors`, from two trees' parents."""
    found = np.full(len(reference), -1)
    for node in range(len(reference) - 1):
        if node < tips:
            found[node] = node
        one, other = found[node], found[reference[node]]
        while other >= 0 and one != other:
            one, other = parents[min(one, other)], max(one, other)
        found[reference[node]] = one
    return found
