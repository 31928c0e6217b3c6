"""A matrix of correlations, with their uncertainty."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from torchthresh.messages import listed
from torchthresh.plot.style import BLUE, GREY, VERMILION, axis_or_new, literal

_SCALE = 0.46
"""Where a correlation of 1 lies, from the middle of a cell of width 1."""
_FLOOR, _ROOM = 0.42, 0.52
"""Where a histogram stands, below the middle of its cell, and its height."""
_KEY_INSIDE = 6
"""With this many rows, the empty triangle has room for the key."""
_TITLES = {
    "correlation": "Correlations along the tree",
    "partial_correlation": "Partial correlations along the tree",
    "residual_correlation": "Correlations of the noise",
    "residual_partial_correlation": "Partial correlations of the noise",
}


def plot_correlations(
    posterior: Any, of: str = "correlation", level: float = 0.95, *, title: str | None = None, ax: Axes | None = None
) -> Axes:
    """A cell for each pair of traits, with the posterior's histogram from -1 to 1, its interval and its mean.

    A cell is coloured only if the interval leaves out 0. Two rows of one unordered trait are never coloured, since
    they are correlated even if the states evolve independently.

    Args:
        posterior: From `correlations`.
        of: "correlation" or "partial_correlation"; or either with "residual_" before it, if there is noise.
    """
    if not hasattr(posterior, "kinds"):
        raise ValueError(f"posterior must be the result of correlations, not {type(posterior).__name__}.")
    if of not in (choices := [name for name in _TITLES if name in posterior.samples]):
        raise ValueError(f"of must be one of {listed(choices)}, not {of!r}.")
    names, table = posterior.names, posterior.summary(level, of)
    draws, cells = posterior.samples[of].flatten(0, 1).numpy(), len(names) - 1
    owners, shared = posterior.row_traits, False
    labels = [
        literal(name) if name == owner else f"{literal(owner)}\n{literal(name[len(owner) + 1 : -1])}"
        for name, owner in zip(names, owners, strict=True)
    ]
    longest = max(len(line) for label in labels for line in label.splitlines())
    ax = _new_axis(cells, longest) if ax is None else ax
    points = min(np.multiply(ax.get_position().size, ax.figure.bbox.size)) / ax.figure.dpi * 72 / cells
    size = float(np.clip(0.24 * points, 4, 11))

    squares, tints, shapes, colors, bars = [], [], [], [], []
    for (column, row), found in zip(itertools.combinations(range(len(names)), 2), table.itertuples(), strict=True):
        within = owners[column] is owners[row]
        color = GREY if within or found.lower <= 0 <= found.upper else VERMILION if found.mean > 0 else BLUE
        middle = np.array([column, row])
        squares.append(middle + 0.48 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]))
        tints.append(to_rgba(color, 0.09 if color == GREY else 0.1 + 0.3 * abs(found.mean)))
        shapes.append(middle + _histogram(draws[:, column, row], 40 if points > 60 else 20))
        colors.append(color)
        bars.append([(column + _SCALE * end, row + _FLOOR) for end in (found.lower, found.upper)])
        text = f"{found.mean:z.2f}" + ("*" if within else "")
        if points > 85:
            text += f"\n({found.lower:z.2f}, {found.upper:z.2f})"
        ink = "#666666" if color == GREY else "black"
        ax.text(column, row - 0.3, text.replace("-", "\N{MINUS SIGN}"), ha="center", va="center", size=size, color=ink)
        shared |= within
    zeros = [[(x, y + _FLOOR), (x, y + _FLOOR - _ROOM)] for x, y in itertools.combinations(range(len(names)), 2)]
    ax.add_collection(PolyCollection(squares, facecolors=tints, linewidths=0))
    ax.add_collection(PolyCollection(shapes, facecolors=colors, linewidths=0))
    ax.add_collection(LineCollection(zeros, colors="#444444", linewidths=0.05 * size))
    ax.add_collection(LineCollection(bars, colors="black", linewidths=0.18 * size))

    ax.set(xlim=(-0.5, cells - 0.5), ylim=(cells + 0.5, 0.5), aspect="equal")
    label_size = min(10.0, 0.4 * points)
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    fits = 0.6 * label_size * longest < points
    ax.set_xticks(range(cells), labels[:-1], size=label_size, **({} if fits else slanted))
    ax.set_yticks(range(1, cells + 1), labels[1:], size=label_size)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_title(literal(_TITLES[of] if title is None else title))
    _explain(ax, level, shared, inside=cells >= _KEY_INSIDE)
    return ax


def _new_axis(cells: int, longest_label: int) -> Axes:
    """Margins are in inches, and set here: automatic layout shrinks a square axis with long labels to nothing."""
    side = float(np.clip(0.75 * cells + 2.2, 3.0, max(12.0, 0.3 * cells)))
    left, right = 0.3 + 0.085 * longest_label, 0.2 if cells >= _KEY_INSIDE else 3.7
    below = 0.4 + 0.06 * longest_label
    width, height = left + side + right, below + side + 0.5
    ax = axis_or_new(None, (width, height))
    ax.set_position((left / width, below / height, side / width, side / height))
    ax.set_in_layout(True)
    ax.figure.figure.set_layout_engine("none")
    return ax


def _histogram(draws: np.ndarray, bins: int) -> np.ndarray:
    """An outline, from the middle of a cell. Narrow posteriors get narrow bins."""
    low, high = np.quantile(draws, [0.001, 0.999])
    counts, edges = np.histogram(draws, min(bins, max(5, round(len(draws) ** 0.5))), (low, max(high, low + 0.02)))
    heights = np.concatenate([[0], np.repeat(counts / counts.max(), 2), [0]])
    return np.column_stack([_SCALE * np.repeat(edges, 2), _FLOOR - _ROOM * heights])


def _explain(ax: Axes, level: float, shared: bool, inside: bool) -> None:
    note = (
        "Each cell runs from \N{MINUS SIGN}1 to 1, with a line at 0.\n"
        f"It shows the posterior, its mean and its {level:.0%} interval."
    )
    note += "\n* Rows of one unordered trait share its first state,\nwhich itself correlates them." if shared else ""
    handles = [Patch(color=color) for color in (BLUE, GREY, VERMILION)]
    style: dict[str, Any] = {"title": note, "frameon": False, "fontsize": 9, "title_fontsize": 9, "handlelength": 1.0}
    labels = ["below 0", "sign unclear", "above 0"]
    if inside:
        ax.legend(handles, labels, loc="upper right", ncols=3, alignment="left", **style)
    else:
        ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1.0, 1.0), alignment="left", **style)
