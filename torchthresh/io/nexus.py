"""The commands and words of a NEXUS file."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from torchthresh.tree.newick import COMMENT, QUOTED, statements, unquoted, without_comments

_TREE_START = re.compile(f"(?:{COMMENT}|{QUOTED}|[^=])*+=")
_FIRST_WORD = re.compile(rf"(?:\s|{COMMENT})*+(#?\w*)")


class Command(NamedTuple):
    block: str
    """In lower case, as is `name`."""
    name: str
    body: str


def first_word(text: str) -> tuple[str, str]:
    """The first word, past spaces and comments, in lower case; and the rest."""
    found = _FIRST_WORD.match(text)
    assert found is not None
    return found[1].lower(), text[found.end() :]


def commands(text: str) -> Iterator[Command]:
    """The commands of a NEXUS file, `begin` and `end` among them."""
    block = ""
    for statement in statements(first_word(text)[1]):
        name, body = first_word(statement)
        if name == "begin":
            block = first_word(body)[0]
        if name:
            yield Command(block, "end" if name == "endblock" else name, body)


def tokens(body: str, marks: str = ",") -> list[tuple[str, bool]]:
    """Words, and the `marks` between them, each with whether it was quoted. Other punctuation is part of a word."""
    found = []
    for quoted, bare in re.findall(rf"({QUOTED})|([{marks}]|[^\s{marks}]+)", without_comments(body)):
        if bare.startswith("'"):
            raise ValueError(f"the quote in {bare[:40]!r} is not closed.")
        found.append((unquoted(quoted), True) if quoted else (bare, False))
    return found


def split_at(items: list[tuple[str, bool]], mark: str) -> list[list[tuple[str, bool]]]:
    groups: list[list[tuple[str, bool]]] = [[]]
    for item in items:
        if item == (mark, False):
            groups.append([])
        else:
            groups[-1].append(item)
    return groups


def trees(text: str) -> Iterator[tuple[str, dict[str, str]]]:
    """Each tree of a NEXUS file as Newick, with the names that its tips' labels stand for."""
    numbered: dict[str, str] = {}
    names = numbered
    for block, name, body in commands(text):
        if (block, name) == ("taxa", "taxlabels"):
            labels = [label for label, quoted in tokens(body) if quoted or label != ","]
            numbered = {str(number): label for number, label in enumerate(labels, start=1)} | {
                label: label for label in labels
            }
        elif (block, name) == ("trees", "begin"):
            names = numbered
        elif (block, name) == ("trees", "translate"):
            pairs = [[word for word, _ in entry] for entry in split_at(tokens(body), ",") if entry]
            if broken := [pair for pair in pairs if len(pair) != 2]:
                raise ValueError(
                    f"the translate table has the entry {' '.join(broken[0])[:60]!r}, which is not a key and a name. "
                    "Quote names that hold spaces or punctuation."
                )
            names = {pair[0]: pair[1] for pair in pairs}
        elif block == "trees" and name in ("tree", "utree"):
            start = _TREE_START.match(body)
            yield body[start.end() if start else 0 :], names
