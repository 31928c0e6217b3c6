"""Cut Newick and NEXUS text into statements, so that DendroPy can be given only what it is needed for.

Given a whole file it skips `UTREE`, fails on blocks that we do not use, and parses trees that are to be discarded.
"""

import io
import re
from collections.abc import Iterator
from typing import NamedTuple

_COMMENT = r"\[(?:[^\[\]]++|\[(?:[^\[\]]++|\[[^\[\]]*+\])*+\])*+\]"
_QUOTED = r"(?<![\w'])'(?:[^']++|'')*+'"
_PIECE = re.compile(f"{_COMMENT}|{_QUOTED}|;")
_TREE_START = re.compile(f"(?:{_COMMENT}|{_QUOTED}|[^=])*+=")
_FIRST_WORD = re.compile(rf"(?:\s|{_COMMENT})*+(#?\w*)")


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


def statements(text: str) -> Iterator[str]:
    """The pieces between semicolons, with the last even if it has none."""
    start = 0
    for found in _PIECE.finditer(text):
        if found[0] == ";":
            yield text[start : found.start()]
            start = found.end()
    yield text[start:]


def without_comments(text: str) -> str:
    """Keep only the comments that say whether a tree is rooted."""
    return _PIECE.sub(
        lambda found: "" if found[0][0] == "[" and found[0].upper() not in ("[&U]", "[&R]") else found[0], text
    )


def commands(text: str) -> Iterator[Command]:
    """The commands of a NEXUS file, `begin` and `end` among them."""
    block = ""
    for statement in statements(first_word(text)[1]):
        name, body = first_word(statement)
        if name == "begin":
            block = first_word(body)[0]
        if name:
            yield Command(block, "end" if name == "endblock" else name, body)


def tokens(body: str) -> list[tuple[str, bool]]:
    """Words and punctuation, each with whether it was quoted."""
    from dendropy.dataio.nexusprocessing import NexusTokenizer

    tokenizer = NexusTokenizer(io.StringIO(body + " "), preserve_unquoted_underscores=True)
    try:
        return [(token, tokenizer.is_token_quoted) for token in tokenizer if token]
    except Exception as error:
        raise ValueError(f"a quote is not closed in {body.strip()[:40]!r}.") from error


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
            labels = [label for label, _ in tokens(body)]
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
