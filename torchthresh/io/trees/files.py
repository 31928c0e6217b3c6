"""Reading tree files."""

import os
import re
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from torchthresh.io.text import PathLike, about, decode, marked_encoding, read_bytes
from torchthresh.io.trees.formats import NOT_A_TREE, text_readers
from torchthresh.messages import DataWarning, listed, warn
from torchthresh.tree import Tree

_SNIFFED_BYTES = 2**16


def read_tree(path: PathLike | Any) -> Tree:
    """Read a tree from a Newick, NEXUS, NeXML or phyloXML file, gzipped or not, or from a DendroPy or `Bio.Phylo` tree.

    Of several trees this gives the first, with a warning.
    """
    return read_first_tree(path, remedy="Use read_trees for all.")


def read_first_tree(path: PathLike | Any, remedy: str) -> Tree:
    """`remedy` is the sentence that says how to have the others."""
    with about(_name(path)):
        readers = _readers(path)
        if len(readers) > 1:
            warn(f"It holds {len(readers)} trees, and only the first is read. {remedy}", DataWarning)
        return readers[0]()


def read_trees(path: PathLike | Any, burnin: float = 0.0) -> list[Tree]:
    """Read all the trees of a file, with their tips in the order of the first that is kept.

    Args:
        burnin: The share of the trees to discard from the start, rounded down.
    """
    if not (isinstance(burnin, Real) and 0 <= burnin < 1):
        raise ValueError(f"burnin must be a share from 0 to below 1, such as 0.25, not {burnin!r}.")
    with about(_name(path)):
        readers, trees = _readers(path), list[Tree]()
        for number in range(int(burnin * len(readers) + 1e-9), len(readers)):
            try:
                trees.append(with_tip_order(readers[number](), trees[0].tip_names) if trees else readers[number]())
            except ValueError as error:
                raise ValueError(f"tree {number + 1} of {len(readers)}: {error}") from error
        return trees


def with_tip_order(tree: Tree, names: tuple[str, ...]) -> Tree:
    """The same tree with its tips numbered as in `names`."""
    if tree.tip_names == names:
        return tree
    if differing := sorted(set(tree.tip_names) ^ set(names)):
        raise ValueError(
            f"its tips differ from the first tree's at {listed(differing)}. Prune all trees to the same tips."
        )
    place = {name: tip for tip, name in enumerate(tree.tip_names)}
    order = np.append([place[name] for name in names], np.arange(tree.num_tips, tree.num_nodes))
    return Tree(tree.parents[order], tree.branch_lengths[order], names)


def _name(source: Any) -> object:
    return source if _is_path(source) else type(source).__name__


def _is_path(source: Any) -> bool:
    return isinstance(source, str) or hasattr(source, "__fspath__")


def _readers(source: Any) -> list[Callable[[], Tree]]:
    """One function for each tree, so that only those wanted are parsed."""
    if _is_path(source):
        readers = _file_readers(source)
    elif isinstance(source, Tree):
        readers = [lambda: source]
    elif hasattr(source, "seed_node"):
        readers = [partial(Tree.from_dendropy, source)]
    elif hasattr(source, "get_terminals"):
        readers = [partial(Tree.from_biopython, source)]
    elif hasattr(source, "__iter__") and not hasattr(source, "read") and not isinstance(source, bytes):
        readers = [reader for item in source for reader in _readers(item)]
    else:
        raise ValueError("path must be a file's name, or a DendroPy or Bio.Phylo tree.")
    if not readers:
        raise ValueError("it holds no tree.")
    return readers


def _file_readers(path: PathLike) -> list[Callable[[], Tree]]:
    # Look at the start first, to refuse a large file of another kind at once. A pipe can be read only once.
    if os.path.isfile(path):
        start = read_bytes(path, _SNIFFED_BYTES)
        if not re.match(
            r"\s*(\(|\[|<|#nexus|$)", start.decode(marked_encoding(start) or "utf-8-sig", "ignore"), re.IGNORECASE
        ):
            raise ValueError(NOT_A_TREE)
    return text_readers(decode(read_bytes(path)))
