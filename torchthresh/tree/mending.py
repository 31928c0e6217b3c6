"""Pruning and rooting. The tips that remain keep their order."""

import re
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from torchthresh.messages import DataWarning, counted, listed, warn
from torchthresh.tree.lengths import sums_below

if TYPE_CHECKING:
    from torchthresh.tree.arrays import Tree

Arguments = tuple[list[int], list[float], list[str], list[str]]
"""Those of `Tree`."""


def is_support(label: str) -> bool:
    """Whether a label is empty, or numbers such as 0.95 or 98.5/100."""
    return bool(re.fullmatch(r"([\d./][\d./eE+-]*)?", label))


def pruned(tree: "Tree", kept: NDArray[np.bool_]) -> Arguments:
    """Only the `kept` tips, below their common ancestor. A fork that is left with one child goes."""
    if kept.sum() < 2:
        raise ValueError(f"That would leave {counted(int(kept.sum()), 'tip')}, and a tree needs at least two.")
    below = sums_below(tree.parents, kept)
    root = int(np.argmax(below == kept.sum()))
    alive = (below > 0) & (np.arange(tree.num_nodes) <= root)
    before = np.bincount(tree.parents[:-1], minlength=tree.num_nodes)
    after = np.bincount(tree.parents[:-1][alive[:-1]], minlength=tree.num_nodes)
    passed = ((after == 1) & (before > 1)).tolist()
    parents, lengths = tree.parents.tolist(), tree.branch_lengths.tolist()
    for node in reversed(range(root)):
        if alive[node] and passed[parent := parents[node]]:
            parents[node], lengths[node] = parents[parent], lengths[node] + lengths[parent]
    order = [node for node in np.flatnonzero(alive).tolist() if not passed[node]]
    return _renumbered(order, parents, lengths, [*tree.tip_names, *tree.inner_labels], int(kept.sum()))


def midpoint(tree: "Tree") -> tuple[int, float]:
    """The middle of the longest path between tips: the node below it, and its distance from that node."""
    if tree.num_tips < 2 or tree.height == 0:
        raise ValueError("The tree has no midpoint, as no two of its tips are apart.")
    parents, depths = tree.parents.tolist(), tree.depths
    # The deepest tip is one end of a longest path, and the midpoint is among its ancestors' branches.
    path = _path_to_root(parents, int(depths[: tree.num_tips].argmax()))
    meeting = dict(zip(path, path, strict=True))
    for node in reversed(range(tree.num_nodes)):
        if node not in meeting:
            meeting[node] = meeting[parents[node]]
    forks = [meeting[tip] for tip in range(tree.num_tips)]
    longest = (depths[path[0]] + depths[: tree.num_tips] - 2 * depths[forks]).max()
    depth = max(depths[path[0]] - longest / 2, 0.0)
    node = next(node for node in path if depths[parents[node]] <= depth)
    return node, float(np.clip(depths[node] - depth, 0, tree.branch_lengths[node]))


def outgroup_branch(tree: "Tree", outgroup: NDArray[np.bool_]) -> int:
    """The node whose branch parts the outgroup from the other tips."""
    if outgroup.all():
        raise ValueError("The outgroup holds every tip. Name only those outside the group of interest.")
    inside, outside = sums_below(tree.parents, outgroup), sums_below(tree.parents, ~outgroup)
    parting = ((inside == outgroup.sum()) & (outside == 0)) | ((outside == (~outgroup).sum()) & (inside == 0))
    if not parting.any():
        names = [tree.tip_names[tip] for tip in np.flatnonzero(outgroup)]
        raise ValueError(
            f"No branch parts the outgroup ({listed(names)}) from all the other tips. "
            "Name every tip of its clade, or only one."
        )
    return int(np.flatnonzero(parting)[-1])


def rerooted(tree: "Tree", node: int, distance: float) -> Arguments:
    """With the root on the branch above `node`, at `distance` from it."""
    parents, lengths = [*tree.parents.tolist(), -1], [*tree.branch_lengths.tolist(), 0.0]
    labels = [*tree.tip_names, *tree.inner_labels, ""]
    num_children = np.bincount(tree.parents[:-1], minlength=tree.num_nodes)
    path, root = _path_to_root(parents, node), tree.num_nodes
    # A stem of single children would be left hanging, with no tip.
    below = sums_below(tree.parents, np.ones(tree.num_tips, dtype=bool))
    top = next(at for at, each in enumerate(path) if below[each] == tree.num_tips)
    path, gone = path[: top + 1], set(path[top + 1 :])

    # Support values belong to branches, and go with them. A name would come to stand for other tips.
    supports = all(map(is_support, tree.inner_labels))
    if not supports and (lost := [labels[each] for each in path[1:] if labels[each]]):
        warn(f"The new root changes the clades of {listed(lost)}, so those labels are dropped.", DataWarning)
    for child, parent in reversed(list(pairwise(path))):
        parents[parent], lengths[parent] = child, lengths[child]
        labels[parent] = labels[child] if supports and child >= tree.num_tips else ""
    parents[node], lengths[node] = root, distance
    parents[path[1]], lengths[path[1]] = root, lengths[path[1]] - distance

    old_root = path[-1]
    if num_children[old_root] == 2:
        (other,) = (child for child in np.flatnonzero(tree.parents == old_root).tolist() if child != path[-2])
        parents[other], lengths[other] = parents[old_root], lengths[other] + lengths[old_root]
        labels[other] = labels[other] or labels[old_root]
        gone.add(old_root)
    turned = [each for each in reversed(path[1:]) if each not in gone]
    moved = gone.union(turned)
    order = [*(each for each in range(tree.num_nodes) if each not in moved), *turned, root]
    return _renumbered(order, parents, lengths, labels, tree.num_tips)


def _path_to_root(parents: list[int], node: int) -> list[int]:
    path = [node]
    while parents[path[-1]] >= 0:
        path.append(parents[path[-1]])
    return path


def _renumbered(
    order: list[int], parents: list[int], lengths: list[float], labels: list[str], num_tips: int
) -> Arguments:
    """The nodes of `order`, whose last is the root."""
    index = {node: at for at, node in enumerate(order)}
    words = [labels[node] for node in order]
    return (
        [*(index[parents[node]] for node in order[:-1]), -1],
        [*(lengths[node] for node in order[:-1]), 0.0],
        words[:num_tips],
        words[num_tips:],
    )
