"""Which row of a table is its header. Titles come before it, and taxa that are not in the tree come after."""

import re
from collections import Counter

from torchthresh.io.tables import cells, doubts
from torchthresh.io.tables.table import Rows
from torchthresh.io.tables.taxa import PERHAPS_TAXA, SURELY_TAXA
from torchthresh.messages import DataWarning, listed, warn

_BINOMIAL = re.compile(r"[A-Z][a-z]+[ _][a-z]+\.?([ _]\S+)?")
_TITLE = re.compile(r"(table|supplement\w*|appendix|data ?set|figure)[ _.]\S.*|(?!Unnamed).*: .*", re.IGNORECASE)
_SAMPLED_ROWS, _SAMPLED_COLUMNS = 500, 100


def filled(row: list[str]) -> int:
    """The length without trailing empty cells."""
    return next((at for at in range(len(row), 0, -1) if row[at - 1]), 0)


class _Body:
    """What the rows of the tips are like."""

    def __init__(self, rows: Rows, taxa: int) -> None:
        rows = rows[:_SAMPLED_ROWS]
        self.taxa = taxa
        self.width = Counter(map(filled, rows)).most_common(1)[0][0]
        self.shapes = {_shape(row[taxa]) for row in rows}
        columns = [at for at in range(min(max(map(len, rows)), _SAMPLED_COLUMNS)) if at != taxa]
        seen = {at: {row[at] for row in rows if at < len(row)} for at in columns}
        self.numeric = [
            at for at in columns if all(map(cells.is_value, seen[at])) and not all(map(cells.is_missing, seen[at]))
        ]
        # A column of free text, with a new word in most rows, says nothing of whether a row belongs.
        self.telling = {
            at: values
            for at, values in seen.items()
            if len(values) < max(3, len(rows) / 2) or any(map(cells.is_value, values))
        }

    def name(self, row: list[str]) -> str:
        return row[self.taxa] if self.taxa < len(row) else ""

    def is_headed_by(self, row: list[str]) -> bool:
        """Whether the row has a word such as "species" above the names. R's header may be one cell short."""
        places = [self.taxa, self.taxa - 1] if filled(row) < self.width else [self.taxa]
        words = [row[at] for at in places if 0 <= at < len(row)]
        return filled(row) >= max(2, self.width - 1) and any(map(PERHAPS_TAXA.fullmatch, words))

    def has_its_cells(self, row: list[str]) -> bool:
        alike = [
            row[at] in values or cells.is_value(row[at]) or doubts.means_missing(row[at])
            for at, values in self.telling.items()
            if at < len(row)
        ]
        numbers = [cells.is_value(row[at]) for at in self.numeric if at < len(row)]
        mostly = 2 * sum(alike) > len(alike) or (bool(numbers) and all(numbers))
        return bool(self.name(row)) and len(row) >= self.width and mostly

    def has_words_for_its_numbers(self, row: list[str]) -> bool:
        words = [
            at < len(row) and not (cells.is_value(row[at]) or doubts.means_missing(row[at])) for at in self.numeric
        ]
        return bool(words) and all(words)

    def looks_like(self, row: list[str]) -> bool:
        is_binomial = bool(_BINOMIAL.fullmatch(self.name(row))) and len(row) >= self.width
        return self.has_its_cells(row) or (is_binomial and not self.has_words_for_its_numbers(row))

    def surely_holds(self, row: list[str]) -> bool:
        """A header may number its columns, or name one after a state, so the row's name must tell too."""
        name = self.name(row)
        has_digit = any(map(str.isdigit, name))
        repeats = len(set(row)) < len(row)
        return self.has_its_cells(row) and (has_digit or repeats or _shape(name) in self.shapes)


def _shape(name: str) -> str:
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d_]+", "a", name.replace(" ", "_")))


def header_row(above: Rows, body: Rows, taxa: int) -> int | None:
    """Which of the rows above the first tip's is the header, if any. Where that is in doubt, this warns."""
    if not above:
        return None
    table = _Body(body, taxa)
    if named := [at for at, row in enumerate(above) if table.is_headed_by(row)]:
        return named[-1]

    wide = [at for at, row in enumerate(above) if filled(row) >= table.width]
    unlike = [at for at, row in enumerate(above) if not table.looks_like(row) and not row[0].startswith("#")]
    plausible = [at for at in unlike if filled(above[at]) >= table.width - 1 and not _is_title(above[at], table.width)]
    full = [at for at in plausible if at in wide]
    sure = [at for at in full if table.name(above[at]) and table.has_words_for_its_numbers(above[at])]
    distinct = [at for at in full if len(set(above[at][: table.width])) == table.width]
    if choices := sure[-1:] or distinct or full or plausible[-1:]:
        if passed := [at for at in plausible if at < choices[0] and (at in distinct or not sure)]:
            _doubt(above[choices[0]], f"and not the row above it, which has {listed(above[passed[-1]], 3)}")
        elif not sure and _is_numbered_like(table.name(above[choices[0]]), table):
            _doubt(above[choices[0]], "though it looks like a taxon's")
        return choices[0]

    if wide and not table.surely_holds(above[wide[0]]):
        if table.looks_like(above[wide[0]]) and not above[wide[0]][0].startswith("#"):
            _doubt(above[wide[0]], "though it looks like a taxon's")
        return wide[0]
    return unlike[-1] if unlike and not wide else None


def _is_title(row: list[str], width: int) -> bool:
    return bool(_TITLE.fullmatch(row[0])) or (filled(row) == 1 < width and " " in row[0])


def _is_numbered_like(name: str, table: _Body) -> bool:
    return "9" in _shape(name) and _shape(name) in table.shapes


def _doubt(header: list[str], why: str) -> None:
    warn(
        f"The row with {listed(header, 3)} is taken as the header, {why}. "
        "To be sure, head the column of names with the word species.",
        DataWarning,
    )


def lacks_row_names(header: list[str], body: Rows, taxa: int) -> bool:
    """R's write.table leaves the column of row names out of the header.

    A separator at the end of each row is not that.
    """
    one_short = all(len(row) == len(header) + 1 for row in body) and any(row[-1] for row in body)
    return one_short and not (taxa < len(header) and SURELY_TAXA.fullmatch(header[taxa]))
