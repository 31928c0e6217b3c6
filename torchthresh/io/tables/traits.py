"""Trait tables, matched to a tree's tips by name."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchthresh.io.tables import cells, doubts
from torchthresh.io.tables.names import TipMatcher, no_match, plain
from torchthresh.io.tables.numbers import Means, parse_numbers, tip_means
from torchthresh.io.tables.states import code_tips, count_values, looks_continuous, one_spelling
from torchthresh.io.tables.table import Table
from torchthresh.io.text import about
from torchthresh.messages import DataWarning, collected, counted, listed, suggestion, warn
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.shown import Block, Shown

if TYPE_CHECKING:
    import pandas as pd

States = str | Iterable[object] | None
_COLUMNS_SHOWN = 20


class Spelling(NamedTuple):
    """What the user has said of how cells are written. Codes are as `cells.key` gives them."""

    decimal: str | None
    missing: frozenset[str]
    not_missing: frozenset[str]


class Traits(Shown):
    """The columns of a table, with one entry for each tip of a tree, in the tree's order. `read_traits` makes it.

    A tip may have several rows. Where they disagree in a column that is asked for, it is ambiguous between their
    states, or has the mean of their numbers, with a warning.

    Attributes:
        names_from: Where the tips' names were found, such as "column 'species'".
        tips_without_row: Tips that the table does not name. They are missing in every column.
        rows_without_tip: Names in the table that are not tips. Those rows are not used.
    """

    def __init__(self, table: Table, tips: TipMatcher, source: str, spelling: Spelling) -> None:
        self._table, self._source, self._spelling = table, source, spelling
        self.tip_names, self.names_from = tuple(tips.tip_names), table.names_from
        found = np.array([tips.find(name) for name in table.names], dtype=np.int64)
        self.rows_without_tip = tuple(table.names[row] for row in np.flatnonzero(found < 0))
        if not (found >= 0).any():
            raise no_match(tips, list(self.rows_without_tip))
        # The rows that are used, in the order of their tips; and the tip of each, by index and by name.
        self._rows = [row for row in np.argsort(found, kind="stable").tolist() if found[row] >= 0]
        self._tips = found[self._rows]
        self._row_names = [self.tip_names[tip] for tip in self._tips]
        self.tips_without_row = self.tips_where(np.bincount(self._tips, minlength=len(self.tip_names)) == 0)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._table.columns)

    def states(self, column: str, states: States = None, *, ordered: bool = True) -> tuple[str, ...]:
        """The names of a discrete trait's states, in the order of their indices."""
        with self.about_column(column):
            return tuple(self._coded(column, states, ordered)[0])

    def discrete(self, column: str, states: States = None, *, ordered: bool = True) -> Tensor:
        """`[num_tips]` State indices as float64, with NaN where a tip is missing.

        An ambiguous tip is also NaN, with a warning; `weights` keeps what is known of it.

        Args:
            states: The states from lowest to highest. Without it, numbers go by size, absence comes first, and any
                other two names go by the alphabet. Three or more names need it.
            ordered: If False, any number of names go by the alphabet. That is for models that use no order.
        """
        with self.about_column(column):
            _, codes = self._coded(column, states, ordered)
            if ambiguous := [name for name, code in zip(self.tip_names, codes, strict=True) if len(code) > 1]:
                warn(
                    Message(
                        f"Ambiguous tips are taken as missing: {listed(ambiguous)}.",
                        Remedy(" Use ", Argument("weights"), " to keep what is known of them."),
                    ),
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
                    f"{self._source}: "
                    f"the weights of tip {self.tip_names[int(bad.nonzero()[0])]!r} must be at least 0 and "
                    "not all 0, or else all missing."
                )
            return weights
        return self.weights_and_states(str(column), states, ordered)[0]

    def continuous(self, column: str) -> Tensor:
        """`[num_tips]` Numbers as float64, with NaN where a tip is missing."""
        with self.about_column(column):
            means = self.means(column, Message(Argument("Traits.tip_variance"), " gives the errors of the means."))
        return torch.from_numpy(means.values)

    def tip_variance(self, column: str) -> Tensor:
        """`[num_tips]` The squared standard errors of `continuous`, where tips have several rows. `fit` takes them.

        Each is the variance within tips, pooled over them all, divided by that tip's number of values.
        """
        with self.about_column(column), collected():
            return torch.from_numpy(self.means(column).variances)

    def to_pandas(self, columns: str | Sequence[str] | None = None) -> "pd.DataFrame":
        """Some or all columns, indexed by tip name: as numbers if most cells are numbers, and else as text."""
        import pandas as pd

        found: dict[str, Any] = {}
        for column in self.columns if columns is None else [columns] if isinstance(columns, str) else columns:
            with self.about_column(column):
                texts = self._texts(column)
                numeric = [cells.number(text.replace(",", ".")) is not None for text in texts if text is not None]
                # A stray word in a column of numbers is an error if the column was asked for by name.
                as_numbers = all(numeric) or (columns is not None and 2 * sum(numeric) > len(numeric))
                found[column] = self.means(column).values if as_numbers else self._categories(column, texts)
        frame = pd.DataFrame(found, index=pd.Index(self.tip_names, name="species"))
        frame.attrs[doubts.CHECKED] = True
        return frame

    def __repr__(self) -> str:
        return f"Traits({counted(len(self.tip_names), 'tip')}; columns {listed(self.columns, 8)})"

    def blocks(self) -> list[Block]:
        import pandas as pd

        rows = []
        for column in self.columns[:_COLUMNS_SHOWN]:
            texts = {tip: text for tip, text in zip(self._tips, self._texts(column), strict=True) if text is not None}
            rows.append([column, len(texts), listed(dict.fromkeys(texts.values()), 3)])
        more = len(self.columns) - len(rows)
        return [
            f"Traits of {counted(len(self.tip_names), 'tip')}, named by {self.names_from}.",
            pd.DataFrame(rows, columns=["column", "known", "values"]),
            *([f"There are {counted(more, 'more column')}."] if more else []),
        ]

    def without_columns(self, columns: Sequence[str]) -> "Traits":
        others = copy.copy(self)
        kept = {name: cells for name, cells in self._table.columns.items() if name not in columns}
        others._table = replace(self._table, columns=kept)
        return others

    def about_column(self, column: str) -> Any:
        return about(f"{self._source}, column {self.column_named(column)!r}")

    def column_named(self, column: str) -> str:
        if (column := str(column)) in self._table.columns:
            return column
        names = self.columns
        if len(alike := [name for name in names if plain(name).casefold() == plain(column).casefold()]) == 1:
            return alike[0]
        if self._table.numbered and column.isdigit() and 1 <= int(column) <= len(names):
            return names[int(column) - 1]
        raise ValueError(
            f"{self._source} has no column {column!r}.{suggestion(column, names)} Its columns are "
            f"{listed(names, 20) or 'none'}."
        )

    def tips_where(self, tips: Iterable[object]) -> tuple[str, ...]:
        """The names of the tips that are marked."""
        return tuple(name for name, marked in zip(self.tip_names, tips, strict=True) if marked)

    def _labels(self, column: str) -> dict[str, str]:
        return self._table.state_labels.get(self.column_named(column), {})

    def _cells(self, column: str) -> list[str]:
        """One for each row that is used."""
        written = list(map(self._table.columns[self.column_named(column)].__getitem__, self._rows))
        tidied = {cell: cells.tidy(cell) for cell in set(written)}
        if missing := self._spelling.missing:
            labels = self._labels(column)
            for cell, text in tidied.items():
                if cells.key(text) in missing or cells.key(labels.get(text, text)) in missing:
                    tidied[cell] = ""
        if all(cell == text for cell, text in tidied.items()):
            return written
        return [tidied[cell] for cell in written]

    def _texts(self, column: str) -> list[str | None]:
        labels, known = self._labels(column), self._spelling.not_missing
        return [None if cells.is_missing(cell, known) else labels.get(cell, cell) for cell in self._cells(column)]

    def _categories(self, column: str, texts: list[str | None]) -> list[str | None]:
        doubts.check_words(self._cells(column), self._spelling.not_missing)
        spelling = one_spelling(text for text in texts if text is not None)
        found: list[set[str]] = [set() for _ in self.tip_names]
        for tip, text in zip(self._tips.tolist(), texts, strict=True):
            if text is not None:
                found[tip].add(spelling[text])
        self._report_rows([len(each) > 1 for each in found], "are taken as missing.")
        return [each.pop() if len(each) == 1 else None for each in found]

    def _coded(self, column: str, states: States, ordered: bool) -> tuple[list[str], list[list[int]]]:
        texts, known = self._cells(column), self._spelling.not_missing
        if states is None:
            numbers = {text: value for text in set(texts) if (value := cells.number(text)) is not None}
            doubts.check_numbers(numbers, texts, known)
            doubts.check_words(texts, known)
        names, by_row = code_tips(texts, self._row_names, states, self._labels(column), ordered, known)
        codes: list[list[int]] = [[] for _ in self.tip_names]
        disagree = [False] * len(codes)
        for tip, code in zip(self._tips.tolist(), by_row, strict=True):
            if code and codes[tip] and code != codes[tip]:
                disagree[tip], code = True, sorted({*code, *codes[tip]})
            codes[tip] = code or codes[tip]
        self._report_rows(disagree, "are taken as ambiguous between the states of their rows.")
        return names, codes

    def means(self, column: str, errors: str = "") -> Means:
        """`errors` is a sentence on what becomes of the means' errors."""
        decimal, _, not_missing = self._spelling
        values = parse_numbers(self._cells(column), self._row_names, decimal, self._table.decimal_comma, not_missing)
        means = tip_means(values, self._tips, len(self.tip_names))
        if means.disagree.any():
            outcome = Message("are given the mean of their rows.", Remedy(" ", errors) if errors else "")
            self._report_rows(means.disagree, outcome)
        return means

    def _report_rows(self, disagree: Iterable[object], outcome: str) -> None:
        if tips := self.tips_where(disagree):
            warn(
                Message(f"Several rows disagree for {counted(len(tips), 'tip')} ({listed(tips)}). Such tips ", outcome),
                DataWarning,
            )

    def weights_and_states(self, column: str, states: States, ordered: bool) -> tuple[Tensor, tuple[str, ...]]:
        with self.about_column(column):
            names, codes = self._coded(column, states, ordered)
        allowed = [[not code or state in code for state in range(len(names))] for code in codes]
        return torch.tensor(allowed, dtype=torch.float64), tuple(names)

    def looks_continuous(self, column: str) -> bool:
        return looks_continuous(self._cells(column))

    def count_values(self, column: str) -> tuple[int, int]:
        return count_values(self._cells(column))

    def as_array(self) -> NDArray[np.float64]:
        """`[num_tips, num_columns]` Every column as numbers, with NaN for missing.

        Two named states are 0 and 1, in their natural order. An ambiguous tip is NaN, and so is all of a column that
        is neither. Each kind of change gets one warning.
        """
        array = np.full((len(self._table.columns), len(self.tip_names)), np.nan)
        unusable, alike = {}, dict[tuple[str, ...], list[str]]()
        for row, column in zip(array, self._table.columns, strict=True):
            with collected() as notes:
                try:
                    row[:] = self._as_numbers(column)
                except ValueError as error:
                    unusable[column] = error
                    continue
            for note in notes:
                kind = tuple(str(note).split()[:2])
                alike.setdefault(kind, []).append(Message(f"{self._source}, column {column!r}: ", note))
        for first, *others in alike.values():
            more = f" The like holds in {counted(len(others), 'more column')}." if others else ""
            warn(Message(first, more), DataWarning)
        if unusable:
            warn(
                Message(
                    f"{self._source}: {counted(len(unusable), 'column')} cannot be used as numbers, and all values "
                    f"there are taken as missing: {listed(unusable)}. In the first, ",
                    next(iter(unusable.values())),
                ),
                DataWarning,
            )
        return array.T

    def _as_numbers(self, column: str) -> NDArray[np.float64]:
        try:
            return self.means(column).values
        except ValueError:
            num_numbers, num_words = self.count_values(column)
            if (num_numbers and num_words) or self.looks_continuous(column):
                raise
        found = {state for cell in set(self._cells(column)) for state in cells.alternatives(cell)}
        numbers = None if num_words else sorted(found.difference(doubts.joined_numbers(found)))
        names, codes = self._coded(column, numbers, ordered=False)
        if num_words and len(names) > 2:
            raise ValueError(f"there are {len(names)} named states, such as {listed(names, 3)}.")
        if num_words:
            warn(f"Named states are numbered: {listed(names)} from 0.", DataWarning)
        if ambiguous := self.tips_where(len(code) > 1 for code in codes):
            warn(f"Ambiguous tips are taken as missing: {listed(ambiguous)}.", DataWarning)
        values = range(2) if numbers is None else [float(name) for name in names]
        return np.array([values[code[0]] if len(code) == 1 else np.nan for code in codes])
