"""Reading trait files."""

from collections.abc import Iterable
from typing import Any

from torchthresh.io import nextstrain, nexus
from torchthresh.io.patterns import Patterns, stripper
from torchthresh.io.tables import cells, sheets
from torchthresh.io.tables.alignments import alignment_table
from torchthresh.io.tables.matrices import matrix_table
from torchthresh.io.tables.names import TipMatcher, near_matches, plain
from torchthresh.io.tables.table import Table
from torchthresh.io.tables.traits import Spelling, Traits
from torchthresh.io.text import CODE_PAGES, PathLike, about, assume, decode, read_bytes, unicode_encoding
from torchthresh.messages import DataWarning, counted, listed, warn
from torchthresh.remedies import Argument, Message
from torchthresh.tree import Tree, check_tree

Codes = str | float | Iterable[object] | None


def read_traits(
    path: PathLike | Any,
    tree: Tree,
    *,
    species: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Codes = None,
    not_missing: Codes = None,
    strip: Patterns = None,
) -> Traits:
    """Read a table, and match its taxa to the tips by name. They may be in its rows or in its columns.

    Args:
        path: Delimited text, an xlsx workbook, a NEXUS, PHYLIP, TNT or FASTA matrix, or Nextstrain's JSON, gzipped or
            not; or a pandas DataFrame or Series.
        species: The column of tip names. By default, that which names the most tips.
        sheet: The workbook's sheet. By default, that which names the most tips.
        encoding: Needed only for text that is not Unicode, if the guess that is reported is wrong.
        decimal: "," or ".". Needed only for numbers such as 1,234.
        missing: Codes that mean missing, such as `[-999, "unknown"]`, besides the usual ones.
        not_missing: Codes that look as if they meant missing but are values, such as "NA" for North America.
        strip: A regular expression, or several, to take out of a name in the table that matches no tip.
    """
    check_tree(tree)
    if decimal not in (None, ",", "."):
        raise ValueError(Message(Argument("decimal"), f" must be ',' or '.', not {decimal!r}."))
    spelling = Spelling(decimal, _codes(missing), _codes(not_missing) - {""})
    if both := spelling.missing & spelling.not_missing:
        raise ValueError(f"{listed(sorted(both))} is given as both missing and not missing. Choose one.")
    tips, is_frame = TipMatcher(tree.tip_names, stripper(strip)), hasattr(path, "iloc")
    if not (is_frame or isinstance(path, str) or hasattr(path, "__fspath__")):
        raise ValueError(f"path must be a file's name or a pandas object, not {type(path).__name__}.")
    source = f"The {type(path).__name__}" if is_frame else str(path)
    with about(source):
        table = sheets.frame_table(path, tips, species) if is_frame else _read(path, tips, species, sheet, encoding)
        traits = Traits(table, tips, source, spelling)
        _report(traits, "column" if table.turned else "row")
        return traits


def _codes(given: Codes) -> frozenset[str]:
    if given is None:
        return frozenset()
    codes = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    return frozenset(cells.key(cells.tidy(str(code))) for code in codes)


def _read(path: PathLike, tips: TipMatcher, species: str | None, sheet: str | None, encoding: str | None) -> Table:
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return sheets.best_table(list(sheets.workbook_sheets(data, sheet)), tips, species)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("old xls workbooks are not read. Save the sheet as xlsx or CSV.")
    if encoding is None and unicode_encoding(data) is None and b"\0" not in data:
        encoding = assume(max(CODE_PAGES, key=lambda page: _evidence(data, page, tips)))
    text = decode(data, encoding)
    word, rest = nexus.first_word(text)
    if word == "#nexus":
        return matrix_table(text)
    if not word and rest.startswith("(") and rest.rstrip().endswith(";"):
        raise ValueError("this is a tree, not a table of traits. The tree comes first, then the traits.")
    if nextstrain.is_json(text):
        return _nextstrain_table(text)
    return alignment_table(text, tips) or sheets.best_table(list(sheets.delimited_sheets(text)), tips, species)


def _nextstrain_table(text: str) -> Table:
    tips = nextstrain.tip_attributes(text)
    keys = dict.fromkeys(
        key for _, values in tips for key, value in values.items() if isinstance(value, str | int | float)
    )
    table = Table([name for name, _ in tips], {}, "the tree's nodes")
    for key in keys:
        table.columns[key] = ["" if values.get(key) is None else str(values[key]) for _, values in tips]
    return table


def _evidence(data: bytes, code_page: str, tips: TipMatcher) -> int:
    """How many of the tips' names that are not ASCII turn up, if the file is in this code page."""
    try:
        text = plain(data.decode(code_page))
    except UnicodeError:
        return -1
    return sum(plain(name) in text for name in [name for name in tips.tip_names if not name.isascii()][:200])


def _report(traits: Traits, row: str) -> None:
    tips, rows, parts = traits.tips_without_row, traits.rows_without_tip, []
    if tips:
        parts.append(f"Taken as missing: {counted(len(tips), 'tip')} with no {row} ({listed(tips)}).")
    if rows:
        parts.append(f"Not used: {counted(len(rows), row)} with no tip ({listed(rows)}).")
    if parts:
        warn(" ".join(parts) + near_matches(tips, rows), DataWarning)
