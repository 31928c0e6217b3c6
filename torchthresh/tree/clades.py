"""Naming the clades of a tree."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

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
