"""Parsing Newick. It works on whole arrays, since a parser that makes an object for each node is ten times slower."""

import math
import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from torchthresh.tree.convert import Parsed

COMMENT = r"\[(?:[^\[\]]++|\[(?:[^\[\]]++|\[[^\[\]]*+\])*+\])*+\]"
# A quote opens only at the start of a word. Each pattern starts with a plain character, which is searched for fastest.
QUOTED = r"""'(?<![\w']')(?:[^']++|'')*+'|"(?<![\w"]")[^"\n]*+\""""
_PIECE = re.compile(f"{COMMENT}|{QUOTED}|;")
_COMMENT_OR_QUOTED = re.compile(f"({COMMENT}|{QUOTED})")
_OPEN, _CLOSE, _COMMA = b"(),"
_HELD = "\0"
"""Stands for a quoted name while the text is cut up."""
_NOT_IN_A_NAME = re.compile(r"[\s\[\]\0]")


def statements(text: str) -> Iterator[str]:
    """The pieces between semicolons, with the last even if it has none."""
    start = 0
    for found in _PIECE.finditer(text):
        if found[0] == ";":
            yield text[start : found.start()]
            start = found.end()
    yield text[start:]


def without_comments(text: str) -> str:
    if "[" not in text:
        return text
    pieces = _COMMENT_OR_QUOTED.split(text)
    pieces[1::2] = ["" if piece[0] == "[" else piece for piece in pieces[1::2]]
    return "".join(pieces)


def unquoted(word: str) -> str:
    return word[1:-1].replace("''", "'") if word[0] == "'" else word[1:-1]


def parse(text: str) -> Parsed:
    """One tree, without its semicolon."""
    unrooted = "[&U]" in text[: text.find("(")].upper()
    text, quoted = _set_aside_quoted(text)
    codes = np.frombuffer(text.encode("utf-8", "replace"), dtype=np.uint8)
    marks = codes[(codes == _OPEN) | (codes == _CLOSE) | (codes == _COMMA)]
    pieces = np.array(text.replace("(", ",").replace(")", ",").split(","), dtype=object)
    # A piece describes a node unless a clade opens after it. Nodes then come in postorder.
    opens, closed = np.append(marks == _OPEN, False), np.append(False, marks == _CLOSE)
    depths = np.cumsum(np.append(0, (marks == _OPEN).astype(np.int64) - (marks == _CLOSE)))
    if not len(marks):
        raise ValueError("The tree has no branches. A Newick tree looks like ((a:1,b:1):1,c:2);")
    if depths[-1] or (depths[1:-1] <= 0).any() or (opens & closed).any():
        raise _invalid("its brackets do not pair up")
    if stray := "".join(pieces[opens]).split():
        raise _invalid(f"{stray[0].replace(_HELD, 'a name')[:40]!r} stands before an opening bracket")

    names, lengths = _names_and_lengths(pieces[~opens].tolist(), quoted)
    is_inner = closed[~opens]
    order = np.argsort(is_inner, kind="stable")
    index = np.append(np.argsort(order), -1)
    parents = index[_parents(depths[~opens])[order]]
    words = np.array(names, dtype=object)
    return Parsed(parents, lengths[order], words[~is_inner].tolist(), words[is_inner].tolist(), unrooted)


def _set_aside_quoted(text: str) -> tuple[str, list[str]]:
    """The text without comments, and with a mark in place of each quoted name; and those names."""
    if _HELD in text:
        raise _invalid("it holds a null character")
    pieces = _COMMENT_OR_QUOTED.split(text)
    quoted = [unquoted(piece) for piece in pieces[1::2] if piece[0] != "["]
    pieces[1::2] = ["" if piece[0] == "[" else _HELD for piece in pieces[1::2]]
    return "".join(pieces), quoted


def _parents(depths: NDArray[np.int64]) -> NDArray[np.int64]:
    """In a postorder, a node's parent is the next node that is one level higher."""
    count = len(depths)
    keys = np.sort(depths * count + np.arange(count))
    parents = np.empty(count, dtype=np.int64)
    parents[keys % count] = keys[np.searchsorted(keys, keys - count)] % count
    parents[-1] = -1
    return parents


def _names_and_lengths(nodes: list[str], quoted: list[str]) -> tuple[list[str], NDArray[np.float64]]:
    names, lengths = [], []
    for node in nodes:
        name, colon, length = node.partition(":")
        names.append(name.strip())
        try:
            value = float(length) if colon else None
        except ValueError:
            raise _invalid(f"{length.strip().replace(_HELD, 'a name')[:40]!r} is not a branch length") from None
        if value != value:
            raise ValueError(f"Branch lengths must be finite, but one is {length.strip()!r}.")
        lengths.append(math.nan if value is None else value)
    bare = [name for name in names if name != _HELD]
    if _NOT_IN_A_NAME.search("".join(bare)):
        name = next(filter(_NOT_IN_A_NAME.search, bare))
        raise _invalid(f"{name.replace(_HELD, '...')[:60]!r} is not one name")
    if quoted:
        waiting = iter(quoted)
        names = [next(waiting) if name == _HELD else name for name in names]
    if unclosed := [name for name in bare if name.startswith("'")]:
        raise _invalid(f"the quote in {unclosed[0][:60]!r} is not closed")
    return names, np.array(lengths)


def _invalid(reason: str) -> ValueError:
    return ValueError(
        f"This is not valid Newick: {reason}. "
        "Check that the file is whole, and that names with spaces or punctuation are quoted."
    )
