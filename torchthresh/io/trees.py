"""Reading tree files."""

import io
import os
import re
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from torchthresh.io import nexus
from torchthresh.io.text import PathLike, about, decode, marked_encoding, read_bytes
from torchthresh.messages import DataWarning, listed, warn
from torchthresh.tree import Tree, convert

MAX_TIPS = 2_000_000
_SNIFFED_BYTES = 2**16
_NOT_A_TREE = "this is not a tree file. Newick starts with '(', NEXUS with '#NEXUS'; NeXML and phyloXML are also read."


def read_tree(path: PathLike | Any) -> Tree:
    """Read a tree from a Newick, NEXUS, NeXML or phyloXML file, gzipped or not, or from a DendroPy or `Bio.Phylo` tree.

    Of several trees this gives the first, with a warning.
    """
    with about(_name(path)):
        readers = _readers(path)
        if len(readers) > 1:
            warn(f"It holds {len(readers)} trees, and only the first is read. Use read_trees for all.", DataWarning)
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
            raise ValueError(_NOT_A_TREE)
    text = decode(read_bytes(path))
    word, rest = nexus.first_word(text)
    if word == "#nexus":
        return [partial(_from_newick, newick, names) for newick, names in nexus.trees(text)]
    if not word and rest.startswith("<"):
        return _xml_readers(rest)
    if word or rest[:1] not in ("(", ""):
        raise ValueError(_NOT_A_TREE)
    return [partial(_from_newick, newick, {}) for newick in nexus.statements(text) if any(nexus.first_word(newick))]


def _from_newick(newick: str, names: dict[str, str]) -> Tree:
    newick = nexus.without_comments(newick)
    if max(newick.count(","), newick.count("(") // 2) >= MAX_TIPS:
        raise ValueError(f"the tree is beyond the limit of {MAX_TIPS:,} tips. Prune it.")
    parsed = convert.parse(newick.strip() + ";", "newick")
    if not parsed:
        raise ValueError("a tree is empty. Check that the file is whole.")
    for node in parsed[0].leaf_node_iter() if names else ():
        node.label = names.get(node.label, node.label)
    return Tree.from_dendropy(parsed[0])


def _xml_readers(text: str) -> list[Callable[[], Tree]]:
    if "<!ENTITY" in text:
        raise ValueError("XML that defines entities is not read. Save the tree as Newick or NEXUS.")
    if re.search(r"<(\w+:)?nexml\b", text):
        return [partial(Tree.from_dendropy, tree) for tree in convert.parse(text, "nexml")]
    if not re.search(r"<(\w+:)?phyloxml\b", text):
        raise ValueError(_NOT_A_TREE)
    from Bio import Phylo

    try:
        with convert.room_to_recurse(text.count("clade") // 2):
            return [partial(Tree.from_biopython, tree) for tree in Phylo.parse(io.StringIO(text), "phyloxml")]
    except Exception as error:  # The XML parser and Biopython each have errors of their own.
        raise ValueError(f"this is not valid phyloXML: {error}. Check that the file is whole.") from error
