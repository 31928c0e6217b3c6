"""A trait table as text, whatever it came from."""

from dataclasses import dataclass, field


@dataclass
class Table:
    names: list[str]
    """The taxon of each row."""
    columns: dict[str, list[str]]
    decimal_comma: bool = False
    """Whether a comma in a number is known to be the decimal mark."""
    state_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    """For a column of a NEXUS matrix, the name of each symbol."""
    numbered: bool = False
    """Whether columns may also be asked for by their number, from 1."""
