"""Parsing Newick. It works on whole arrays, since a parser that makes an object for each node is ten times slower."""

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
_OPEN, _CLOSE, _COLON = b"():"
_NOT_MARKS = bytes(code for code in range(256) if code not in b"(),:")
_TO_COMMAS = str.maketrans("():", ",,,")
_HELD = "\0"
"""Stands for a quoted name while the text is cut up."""
_NOT_IN_A_NAME = re.compile(r"[\s\[\]\0]")


def statements(text: str) -> Iterator[str]:
    """The pieces between semicolons, with the last even if it has none."""
    if not _may_hide_marks(text):
        yield from text.split(";")
        return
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
    marks = np.frombuffer(text.encode("utf-8", "replace").translate(None, _NOT_MARKS), dtype=np.uint8)
    pieces = np.fromiter(text.translate(_TO_COMMAS).split(","), dtype=object, count=len(marks) + 1)
    is_length, has_length = np.append(False, marks == _COLON), np.append(marks == _COLON, False)
    if (is_length & has_length).any():
        raise _invalid("a branch has two lengths, or a name holds a colon")
    written, has_length = pieces[is_length], has_length[~is_length]
    pieces, marks = pieces[~is_length], marks[marks != _COLON]

    # A piece describes a node unless a clade opens after it. Nodes then come in postorder.
    opens, closed = np.append(marks == _OPEN, False), np.append(False, marks == _CLOSE)
    depths = np.cumsum(np.append(0, (marks == _OPEN).astype(np.int64) - (marks == _CLOSE)))
    if not len(marks):
        raise ValueError("The tree has no branches. A Newick tree looks like ((a:1,b:1):1,c:2);")
    if depths[-1] or (depths[1:-1] <= 0).any() or (opens & closed).any():
        raise _invalid("its brackets do not pair up")
    if stray := "".join(pieces[opens]).split():
        raise _invalid(f"{stray[0].replace(_HELD, 'a name')[:40]!r} stands before an opening bracket")
    if (opens & has_length).any():
        raise _invalid("a length stands before an opening bracket")

    lengths = np.full(len(pieces), np.nan)
    lengths[has_length] = _lengths(written)
    lengths, words = lengths[~opens], np.array(_names(pieces[~opens].tolist(), quoted), dtype=object)
    is_inner = closed[~opens]
    order = np.argsort(is_inner, kind="stable")
    index = np.full(len(order) + 1, -1)
    index[order] = np.arange(len(order))
    parents = index[_parents(depths[~opens])[order]]
    return Parsed(parents, lengths[order], words[~is_inner].tolist(), words[is_inner].tolist(), unrooted)


def _may_hide_marks(text: str) -> bool:
    """In a comment or in quotes. This is many times faster than a search for those."""
    return any(opening in text for opening in "['\"")


def _set_aside_quoted(text: str) -> tuple[str, list[str]]:
    """The text without comments, and with a mark in place of each quoted name; and those names."""
    if _HELD in text:
        raise _invalid("it holds a null character")
    if not _may_hide_marks(text):
        return text, []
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


def _lengths(written: NDArray[np.object_]) -> NDArray[np.float64]:
    try:
        lengths = np.fromiter(map(float, written), dtype=np.float64, count=len(written))
    except ValueError as error:
        raise _invalid(f"{str(error).partition(': ')[2][:40]} is not a branch length") from None
    if np.isnan(lengths).any():
        raise ValueError("Branch lengths must be finite, but one is NaN.")
    return lengths


def _names(pieces: list[str], quoted: list[str]) -> list[str]:
    names = list(map(str.strip, pieces))
    bare = [name for name in names if name != _HELD] if quoted else names
    joined = "," + ",".join(bare)
    if ",'" in joined:
        raise _invalid("a quote is not closed")
    if _NOT_IN_A_NAME.search(joined):
        name = next(filter(_NOT_IN_A_NAME.search, bare))
        raise _invalid(f"{name.replace(_HELD, '...')[:60]!r} is not one name")
    waiting = iter(quoted)
    return [next(waiting) if name == _HELD else name for name in names] if quoted else names


def _invalid(reason: str) -> ValueError:
    return ValueError(
        f"This is not valid Newick: {reason}. "
        "Check that the file is whole, and that names with spaces or punctuation are quoted."
    )
