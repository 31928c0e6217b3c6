"""From rows of cells, as a spreadsheet or a delimited file holds them, to a table."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from torchthresh.io.tables import cells
from torchthresh.io.tables.headers import filled, header_row, lacks_row_names
from torchthresh.io.tables.names import TipMatcher, no_match
from torchthresh.io.tables.table import Rows, Table
from torchthresh.io.tables.taxa import Columns, column_names, taxon_column
from torchthresh.io.tables.turned import row_of_tips, turned_table
from torchthresh.messages import DataWarning, counted, listed, warn
from torchthresh.remedies import Argument, Message, Remedy

_SPACES = " "


class Sheet(NamedTuple):
    rows: Rows
    separator: str = ""
    name: str = ""


class _Survey(NamedTuple):
    """Where a sheet names the tips."""

    lines: list[tuple[int, list[str]]]
    """Its rows that are not blank, with their numbers."""
    in_columns: list[int]
    """How many tips each column names."""
    row_of_tips: int | None
    """Which of the lines names them, if the tips are in the columns."""
    num_tips: int


def delimited_sheets(text: str) -> Iterator[Sheet]:
    """The text split in each way that it might be meant."""
    marks = [mark for mark in (",", "\t", ";", "|", _SPACES) if mark in text] or [","]
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        marks, text = [declared[1]], "\n" + text[declared.end() :]
    for mark in marks:
        source = text
        if mark == _SPACES:
            source = "\n".join(line.strip(" ") for line in text.replace("\t", " ").split("\n"))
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
    body = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [[_text(name), *map(_text, row)] for name, row in zip(frame.index, body, strict=True)]
    header = [_text(frame.index.name), *map(str, frame.columns)]
    columns = list(zip(*rows, strict=True))
    found = tips.count_by_column(rows)
    if row_of_tips([header], tips, max(found, default=0)):
        return turned_table(list(enumerate([header, *rows])), tips, species)
    table = _table(header, columns, found, tips, species)
    table.names_from = table.names_from.replace("the unnamed first column", "the index")
    for column, dtype in zip(header[1:], frame.dtypes, strict=True):
        if getattr(dtype, "ordered", False) and column in table.columns:
            codes = {cells.tidy(_text(label)): str(code) for code, label in enumerate(dtype.categories)}
            table.columns[column] = [codes.get(cells.tidy(cell), "") for cell in table.columns[column]]
            table.state_labels[column] = {code: label for label, code in codes.items()}
    return table


def _text(value: Any) -> str:
    return "" if value is None else str(value)


def best_table(sheets: list[Sheet], tips: TipMatcher, species: str | None) -> Table:
    """The table in the sheet that names the most tips."""
    surveys = [_survey(sheet, tips) for sheet in sheets]
    most = max((survey.num_tips for survey in surveys), default=0)
    if not most:
        rows = max((sheet.rows for sheet in sheets), key=lambda rows: sum(len(row) > 1 for row in rows), default=[])
        raise no_match(tips, _likely_names(rows))
    best = [(sheet, survey) for sheet, survey in zip(sheets, surveys, strict=True) if survey.num_tips == most]
    sheet, survey = best[0]
    if sheet.name and len(best) > 1:
        warn(
            Message(
                f"Sheets {listed(each.name for each, _ in best)} all name the tips, and the first is read.",
                Remedy(" Give ", Argument("sheet"), " for another."),
            ),
            DataWarning,
        )
    if survey.row_of_tips is None:
        table = _sheet_table(survey, sheet.separator, tips, species)
    else:
        table = turned_table(survey.lines[survey.row_of_tips :], tips, species)
    table.decimal_comma = sheet.separator == ";"
    return table


def _survey(sheet: Sheet, tips: TipMatcher) -> _Survey:
    lines = [(line, list(map(str.strip, row))) for line, row in enumerate(sheet.rows, start=1)]
    lines = [(line, row) for line, row in lines if any(row)]
    rows = [row for _, row in lines]
    in_columns = tips.count_by_column(rows)
    most = max(in_columns, default=0)
    return _Survey(lines, in_columns, *(row_of_tips(rows, tips, most) or (None, most)))


def _likely_names(rows: Rows) -> list[str]:
    """To show, where nothing matches."""
    if rows and rows[0] and rows[0][0].casefold() == "gene":
        return rows[0][:0:-1]
    down = [cell for row in rows[1:] for cell in row[:2] if cells.number(cell) is None]
    return down or [row[0] for row in rows[1:] if row]


def _sheet_table(survey: _Survey, separator: str, tips: TipMatcher, species: str | None) -> Table:
    rows = [row for _, row in survey.lines]
    taxa = survey.in_columns.index(survey.num_tips)
    matched = [taxa < len(row) and tips.find(row[taxa]) >= 0 for row in rows]
    body = [row for row, match in zip(rows, matched, strict=True) if match]
    start = header_row(rows[: matched.index(True)], body, taxa)
    if start is None:
        warn("It has no header, so its columns are named V1, V2 and so on.", DataWarning)
        start, header = -1, column_names([""] * Counter(map(len, body)).most_common(1)[0][0])
    else:
        header = rows[start]
        if lacks_row_names(header, body, taxa):
            if separator in (",", ";"):
                warn("Its header is one cell short, so the first column is taken as row names, as R does.", DataWarning)
            header = ["", *header]

    data, short = [], []
    for line, row in survey.lines[start + 1 :]:
        if row == header:
            continue
        if any(row[len(header) :]) or _has_swallowed_a_row(row, tips):
            raise ValueError(
                f"row {line} does not fit the header's {counted(len(header), 'column')}. "
                "Quote cells that hold the separator, and close every quote."
            )
        if len(row) < filled(header) and taxa < len(row) and tips.find(row[taxa]) >= 0:
            short.append(line)
        data.append(row if len(row) == len(header) else [*row, *[""] * len(header)][: len(header)])
    if short:
        warn(f"Rows {listed(short)} end early, and their last cells are taken as missing.", DataWarning)
    columns = list(zip(*data, strict=True))
    # The header is no longer among the cells, so the counts may have fallen.
    found = [count and len(tips.found_in(column)) for count, column in zip(survey.in_columns, columns, strict=False)]
    return _table(header, columns, found, tips, species)


def _has_swallowed_a_row(row: list[str], tips: TipMatcher) -> bool:
    """As a quote that is not closed does."""
    if "\n" not in "".join(row):
        return False
    return any(tips.find(re.split(r"[,;\t|]", cell.split("\n")[1])[0]) >= 0 for cell in row if "\n" in cell)


def _table(header: list[str], columns: Columns, found: list[int], tips: TipMatcher, species: str | None) -> Table:
    if not any(found):
        raise no_match(tips, list(columns[0]) if columns else [])
    taxa = taxon_column(header, columns, found, tips, species)
    header = list(map(cells.tidy, header))
    names_from = f"column {column_names(header)[taxa]!r}" if header[taxa] or taxa else "the unnamed first column"
    table = Table(list(columns[taxa]), {}, names_from)
    for at, (name, values) in enumerate(zip(column_names(header), columns, strict=True)):
        says_nothing = not header[at] and (not any(values) or (at == 0 and all(map(str.isdigit, values))))
        if at == taxa or says_nothing:
            continue
        first = table.columns.setdefault(name, values)
        if first is not values and list(map(cells.tidy, first)) != list(map(cells.tidy, values)):
            raise ValueError(f"two different columns are named {name!r}. Rename one.")
    return table
