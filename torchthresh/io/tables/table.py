"""A trait table as text, whatever it came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field

Rows = list[list[str]]


@dataclass
class Table:
    names: list[str]
    """The taxon of each row."""
    columns: dict[str, Sequence[str]]
    """Cells as they are written. They are tidied only when their column is used."""
    names_from: str
    """Where the names were found, in words."""
    decimal_comma: bool = False
    """Whether a comma in a number is known to be the decimal mark."""
    state_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    """For a column of a character matrix, the name of each symbol."""
    numbered: bool = False
    """Whether columns may also be asked for by their number, from 1."""
    turned: bool = False
    """Whether the file has its taxa in columns."""
