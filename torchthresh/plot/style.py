"""Colours, new figures, and saving."""

import io
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from torchthresh.io.ancestors import root_note
from torchthresh.io.output import write_atomically
from torchthresh.io.text import PathLike
from torchthresh.messages import printable

# From Okabe and Ito's palette, which is safe for the common kinds of colour blindness.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#9A9A9A"
CYCLE = [BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
FORMATS = ".png", ".svg", ".pdf"


def axis_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return printable(str(text)).replace("$", r"\$")


def note_root(ax: Axes, posterior: Any) -> None:
    """Say above the axis how the root was treated, if the posterior is a fit's."""
    if note := root_note(getattr(posterior, "root", None)):
        ax.annotate(note, (1, 1), (0, 2), "axes fraction", "offset points", ha="right", fontsize=8, color="#555555")


def check_format(path: PathLike) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise ValueError(f"{path} must end in .png, .svg or .pdf.")


def save_figure(figure: Any, path: PathLike) -> None:
    """Save a figure, or an axis's figure, as PNG, SVG or PDF. The file appears whole or not at all."""
    check_format(path)
    content = io.BytesIO()
    (figure.figure).savefig(content, format=Path(path).suffix[1:].lower(), dpi=200, bbox_inches="tight")
    write_atomically(path, content.getvalue())
