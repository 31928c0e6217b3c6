"""Trait tables, matched to a tree's tips by name."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.io import nexus
from torchthresh.io.tables import cells, sheets
from torchthresh.io.tables.matrices import matrix_table
from torchthresh.io.tables.names import TipMatcher, near_matches, plain
from torchthresh.io.tables.states import code_tips, count_values, looks_continuous
from torchthresh.io.tables.table import Table
from torchthresh.io.text import CODE_PAGES, PathLike, about, assume, decode, read_bytes, unicode_encoding
from torchthresh.messages import DataWarning, counted, listed, suggestion, warn
from torchthresh.tree import Tree, check_tree

if TYPE_CHECKING:
    import pandas as pd

States = str | Iterable[object] | None


class Traits:
    """The columns of a table, with one entry for each tip of a tree, in the tree's order. `read_traits` makes it.

    Attributes:
        tips_without_row: Tips that the table does not name. They are missing in every column.
        rows_without_tip: Names in the table that are not tips. Those rows are not used.
    """

    def __init__(self, table: Table, tips: TipMatcher, source: str, decimal: str | None) -> None:
        self._table, self._map_source, self._decimal = table, source, decimal
        self.tip_names = tuple(tips.tip_names)
        self._rows, self.rows_without_tip = _match(table, tips)
        self.tips_without_row = tuple(name for name, row in zip(self.tip_names, self._rows, strict=True) if row < 0)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._table.columns)

    def states(self, column: str, states: States = None, *, ordered: bool = True) -> tuple[str, ...]:
        """The names of a discrete trait's states, in the order of their indices."""
        with self._about(column):
            return tuple(self._coded(column, states, ordered)[0])

    def discrete(self, column: str, states: States = None, *, ordered: bool = True) -> Tensor:
        """`[num_tips]` State indices as float64, with NaN where a tip is missing.

        An ambiguous tip is also NaN, with a warning; `weights` keeps what is known of it.

        Args:
            states: The states from lowest to highest. Without it, numbers go by size, no comes before yes, and any
                other two names go by the alphabet. Three or more names need it.
            ordered: If False, any number of names go by the alphabet. That is for models that use no order.
        """
        with self._about(column):
            _, codes = self._coded(column, states, ordered)
            if ambiguous := [name for name, code in zip(self.tip_names, codes, strict=True) if len(code) > 1]:
                warn(
                    f"Ambiguous tips are taken as missing: {listed(ambiguous)}. "
                    "Use weights to keep what is known of them.",
                    DataWarning,
                )
        return torch.tensor([code[0] if len(code) == 1 else torch.nan for code in codes], dtype=torch.float64)

    def weights(self, column: str | Sequence[str], states: States = None, *, ordered: bool = True) -> Tensor:
        """`[num_tips, num_states]` 1 for each state that a tip may have, and 0 for the others. A missing tip has all 1.

        Args:
            column: A discrete trait; or one column of weights for each state, lowest first.
        """
        if isinstance(column, list | tuple):
            given = torch.stack([self.continuous(name) for name in column], dim=-1)
            weights = torch.where(given.isnan().all(-1, keepdim=True), 1.0, given)
            if (bad := ~((weights >= 0).all(-1) & (weights > 0).any(-1))).any():
                raise ValueError(
                    f"{self._map_source}: "
                    f"the weights of tip {self.tip_names[int(bad.nonzero()[0])]!r} must be at least 0 and "
                    "not all 0, or else all missing."
                )
            return weights
        return self._weights_and_states(str(column), states, ordered)[0]

    def continuous(self, column: str) -> Tensor:
        """`[num_tips]` Numbers as float64, with NaN where a tip is missing."""
        with self._about(column):
            return torch.tensor(self._numbers(self._cells(column)), dtype=torch.float64)

    def to_pandas(self, columns: str | Sequence[str] | None = None) -> "pd.DataFrame":
        """Some or all columns, indexed by tip name: as numbers if most cells are numbers, and else as text."""
        import pandas as pd

        found: dict[str, Any] = {}
        for column in self.columns if columns is None else [columns] if isinstance(columns, str) else columns:
            with self._about(column):
                labels = self._table.state_labels.get(self._name(column), {})
                texts = [None if cells.is_missing(cell) else labels.get(cell, cell) for cell in self._cells(column)]
                numeric = [cells.number(text.replace(",", ".")) is not None for text in texts if text is not None]
                # A stray word in a column of numbers is an error if the column was asked for by name.
                as_numbers = all(numeric) or (columns is not None and 2 * sum(numeric) > len(numeric))
                found[column] = self._numbers(self._cells(column)) if as_numbers else texts
        return pd.DataFrame(found, index=pd.Index(self.tip_names, name="species"))

    def __repr__(self) -> str:
        return f"Traits({counted(len(self.tip_names), 'tip')}; columns {listed(self.columns, 8)})"

    def _about(self, column: str) -> Any:
        return about(f"{self._map_source}, column {self._name(column)!r}")

    def _name(self, column: str) -> str:
        column, names = str(column), self.columns
        if column in self._table.columns:
            return column
        if len(alike := [name for name in names if plain(name).casefold() == plain(column).casefold()]) == 1:
            return alike[0]
        if self._table.numbered and column.isdigit() and 1 <= int(column) <= len(names):
            return names[int(column) - 1]
        raise ValueError(
            f"{self._map_source} has no column {column!r}.{suggestion(column, names)} Its columns are "
            f"{listed(names, 20) or 'none'}."
        )

    def _cells(self, column: str) -> list[str]:
        values = self._table.columns[self._name(column)]
        return [values[row] if row >= 0 else "" for row in self._rows]

    def _coded(self, column: str, states: States, ordered: bool) -> tuple[list[str], list[list[int]]]:
        labels = self._table.state_labels.get(self._name(column), {})
        return code_tips(self._cells(column), self.tip_names, states, labels, ordered)

    def _weights_and_states(self, column: str, states: States, ordered: bool) -> tuple[Tensor, tuple[str, ...]]:
        with self._about(column):
            names, codes = self._coded(column, states, ordered)
        allowed = [[not code or state in code for state in range(len(names))] for code in codes]
        return torch.tensor(allowed, dtype=torch.float64), tuple(names)

    def _looks_continuous(self, column: str) -> bool:
        return looks_continuous(self._cells(column))

    def _count_values(self, column: str) -> tuple[int, int]:
        return count_values(self._cells(column))

    def _numbers(self, texts: list[str]) -> list[float]:
        commas = [text for text in texts if cells.has_decimal_comma(text)]
        if commas and self._decimal is None:
            mixed = any("." in text and cells.number(text) is not None for text in texts)
            if mixed or (all(map(cells.could_be_thousands, commas)) and not self._table.decimal_comma):
                raise ValueError(
                    f"the comma in {commas[0]!r}, at tip {self.tip_names[texts.index(commas[0])]!r}, "
                    "may mark decimals or "
                    "thousands. Give decimal=',' or decimal='.' (--decimal), or save numbers without separators."
                )
        mark = self._decimal or ("," if commas else ".")
        values = []
        for name, text in zip(self.tip_names, texts, strict=True):
            value = (
                np.nan
                if cells.is_missing(text)
                else cells.number(cells.with_decimal_point(text, mark, self._decimal is not None))
            )
            if value is None:
                raise ValueError(
                    f"tip {name!r} has {text!r}, which is not a number. Correct it, or write NA if it is missing."
                )
            values.append(value)
        return values


def read_traits(
    path: PathLike | Any,
    tree: Tree,
    *,
    species: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Traits:
    """Read a table with a row for each taxon, and match its rows to the tips by name.

    Args:
        path: Delimited text, an xlsx workbook or a NEXUS matrix, gzipped or not; or a pandas DataFrame or Series.
        species: The column of tip names. By default, that which names the most tips.
        sheet: The workbook's sheet. By default, that which names the most tips.
        encoding: Needed only for text that is not Unicode, if the guess that is reported is wrong.
        decimal: "," or ".". Needed only for numbers such as 1,234.
    """
    check_tree(tree)
    if decimal not in (None, ",", "."):
        raise ValueError(f"decimal must be ',' or '.', not {decimal!r}.")
    tips, is_frame = TipMatcher(tree.tip_names), hasattr(path, "iloc")
    if not (is_frame or isinstance(path, str) or hasattr(path, "__fspath__")):
        raise ValueError(f"path must be a file's name or a pandas object, not {type(path).__name__}.")
    source = f"The {type(path).__name__}" if is_frame else str(path)
    with about(source):
        table = sheets.frame_table(path, tips, species) if is_frame else _read(path, tips, species, sheet, encoding)
        traits = Traits(table, tips, source, decimal)
        _report(traits)
        return traits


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
    return sheets.best_table(list(sheets.delimited_sheets(text)), tips, species)


def _evidence(data: bytes, code_page: str, tips: TipMatcher) -> int:
    """How many of the tips' names that are not ASCII turn up, if the file is in this code page."""
    try:
        text = plain(data.decode(code_page))
    except UnicodeError:
        return -1
    return sum(plain(name) in text for name in [name for name in tips.tip_names if not name.isascii()][:200])


def _match(table: Table, tips: TipMatcher) -> tuple[list[int], tuple[str, ...]]:
    """The row of each tip, or -1; and the names of the other rows."""
    rows, others = [-1] * len(tips.tip_names), []
    for row, name in enumerate(table.names):
        if (tip := tips.find(name)) < 0:
            others.append(name)
        elif rows[tip] < 0:
            rows[tip] = row
        else:
            for column, values in table.columns.items():
                first, second = values[rows[tip]], values[row]
                if set(cells.alternatives(first)) != set(cells.alternatives(second)):
                    raise ValueError(
                        f"two rows for {tips.tip_names[tip]!r} disagree in column {column!r}: "
                        f"{first!r} and {second!r}. "
                        "Keep one row for each tip. A tip with two states can be written as 0/1."
                    )
    if max(rows) < 0:
        raise sheets.no_match(tips, others)
    return rows, tuple(others)


def _report(traits: Traits) -> None:
    tips, rows, parts = traits.tips_without_row, traits.rows_without_tip, []
    if tips:
        parts.append(f"Taken as missing: {counted(len(tips), 'tip')} with no row ({listed(tips)}).")
    if rows:
        parts.append(f"Not used: {counted(len(rows), 'row')} with no tip ({listed(rows)}).")
    if parts:
        warn(" ".join(parts) + near_matches(tips, rows), DataWarning)
