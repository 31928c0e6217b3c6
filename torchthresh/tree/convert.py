"""Between flat arrays and other libraries' trees. Nothing here recurses, so depth is no limit."""

import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_recursion_lock = threading.RLock()


class Parsed(NamedTuple):
    """A tree as a file gives it, in the order of `Tree` but not yet checked."""

    parents: NDArray[np.int64]
    lengths: NDArray[np.float64]
    """NaN where a branch has none. The last is that of the root edge."""
    names: list[str]
    inner_labels: list[str]
    unrooted: bool = False
    """Whether it is marked so."""


@contextmanager
def room_to_recurse(levels: int) -> Iterator[None]:
    """Let a recursive parser follow `levels` nested clades. Since Python 3.11 such calls use no C stack."""
    with _recursion_lock:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(limit + 4 * levels)
        try:
            yield
        finally:
            sys.setrecursionlimit(limit)


def from_dendropy(tree: Any) -> Parsed:
    parsed = flatten(
        tree.seed_node,
        lambda node: node.child_nodes(),
        lambda node: node.edge.length,
        lambda node: node.label if node.taxon is None else node.taxon.label,
    )
    return parsed._replace(unrooted=tree.is_rooted is False)


def from_biopython(tree: Any) -> Parsed:
    return flatten(tree.root, lambda clade: clade.clades, lambda clade: clade.branch_length, _clade_name)


def _clade_name(clade: Any) -> str | None:
    """phyloXML may name a tip only through its taxonomy or its sequence. Biopython takes a number for a confidence."""
    taxa = [taxon.scientific_name or taxon.code for taxon in getattr(clade, "taxonomies", [])]
    sequences = [sequence.name for sequence in getattr(clade, "sequences", [])]
    confidence = vars(clade).get("confidence") if clade.clades else None
    return next(filter(None, [clade.name, *taxa, *sequences]), None if confidence is None else str(confidence))


def flatten(
    root: Any,
    children: Callable[[Any], Sequence[Any]],
    length: Callable[[Any], float | None],
    name: Callable[[Any], str | None],
) -> Parsed:
    visited, stack = [], [(root, -1)]
    while stack:
        node, above = stack.pop()
        visited.append((node, above, not children(node)))
        stack.extend((child, len(visited) - 1) for child in children(node))
    if len(visited) < 2:
        raise ValueError("The tree has no branches. A Newick tree looks like ((a:1,b:1):1,c:2);")
    # Visits ran root first and right to left, so their reverse is a postorder with the tips as written.
    order = sorted(range(len(visited) - 1, -1, -1), key=lambda visit: not visited[visit][2])
    index = np.append(np.argsort(order), -1)
    parents = index[[visited[visit][1] for visit in order]]
    labels = [str(name(visited[visit][0]) or "") for visit in order]
    lengths = np.array([length(visited[visit][0]) for visit in order], dtype=np.float64)
    num_tips = sum(is_tip for _, _, is_tip in visited)
    return Parsed(parents, lengths, labels[:num_tips], labels[num_tips:])


def children_in_order(parents: NDArray[np.int64]) -> list[list[int]]:
    """Each node's children, ordered by the first tip below each."""
    first = list(range(len(parents)))
    children: list[list[int]] = [[] for _ in first]
    for node, parent in enumerate(parents[:-1].tolist()):
        first[parent] = min(first[parent], first[node])
        children[parent].append(node)
    return [sorted(nodes, key=first.__getitem__) for nodes in children]


def spanning_tips(parents: NDArray[np.int64]) -> list[tuple[int, int]]:
    """For each node, the first and the last tip below it as the tree is drawn."""
    spans: list[tuple[int, int]] = []
    for node, children in enumerate(children_in_order(parents)):
        spans.append((spans[children[0]][0], spans[children[-1]][1]) if children else (node, node))
    return spans


def describe(node: int, parents: NDArray[np.int64], names: Sequence[str]) -> str:
    """Name the branch above a node, for a message."""
    first, last = spanning_tips(parents)[node]
    if first == last:
        return f"the branch to {names[first]!r}"
    return f"the branch to the ancestor of {names[first]!r} and {names[last]!r}"


def to_newick(
    parents: NDArray[np.int64],
    lengths: NDArray[np.float64],
    names: Sequence[str],
    comments: Sequence[str] | None = None,
) -> str:
    """`names` has the tips' names, and then the inner nodes' labels."""
    children = children_in_order(parents)
    root = len(parents) - 1
    pieces: list[str] = []
    stack: list[int | str] = [root]
    while stack:
        item = stack.pop()
        if isinstance(item, str):
            pieces.append(item)
            continue
        ending = (comments[item] if comments else "") + (";" if item == root else f":{float(lengths[item])!r}")
        if children[item]:
            stack.append(")" + _label(names[item]) + ending)
            for child in reversed(children[item]):
                stack += [child, ","]
            stack[-1] = "("
        else:
            pieces.append(quoted(names[item]) + ending)
    return "".join(pieces)


def _label(text: str) -> str:
    """Support values, such as 98.5/100, stay bare."""
    return text if re.fullmatch(r"[0-9./]*", text) else quoted(text)


def quoted(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_.]+", name) else "'" + name.replace("'", "''") + "'"
