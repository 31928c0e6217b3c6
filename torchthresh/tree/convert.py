"""Between flat arrays and other libraries' trees. Nothing here recurses, so depth is no limit."""

import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchthresh.messages import DataWarning, counted, warn

Arrays = tuple[NDArray[np.int64], NDArray[np.float64], list[str]]

# Summary trees take each node's age from a different subset of a sample, so a child can come out slightly older than
# its parent. A branch more negative than this share of the tree's height is not that.
_SMALL_NEGATIVE = 0.05
_recursion_lock = threading.RLock()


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


def parse(text: str, schema: str) -> list[Any]:
    """All the trees in Newick or NeXML text, as DendroPy objects."""
    import dendropy

    # With no taxon objects, repeated names reach Tree's own check, and 'a' and 'A' are two tips.
    newick = {"preserve_underscores": True, "suppress_leaf_node_taxa": True, "extract_comment_metadata": False}
    options = newick if schema == "newick" else {}
    if schema == "newick" and not text.rstrip().endswith(";"):
        text += ";"
    try:
        with room_to_recurse(text.count("(")):
            return list(dendropy.TreeList.get(data=text, schema=schema, **options))
    except Exception as error:  # On broken files DendroPy raises built-in errors as well as its own.
        raise ValueError(f"This is not valid {schema.title()}: {_reason(error)}") from error


def _reason(error: Exception) -> str:
    reason = " ".join(str(getattr(error, "message", None) or error).split())
    return f"{reason[:200]}. Check that the file is whole, and that names with spaces or punctuation are quoted."


def from_dendropy(tree: Any) -> Arrays:
    if tree.is_rooted is False:
        warn(
            "The tree is marked unrooted. It is rooted where it is written, and results depend on the root: "
            "root it first if that is not the place.",
            DataWarning,
        )
    return _flatten(
        tree.seed_node,
        lambda node: node.child_nodes(),
        lambda node: node.edge.length,
        lambda node: node.label if node.taxon is None else node.taxon.label,
    )


def from_biopython(tree: Any) -> Arrays:
    return _flatten(tree.root, lambda clade: clade.clades, lambda clade: clade.branch_length, _clade_name)


def _clade_name(clade: Any) -> str | None:
    """phyloXML may name a tip only through its taxonomy or its sequence."""
    taxa = [taxon.scientific_name or taxon.code for taxon in getattr(clade, "taxonomies", [])]
    return next(
        filter(None, [clade.name, *taxa, *(sequence.name for sequence in getattr(clade, "sequences", []))]), None
    )


def _flatten(
    root: Any,
    children: Callable[[Any], Sequence[Any]],
    length: Callable[[Any], float | None],
    name: Callable[[Any], str | None],
) -> Arrays:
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
    names = [name(visited[visit][0]) or "" for visit in order if visited[visit][2]]
    if unnamed := names.count(""):
        raise ValueError(f"The tree has {counted(unnamed, 'tip')} with no name. Traits are matched to tips by name.")
    return parents, _mend_lengths([length(visited[visit][0]) for visit in order], parents, names), names


def _mend_lengths(given: list[float | None], parents: NDArray[np.int64], names: list[str]) -> NDArray[np.float64]:
    *branches, stem = given
    if absent := [node for node, length in enumerate(branches) if length is None]:
        where = (
            "the tree has none" if len(absent) == len(branches) else f"{describe(absent[0], parents, names)} has none"
        )
        raise ValueError(f"Every branch needs a length, but {where}. Export the tree with its branch lengths.")
    if stem:
        warn(f"The root edge, of length {stem:g}, is ignored. To model it, give root_variance.", DataWarning)
    lengths = np.array([*branches, 0.0], dtype=np.float64)
    if lengths.min() < 0:
        depths = lengths.copy()
        for node in reversed(range(len(lengths) - 1)):
            depths[node] += depths[parents[node]]
        if lengths.min() >= -_SMALL_NEGATIVE * depths.max():
            warn(
                f"Negative lengths are set to 0 on {counted(int((lengths < 0).sum()), 'branch')}; the lowest is "
                f"{lengths.min():g}, on {describe(int(lengths.argmin()), parents, names)}.",
                DataWarning,
            )
            lengths = lengths.clip(min=0.0)
    return lengths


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
            stack.append(")" + ending)
            for child in reversed(children[item]):
                stack += [child, ","]
            stack[-1] = "("
        else:
            pieces.append(quoted(names[item]) + ending)
    return "".join(pieces)


def quoted(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_.]+", name) else "'" + name.replace("'", "''") + "'"
