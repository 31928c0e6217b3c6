"""Colours, new figures, and saving."""

import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_rgba_array

from torchthresh.io.ancestors import root_note
from torchthresh.io.output import write_atomically
from torchthresh.io.text import PathLike
from torchthresh.messages import listed, printable, suggestion

Colors = Sequence[Any] | Mapping[str, Any] | None

# From Okabe and Ito's palette, which is safe for the common kinds of colour blindness.
BLUE, VERMILION, GREY, INK = "#0072B2", "#D55E00", "#9A9A9A", "#333333"
# Those between the lowest state and the highest, in order, each with the number of states at which it joins.
_BETWEEN = {"#56B4E9": 5, "#009E73": 3, "#D6C900": 7, "#E69F00": 6, "#CC79A7": 4}
FORMATS = ".png", ".svg", ".pdf"
_DPI, _MOST_PIXELS, _LONGEST_SIDE = 200, 1.5e8, 60_000


def state_colors(names: Sequence[str], colors: Colors = None) -> np.ndarray:
    """`[num_states, 4]` The same under every model and in every figure: the lowest is blue, and the highest orange."""
    count = len(names)
    palette: list[Any] = [BLUE, *(color for color, least in _BETWEEN.items() if count >= least), VERMILION][:count]
    if count > len(palette):
        palette = [tuple(row) for row in colormaps["turbo"](np.linspace(0.08, 0.92, count))]
    if isinstance(colors, Mapping):
        given = {str(name): color for name, color in colors.items()}
        if unknown := [name for name in given if name not in names]:
            raise ValueError(
                f"colors must name states, but {unknown[0]!r} is none.{suggestion(unknown[0], names)} "
                f"They are {listed(names, 20)}."
            )
        palette = [given.get(name, color) for name, color in zip(names, palette, strict=True)]
    elif colors is not None:
        if isinstance(colors, str) or len(colors) != count:
            raise ValueError(f"colors must hold a colour for each of the {count} states: {listed(names, 20)}.")
        palette = list(colors)
    if bad := [color for color in palette if not is_color_like(color)]:
        raise ValueError(f"colors must be names such as 'teal' or codes such as '#008080', not {bad[0]!r}.")
    return np.concatenate([to_rgba_array(color) for color in palette])


def axis_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return printable(str(text)).replace("$", r"\$")


def tidied(ax: Axes, x_label: str, y_label: str, from_zero: bool = False) -> Axes:
    ax.set(xlabel=literal(x_label), ylabel=literal(y_label))
    ax.spines[["right", "top"]].set_visible(False)
    if from_zero:
        ax.set_ylim(bottom=0)
    return ax


def legend_beside(ax: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Outside the axis, where it covers nothing."""
    labels = [literal(label) for label in labels]
    ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)


def note_root(ax: Axes, posterior: Any, *others: str | None) -> None:
    """Say above the axis how the root was treated, if the posterior is a fit's."""
    if note := "; ".join(filter(None, [root_note(getattr(posterior, "root", None)), *others])):
        ax.annotate(note, (1, 1), (0, 2), "axes fraction", "offset points", ha="right", fontsize=8, color="#555555")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def check_format(path: PathLike) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise ValueError(f"{path} must end in .png, .svg or .pdf.")


def save_figure(figure: Any, path: PathLike, dpi: float | None = None) -> None:
    """Save a figure, or an axis's figure, as PNG, SVG or PDF. The file appears whole or not at all.

    Args:
        dpi: 200 by default, or less if a page is too large for that.
    """
    check_format(path)
    content, (width, height) = io.BytesIO(), figure.figure.figure.get_size_inches()
    dpi = dpi or min(_DPI, math.sqrt(_MOST_PIXELS / (width * height)), _LONGEST_SIDE / max(width, height))
    figure.figure.figure.savefig(content, format=Path(path).suffix[1:].lower(), dpi=dpi, bbox_inches="tight")
    write_atomically(path, content.getvalue())
