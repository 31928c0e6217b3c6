"""A command's trees, read and then mended as its options ask."""

import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from torchthresh.cli.options import Mending, OverTrees
from torchthresh.io.patterns import stripper
from torchthresh.io.tables.names import TipMatcher
from torchthresh.io.text import about, decode, read_bytes
from torchthresh.io.trees.files import MADE_LENGTHS, TreeReader
from torchthresh.tree import Tree


def mended_trees(arguments: Mending, source: Path | Tree) -> list[Tree]:
    """Only the first, unless the options ask for all."""
    if arguments.midpoint and arguments.outgroup:
        raise ValueError("Give --midpoint or --outgroup, not both.")
    reader = TreeReader(
        lengths=arguments.lengths,
        min_length=None if arguments.min_length is None else 0.0,  # The rest waits for the tree's final scale.
        strip=arguments.strip,
        to_be_rooted=bool(arguments.midpoint or arguments.outgroup),
        mend=partial(_mend, arguments, cache(_lines)),
    )
    if not isinstance(arguments, OverTrees):
        return [reader.first(source, remedy="For another, put it in a file of its own.")]
    if arguments.all_trees or arguments.burnin is not None:
        return reader.all(source, arguments.burnin or 0.0)
    return [reader.first(source, remedy="Give --all-trees for all.")]


def _mend(arguments: Mending, lines: Callable[[str], list[str]], tree: Tree) -> Tree:
    if arguments.midpoint:
        tree = tree.root_at_midpoint()
    steps = [
        ("--outgroup", arguments.outgroup, Tree.root_on),
        ("--subtree", arguments.subtree, Tree.clade),
        ("--keep", arguments.keep, Tree.keep_tips),
        ("--drop", arguments.drop, Tree.drop_tips),
    ]
    for flag, given, step in steps:
        if given:
            with about(flag):
                tree = step(tree, tips_named(arguments, tree, given, lines))
    if arguments.lengths in MADE_LENGTHS:  # Again, since the tree's shape may have changed.
        tree = tree.with_lengths(arguments.lengths)
    if arguments.height is not None:
        tree = tree.rescale(arguments.height)
    return tree if arguments.min_length is None else tree.with_min_length(arguments.min_length)


def tips_named(
    arguments: Mending, tree: Tree, given: list[str], lines: Callable[[str], list[str]] | None = None
) -> list[str]:
    """Each is a tip's name, a file of names, or names with commas. They are matched as a table's are."""
    tips, names = TipMatcher(tree.tip_names, stripper(arguments.strip)), []
    for text in given:
        if tips.find(text) >= 0:
            names.append(text)
        elif os.path.isfile(text):
            names += (lines or _lines)(text)
        else:
            names += [name.strip() for name in text.split(",") if name.strip()]
    if not names:
        raise ValueError("it names no tip. Give names with commas, or a file with one on each line.")
    return [tips.tip_names[tip] if (tip := tips.find(name)) >= 0 else name for name in names]


def _lines(path: str) -> list[str]:
    with about(path):
        return [line.strip() for line in decode(read_bytes(path)).split("\n") if line.strip()]
