"""Reading tree files."""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from torchthresh.io.patterns import Patterns, stripper
from torchthresh.io.text import PathLike, about, decode, marked_encoding, read_bytes
from torchthresh.io.trees.formats import NOT_A_TREE, TREE_START, Reader, text_readers
from torchthresh.messages import DataWarning, listed, warn
from torchthresh.remedies import Argument, Message, Option, Remedy
from torchthresh.tree import Tree, convert
from torchthresh.tree.arrays import check_min_length
from torchthresh.tree.convert import Parsed
from torchthresh.tree.lengths import made_lengths

_SNIFFED_BYTES = 2**16
MADE_LENGTHS, _MEASURES = ("unit", "grafen"), ("time", "divergence")


def read_tree(
    path: PathLike | Any, *, lengths: str | None = None, min_length: float | None = None, strip: Patterns = None
) -> Tree:
    """Read a tree from a file, gzipped or not, or from a DendroPy or `Bio.Phylo` tree.

    The file is Newick, NEXUS, NeXML, phyloXML, a RevBayes trace or Nextstrain's JSON. Of several trees this gives the
    first, with a warning.

    Args:
        lengths: "unit" or "grafen", as for `Tree.with_lengths`, in place of any that the file has. For Nextstrain's
            JSON, also "time" or "divergence".
        min_length: Shorter branches, and negative ones, are given this length.
        strip: A regular expression, or several, to take out of the tips' names, such as r"_ott\\d+".
    """
    return TreeReader(lengths, min_length, strip).first(
        path, remedy=Message("Use ", Argument("read_trees"), " for all.")
    )


def read_trees(
    path: PathLike | Any,
    burnin: float = 0.0,
    *,
    lengths: str | None = None,
    min_length: float | None = None,
    strip: Patterns = None,
) -> list[Tree]:
    """Read all the trees of a file, with their tips in the order of the first that is kept.

    Args:
        burnin: The share of the trees to discard from the start, rounded down.
        lengths, min_length, strip: As for `read_tree`.
    """
    return TreeReader(lengths, min_length, strip).all(path, burnin)


@dataclass
class TreeReader:
    lengths: str | None = None
    min_length: float | None = None
    strip: Patterns = None
    to_be_rooted: bool = False
    """If so, it does not matter that a tree is marked unrooted."""
    mend: Callable[[Tree], Tree] | None = None
    """Applied to each tree before their tips are compared."""

    def __post_init__(self) -> None:
        if self.lengths not in (None, *MADE_LENGTHS, *_MEASURES):
            raise ValueError(
                Message(
                    Argument("lengths"),
                    f" must be 'unit' or 'grafen', or for Nextstrain 'time' or 'divergence', not {self.lengths!r}.",
                )
            )
        if self.min_length is not None:
            check_min_length(self.min_length)
        self._stripped = stripper(self.strip)

    def first(self, path: PathLike | Any, remedy: str) -> Tree:
        """`remedy` is the sentence that says how to have the others."""
        with about(_name(path)):
            readers = self._readers(path)
            if len(readers) > 1:
                warn(
                    Message(f"It holds {len(readers)} trees, and only the first is read.", Remedy(" ", remedy)),
                    DataWarning,
                )
            return self._tree(readers[0]())

    def all(self, path: PathLike | Any, burnin: float) -> list[Tree]:
        if not (isinstance(burnin, Real) and 0 <= burnin < 1):
            raise ValueError(
                Message(Argument("burnin"), f" must be a share from 0 to below 1, such as 0.25, not {burnin!r}.")
            )
        with about(_name(path)):
            readers, trees = self._readers(path), list[Tree]()
            for number in range(int(burnin * len(readers) + 1e-9), len(readers)):
                try:
                    tree = self._tree(readers[number]())
                    trees.append(with_tip_order(tree, trees[0].tip_names) if trees else tree)
                except ValueError as error:
                    raise ValueError(Message(f"tree {number + 1} of {len(readers)}: ", error)) from error
            return trees

    def _readers(self, source: Any) -> list[Reader]:
        """One function for each tree, so that only those wanted are parsed."""
        if _is_path(source):
            readers = _file_readers(source, self.lengths if self.lengths in _MEASURES else None)
        elif isinstance(source, Tree):
            parsed = Parsed(source.parents, source.branch_lengths, list(source.tip_names), list(source.inner_labels))
            readers = [lambda: parsed]
        elif hasattr(source, "seed_node"):
            readers = [partial(convert.from_dendropy, source)]
        elif hasattr(source, "get_terminals"):
            readers = [partial(convert.from_biopython, source)]
        elif hasattr(source, "__iter__") and not hasattr(source, "read") and not isinstance(source, bytes):
            readers = [reader for item in source for reader in self._readers(item)]
        else:
            raise ValueError("path must be a file's name, or a DendroPy or Bio.Phylo tree.")
        if not readers:
            raise ValueError("it holds no tree.")
        return readers

    def _tree(self, parsed: Parsed) -> Tree:
        lengths = parsed.lengths
        if self.lengths in MADE_LENGTHS:
            lengths = made_lengths(parsed.parents, len(parsed.names), self.lengths)
        if self.min_length is not None:
            lengths = np.append(lengths[:-1].clip(min=self.min_length), lengths[-1])
        unrooted = parsed.unrooted and not self.to_be_rooted
        tree = Tree.from_parsed(parsed._replace(lengths=lengths, names=self._names(parsed.names), unrooted=unrooted))
        return tree if self.mend is None else self.mend(tree)

    def _names(self, given: list[str]) -> list[str]:
        if self._stripped is None:
            return given
        names = list(map(self._stripped, given))
        counts = Counter(names)
        spoilt = [old for old, new in zip(given, names, strict=True) if old != new and (not new or counts[new] > 1)]
        if spoilt:
            raise ValueError(f"stripping would leave {listed(spoilt)} with no name of their own. Narrow the pattern.")
        return names


def with_tip_order(tree: Tree, names: tuple[str, ...]) -> Tree:
    """The same tree with its tips numbered as in `names`."""
    if tree.tip_names == names:
        return tree
    if differing := sorted(set(tree.tip_names) ^ set(names)):
        raise ValueError(
            Message(
                f"its tips differ from the first tree's at {listed(differing)}. Prune all trees to the same tips",
                Remedy(", as ", Option("--keep"), " does"),
                ".",
            )
        )
    place = {name: tip for tip, name in enumerate(tree.tip_names)}
    order = np.append([place[name] for name in names], np.arange(tree.num_tips, tree.num_nodes))
    return Tree(tree.parents[order], tree.branch_lengths[order], names, tree.inner_labels)


def _name(source: Any) -> object:
    return source if _is_path(source) else type(source).__name__


def _is_path(source: Any) -> bool:
    return isinstance(source, str) or hasattr(source, "__fspath__")


def _file_readers(path: PathLike, measure: str | None) -> list[Reader]:
    # Look at the start first, to refuse a large file of another kind at once. A pipe can be read only once.
    if os.path.isfile(path):
        start = read_bytes(path, _SNIFFED_BYTES)
        if not TREE_START.match(start.decode(marked_encoding(start) or "utf-8-sig", "ignore")):
            raise ValueError(NOT_A_TREE)
    return text_readers(decode(read_bytes(path)), measure)
