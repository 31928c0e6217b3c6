"""What the text in one cell of a trait table means."""

import math
import re
import unicodedata
from collections.abc import Container

_MISSING = {"", "na", "?", "-", "n/a", "#n/a", "nan", "null", "<na>", ".", "\u2013", "\u2014"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def tidy(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).replace("\u2212", "-").replace("\u200b", "").split())


def is_missing(cell: str, known: Container[str] = ()) -> bool:
    """A `known` value, in lower case, is never missing."""
    return cell.casefold() in _MISSING and cell.casefold() not in known


def number(cell: str) -> float | None:
    """The finite number in a cell, if it holds one."""
    return float(cell) if _NUMBER.fullmatch(cell) and math.isfinite(float(cell)) else None


def is_value(cell: str) -> bool:
    """Whether it could stand in a column of numbers."""
    return is_missing(cell) or number(cell.replace(",", ".")) is not None


def has_decimal_comma(cell: str) -> bool:
    return bool(_DECIMAL_COMMA.fullmatch(cell))


def could_be_thousands(cell: str) -> bool:
    return bool(_THOUSANDS.fullmatch(cell))


def canonical(cell: str) -> str:
    """One spelling for a state: '1.0', '1,0' and '1' are '1'."""
    value = number(cell.replace(",", ".") if re.fullmatch(r"[+-]?\d+,0+", cell) else cell)
    if value is None or re.fullmatch(r"0\d+", cell):
        return cell
    return str(int(value)) if value.is_integer() else repr(value)


def key(cell: str) -> str:
    """The same for all spellings of a state."""
    return canonical(cell).casefold()


def alternatives(cell: str, known: Container[str] = ()) -> list[str]:
    """The states that a cell allows, in canonical form; none if it is missing. A `known` state is taken as it is."""
    if key(cell) in known:
        return [canonical(cell)]
    if is_missing(cell):
        return []
    if grouped := re.fullmatch(r"\{(.+)\}|\((.+)\)", cell):
        inner = (grouped[1] or grouped[2]).strip()
        single = not (inner.isdigit() or (inner.isupper() and inner.isalpha())) or inner.casefold() in known
        parts = re.split(r"[\s,/&|]+", inner) if single else list(inner)
    else:
        parts = re.split(r"\s*[/&|]\s*", cell)
    return list(dict.fromkeys(canonical(part) for part in parts if part)) or [cell]


def with_decimal_point(cell: str, mark: str, grouped: bool) -> str:
    """A number written with the decimal `mark`, and perhaps `grouped` in thousands, as Python would write it."""
    group = "." if mark == "," else ","
    if grouped and re.fullmatch(rf"[+-]?\d{{1,3}}(\{group}\d{{3}})+(\{mark}\d*)?", cell):
        cell = cell.replace(group, "")
    return cell.replace(mark, ".")
