"""Results as text and as HTML, from one description."""

import html
import textwrap
from typing import TYPE_CHECKING, Any, TypeAlias

from torchthresh.messages import printable

if TYPE_CHECKING:
    import pandas as pd

Block: TypeAlias = "str | pd.DataFrame"

_WIDTH = 110


class Shown:
    """A result that prints as a summary, and shows as one in a notebook."""

    def blocks(self) -> list[Block]:
        """Paragraphs and tables. The first is the title. A table's index is not shown."""
        raise NotImplementedError

    def __str__(self) -> str:
        lines = "\n".join(
            textwrap.fill(printable(each), _WIDTH, break_on_hyphens=False) if isinstance(each, str) else _text(each)
            for each in self.blocks()
        )
        return lines.rstrip()

    def _repr_html_(self) -> str:
        title, *others = self.blocks()
        parts = [
            f"<p>{html.escape(each)}</p>" if isinstance(each, str) else _cells(each).to_html(index=False, border=0)
            for each in others
        ]
        return f'<div class="tex2jax_ignore"><p><strong>{html.escape(str(title))}</strong></p>{"".join(parts)}</div>'

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def _cells(table: "pd.DataFrame") -> "pd.DataFrame":
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "-" if value != value else f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
        return printable(str(value))

    return table.astype(object).map(cell).rename(columns=lambda name: printable(str(name)))


def _text(table: "pd.DataFrame") -> str:
    """Text is set to the left, and numbers to the right."""
    cells, columns = _cells(table), []
    for at, name in enumerate(cells.columns):
        texts = [name, *cells.iloc[:, at]]
        justified = str.rjust if table.dtypes.iloc[at].kind in "fiu" else str.ljust
        width = max(map(len, texts))
        columns.append([justified(text, width) for text in texts])
    return "\n" + "".join("  ".join(row).rstrip() + "\n" for row in zip(*columns, strict=True))
