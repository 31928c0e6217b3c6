"""NEXUS character matrices as tables."""

import io
import re
from collections.abc import Iterator
from typing import Any

from torchthresh.io import nexus
from torchthresh.io.tables.names import plain
from torchthresh.io.tables.table import Table

_Rows = dict[str, list[str]]


def matrix_table(text: str) -> Table:
    """All the file's matrices side by side. A column is named by its character's label, or else by its number."""
    names: dict[str, str] = {}
    by_name: dict[str, dict[str, str]] = {}
    table = Table([], {}, numbered=True)
    for commands, num_taxa in _blocks(text):
        rows, labels = _parse(commands, num_taxa), _labels(commands)
        for name in rows:
            names.setdefault(plain(name), name)
        for index in range(max(map(len, rows.values()), default=0)):
            label, states = labels.get(index + 1, ("", []))
            number = len(by_name) + 1
            column = str(number) if not label else f"{label} ({number})" if label in by_name else label
            by_name[column] = {plain(name): row[index] for name, row in rows.items() if index < len(row)}
            table.state_labels[column] = {
                symbol: state for symbol, state in zip(_symbols(commands), states, strict=False) if state != "_"
            }
    if not by_name:
        raise ValueError("this NEXUS file has no character matrix. Is it the tree file?")
    table.names = list(names.values())
    table.columns = {column: [values.get(name, "") for name in names] for column, values in by_name.items()}
    return table


def _blocks(text: str) -> Iterator[tuple[dict[str, str], int]]:
    """The commands of each block that holds a matrix, and the number of taxa that the file has declared."""
    commands: dict[str, str] = {}
    num_taxa = 0
    for block, name, body in nexus.commands(text):
        if name == "dimensions" and (found := re.search(r"ntax\s*=\s*(\d+)", body, re.IGNORECASE)):
            num_taxa = int(found[1])
        if block in ("characters", "data"):
            commands = {} if name == "begin" else commands | {name: nexus.without_comments(body)}
            if name == "matrix":
                yield commands, num_taxa


def _parse(commands: dict[str, str], num_taxa: int) -> _Rows:
    import dendropy

    count = re.search(r"nchar\s*=\s*(\d+)", commands.get("dimensions", ""), re.IGNORECASE)
    if not count or not num_taxa:
        raise ValueError("a matrix lacks DIMENSIONS with NTAX and NCHAR.")
    # MrBayes's own data types are standard characters, and DendroPy takes 'interleave=yes' for an error.
    form = re.sub(r"(?i)datatype\s*=\s*restriction", "datatype=standard", commands.get("format", ""))
    form = re.sub(r"(?i)interleave\s*=\s*(yes|no)", _bare_interleave, form)
    if re.search(r"(?i)datatype\s*=\s*mixed|\btranspose\b", form):
        raise ValueError(
            "mixed and transposed matrices are not read. Export the morphological characters on their own."
        )
    cells = commands["matrix"]
    if re.search(r"(?i)datatype\s*=\s*continuous", form):
        # DendroPy takes only numbers there.
        cells = re.sub(r"(?<=\s)[?-](?=\s|$)", "nan", cells)
    block = (
        f"#NEXUS\nbegin data;\ndimensions ntax={num_taxa} nchar={count[1]};\nformat {form};\nmatrix {cells}\n;\nend;"
    )
    try:
        matrix = dendropy.DataSet.get(file=io.StringIO(block), schema="nexus").char_matrices[0]
    except Exception as error:  # On broken files DendroPy raises built-in errors as well as its own.
        reason = " ".join(str(getattr(error, "message", None) or error).split())
        raise ValueError(f"the matrix is not valid NEXUS: {reason[:200]}. Check NTAX, NCHAR and SYMBOLS.") from error
    rows = {taxon.label: [_cell(value) for value in matrix[taxon].values()] for taxon in matrix}
    if short := [name for name, row in rows.items() if len(row) != int(count[1])]:
        raise ValueError(f"the matrix has {len(rows[short[0]])} characters for {short[0]!r}, but NCHAR is {count[1]}.")
    return rows


def _bare_interleave(found: re.Match[str]) -> str:
    return "interleave" if found[1].lower() == "yes" else ""


def _cell(value: Any) -> str:
    if not hasattr(value, "fundamental_symbols"):
        return "" if value is None else repr(value)
    if value.symbol in ("?", "-") or value.is_gap_state:
        return ""
    symbols = sorted(value.fundamental_symbols)
    return "" if "-" in symbols else "/".join(symbols)


def _symbols(commands: dict[str, str]) -> str:
    found = re.search(r'symbols\s*=\s*"([^"]*)"', commands.get("format", ""), re.IGNORECASE)
    return "".join(found[1].split()) if found and "~" not in found[1] else "0123456789"


def _labels(commands: dict[str, str]) -> dict[int, tuple[str, list[str]]]:
    """By character number, its label and the labels of its states."""
    labels: dict[int, tuple[str, list[str]]] = {}
    plain_list = nexus.tokens(commands.get("charlabels", ""))
    numbered = commands.get("charstatelabels", "")
    if (",", False) in plain_list:
        numbered = commands["charlabels"]
    else:
        labels = {number: (word, []) for number, (word, _) in enumerate(plain_list, start=1)}
    for entry in nexus.split_at(nexus.tokens(_spaced_slashes(numbered)), ","):
        head, *tail = ([word for word, _ in part] for part in nexus.split_at(entry, "/"))
        if head and head[0].isdigit():
            labels[int(head[0])] = " ".join(head[1:]), [word for part in tail for word in part]
    for entry in nexus.split_at(nexus.tokens(commands.get("statelabels", "")), ","):
        if entry and entry[0][0].isdigit():
            number = int(entry[0][0])
            labels[number] = labels.get(number, ("", []))[0], [word for word, _ in entry[1:]]
    return labels


def _spaced_slashes(body: str) -> str:
    """DendroPy's tokenizer does not split at a slash."""
    return re.sub(r"'(?:[^']|'')*'|/", lambda found: " / " if found[0] == "/" else found[0], body)
