"""From rows of cells, as a spreadsheet or a delimited file holds them, to a table."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from torchthresh.io.tables import cells
from torchthresh.io.tables.headers import (
    Rows,
    are_row_numbers,
    filled,
    header_row,
    lacks_row_names,
    taxon_column,
    tips_found,
)
from torchthresh.io.tables.names import TipMatcher, near_matches
from torchthresh.io.tables.table import Table
from torchthresh.messages import DataWarning, counted, listed, warn

_SPACES = " "


class Sheet(NamedTuple):
    rows: Rows
    separator: str = ""
    name: str = ""


def delimited_sheets(text: str) -> Iterator[Sheet]:
    """The text split in each way that it might be meant."""
    marks = [mark for mark in (",", "\t", ";", "|", _SPACES) if mark in text] or [","]
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        marks, text = [declared[1]], "\n" + text[declared.end() :]
    for mark in marks:
        source = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text.replace("\t", " ")) if mark == _SPACES else text
        try:
            rows = list(csv.reader(io.StringIO(source), delimiter=mark, skipinitialspace=True))
        except csv.Error:
            continue
        yield Sheet(rows, mark)


def workbook_sheets(data: bytes, wanted: str | None) -> Iterator[Sheet]:
    try:
        import openpyxl
    except ImportError:
        raise ValueError("reading a workbook needs openpyxl: pip install openpyxl, or save the sheet as CSV.") from None
    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # The zip and XML readers each have errors of their own.
        raise ValueError(f"this is not an xlsx workbook ({error}). Save the sheet as xlsx or CSV.") from error
    if wanted is not None and wanted not in book.sheetnames:
        raise ValueError(f"there is no sheet {wanted!r}. The sheets are {listed(book.sheetnames)}.")
    for sheet in book.worksheets if wanted is None else [book[wanted]]:
        sheet.reset_dimensions()
        rows = [[_text(value) for value in row] for row in sheet.iter_rows(values_only=True)]
        width = max(map(len, rows), default=0)
        yield Sheet([row + [""] * (width - len(row)) for row in rows], name=sheet.title)


def frame_table(frame: Any, tips: TipMatcher, species: str | None) -> Table:
    """A pandas DataFrame or Series, with the taxa in its index or in a column."""
    frame = frame.to_frame(frame.name if frame.name is not None else "trait") if frame.ndim == 1 else frame
    body = frame.astype(object).where(frame.notna(), None).itertuples(name=None)
    rows = [[_text(value) for value in row] for row in body]
    header = [_text(frame.index.name), *map(str, frame.columns)]
    table = _table(header, rows, tips, species)
    for column, dtype in zip(header[1:], frame.dtypes, strict=True):
        if getattr(dtype, "ordered", False) and column in table.columns:
            codes = {cells.tidy(_text(label)): str(code) for code, label in enumerate(dtype.categories)}
            table.columns[column] = [codes.get(cell, "") for cell in table.columns[column]]
            table.state_labels[column] = {code: label for label, code in codes.items()}
    return table


def _text(value: Any) -> str:
    return "" if value is None else str(value)


def best_table(sheets: list[Sheet], tips: TipMatcher, species: str | None) -> Table:
    """The table in the sheet that names the most tips."""
    scores = [max(tips_found(sheet.rows, tips), default=0) for sheet in sheets]
    if not any(scores):
        rows = max((sheet.rows for sheet in sheets), key=lambda rows: sum(len(row) > 1 for row in rows), default=[])
        raise no_match(tips, [cell for row in rows[1:] for cell in row[:2] if cells.number(cell) is None])
    best = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
    if best[0].name and len(best) > 1:
        warn(
            f"Sheets {listed(sheet.name for sheet in best)} all name the tips, and the first is read. "
            "Give sheet for another.",
            DataWarning,
        )
    table = _sheet_table(best[0], tips, species)
    table.decimal_comma = best[0].separator == ";"
    return table


def no_match(tips: TipMatcher, names: list[str]) -> ValueError:
    seen = f"the table has {listed(names, 3)}" if names else "the table has no rows"
    return ValueError(
        f"no row names a tip of the tree. The tips are named {listed(tips.tip_names, 3)}, and {seen}."
        f"{near_matches(tips.tip_names, names)} The table needs a header, and a column of tip names."
    )


def _sheet_table(sheet: Sheet, tips: TipMatcher, species: str | None) -> Table:
    lines = [
        (line, [cell.strip() for cell in row]) for line, row in enumerate(sheet.rows, start=1) if "".join(row).strip()
    ]
    rows = [row for _, row in lines]
    found = tips_found(rows, tips)
    taxa = found.index(max(found))
    matched = [taxa < len(row) and tips.find(row[taxa]) >= 0 for row in rows]
    body = [row for row, match in zip(rows, matched, strict=True) if match]
    start = header_row(rows[: matched.index(True)], body, taxa)
    width = Counter(map(len, body)).most_common(1)[0][0]
    if start is None:
        warn("It has no header, so its columns are named V1, V2 and so on.", DataWarning)
        start, header = -1, [f"V{column + 1}" for column in range(width)]
    else:
        header = rows[start]
        if lacks_row_names(header, body, taxa):
            if sheet.separator in (",", ";"):
                warn("Its header is one cell short, so the first column is taken as row names, as R does.", DataWarning)
            header = ["", *header]

    data, short = [], []
    for line, row in lines[start + 1 :]:
        if row == header:
            continue
        if any(row[len(header) :]) or any(
            "\n" in cell and tips.find(re.split(r"[,;\t|]", cell.split("\n")[1])[0]) >= 0 for cell in row
        ):
            raise ValueError(
                f"row {line} does not fit the header's {counted(len(header), 'column')}. "
                "Quote cells that hold the separator, and close every quote."
            )
        if len(row) < filled(header) and taxa < len(row) and tips.find(row[taxa]) >= 0:
            short.append(line)
        data.append([*row, *[""] * (len(header) - len(row))][: len(header)])
    if short:
        warn(f"Rows {listed(short)} end early, and their last cells are taken as missing.", DataWarning)
    return _table(header, data, tips, species)


def _table(header: list[str], rows: Rows, tips: TipMatcher, species: str | None) -> Table:
    if (taxa := taxon_column(header, rows, tips, species)) is None:
        raise no_match(tips, [row[0] for row in rows])
    columns: dict[str, list[str]] = {}
    for column, name in enumerate(map(cells.tidy, header)):
        values = [cells.tidy(row[column]) for row in rows]
        if column == taxa or (column == 0 and are_row_numbers(name, values)) or not (name or any(values)):
            continue
        name = name or f"V{column + 1}"
        if columns.setdefault(name, values) != values:
            raise ValueError(f"two different columns are named {name!r}. Rename one.")
    return Table([row[taxa] for row in rows], columns)
