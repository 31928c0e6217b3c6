"""Trees coloured by their ancestral posteriors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from torchthresh.arguments import Placement
from torchthresh.io.ancestors import node_values, state_names
from torchthresh.plot.style import BLUE, CYCLE, GREY, VERMILION, axis_or_new, literal, note_root
from torchthresh.tree import Tree
from torchthresh.tree.clades import tip_ranges

_DIVERGING = LinearSegmentedColormap.from_list("liability", [BLUE, "#BDBDBD", VERMILION])
MOST_NAMED, _FAN_FROM, _FAN_SWEEP = 150, 200, 2 * math.pi * 0.97


def plot_tree(
    tree: Tree,
    posterior: Any,
    y: Any = None,
    *,
    states: Sequence[str] | None = None,
    color: str | None = None,
    layout: str | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a tree with each lineage coloured by the posterior at its lower end.

    Args:
        posterior: From `AncestralPosterior`, a distribution's `ancestral`, `Fit.ancestral` or `average_ancestral`.
        y: The tips' states or weights, to show beside them.
        states: The states' names.
        color: "classes" is Figure 3 of Hiscott et al.: whether the probability of a positive liability is over 0.7,
            under 0.3 or between. "probability" shows that on a scale, or with more than two states the likeliest.
            "mean"
            shows the mean. By default "classes" for two states, "probability" for more, and else "mean".
        layout: "rectangular" or "fan"; by default a fan for 200 tips or more.
    """
    probs, count = node_values(tree, posterior, "state_probs"), tree.num_tips
    color = color or ("mean" if probs is None else "classes" if probs.shape[1] == 2 else "probability")
    layout = layout or ("fan" if count >= _FAN_FROM else "rectangular")
    if layout not in ("rectangular", "fan"):
        raise ValueError(f"layout must be 'rectangular' or 'fan', not {layout!r}.")
    fan, named = layout == "fan", count <= MOST_NAMED
    names = [] if probs is None else [literal(name) for name in state_names(states, probs.shape[1])]
    colors, key = _branch_colors(tree, posterior, probs, names, color)
    ax = axis_or_new(ax, (10, 10.6) if fan else (8, min(2.2 + 0.16 * count, 14)))

    box = np.multiply(ax.get_position().size, ax.figure.bbox.size) / ax.figure.dpi * 72
    pitch = (min(box) * (1.9 if named else 2.9) if fan else box[1]) / count
    height, rows = tree.height or 1.0, node_rows(tree)
    place = (
        (lambda depth, row: _polar(depth, row / count * _FAN_SWEEP))
        if fan
        else (lambda depth, row: np.stack([depth, row], axis=-1))
    )
    # Lineages with many tips are drawn thicker, so that a large tree keeps its backbone.
    widths = np.clip(0.55 * pitch * tip_ranges(tree)[1] ** 0.4, 0.12, 2.0 if named else 1.3)
    ax.add_collection(
        LineCollection(
            elbows(tree, rows, place, fan),
            colors=colors[:-1],
            linewidths=widths[:-1],
            capstyle="projecting",
            joinstyle="miter",
            rasterized=count > 5000,
        )
    )

    handles = key if isinstance(key, list) else []
    if y is not None and probs is not None:
        y = Placement(torch.device("cpu"), None).tips("y", y, tree, rows=True).detach().numpy()
        palette = state_colors(len(names), getattr(posterior, "ordered", True))
        handles += _draw_tip_states(ax, y, names, palette, place, height, rows[:count], max(pitch * 0.9, 0.15))
    if named:
        _draw_names(ax, tree, rows, fan, min(9.0, 0.85 * pitch), height * (1.075 if y is not None else 1.02))
    _frame(ax, tree, fan, named, box, min(9.0, 0.85 * pitch))
    if isinstance(key, tuple):
        ax.figure.colorbar(key[0], ax=ax, label=key[1], shrink=0.4, aspect=25, pad=0.01)
    if handles:
        ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, -0.005 if fan else -36 / box[1]),
            ncols=2 if isinstance(key, list) and y is not None else 3,
            frameon=False,
            fontsize=9,
        )
    note_root(ax, posterior)
    if title:
        ax.set_title(literal(title), pad=14)
    return ax


def _branch_colors(
    tree: Tree, posterior: Any, probs: np.ndarray | None, names: list[str], color: str
) -> tuple[np.ndarray, Any]:
    """A colour for each node, and either legend entries or a colour bar with its label."""
    mean = node_values(tree, posterior, "mean") if color == "mean" else None
    if color not in ("classes", "probability", "mean") or (mean if color == "mean" else probs) is None:
        raise ValueError(
            "color must be 'classes' or 'probability' for a model with states, "
            f"or 'mean' for one with a liability, not {color!r}."
        )
    if mean is not None:
        furthest = float(np.nanmax(np.abs(mean))) or 1.0
        scale = (
            ScalarMappable(None, "viridis")
            if probs is None
            else ScalarMappable(Normalize(-furthest, furthest), _DIVERGING)
        )
        return scale.to_rgba(mean), (scale, "posterior mean" if probs is None else "posterior mean liability")
    assert probs is not None
    ordered = getattr(posterior, "ordered", True)
    if color == "classes" and not ordered and len(names) > 2:
        raise ValueError("color must be 'probability' for unordered states, since none is above another.")
    event, positive = f"P({names[1]})" if len(names) == 2 else f"P(above {names[0]})", 1 - probs[:, 0]
    if color == "classes":
        palette = [VERMILION, GREY, BLUE]
        labels = [f"{event} over 0.7", "0.3 to 0.7", f"{event} under 0.3"]
        chosen = np.where(positive > 0.7, 0, np.where(positive < 0.3, 2, 1))
    elif len(names) == 2:
        scale = ScalarMappable(Normalize(0, 1), _DIVERGING)
        return scale.to_rgba(positive), (scale, event)
    else:
        palette = [*state_colors(len(names), ordered), GREY]
        labels = [*(f"P({name}) over 0.5" for name in names), "no state over 0.5"]
        chosen = np.where(probs.max(1) > 0.5, probs.argmax(1), len(names))
    return to_rgba_array(palette)[chosen], [
        Line2D([], [], color=each, linewidth=2, label=label) for each, label in zip(palette, labels, strict=True)
    ]


def state_colors(count: int, ordered: bool = True) -> list[Any]:
    if count == 2 or (not ordered and count <= len(CYCLE)):
        return CYCLE[:count]
    return [tuple(row) for row in colormaps["viridis"](np.linspace(0, 0.85, count))]


def node_rows(tree: Tree) -> np.ndarray:
    """Tips take successive rows, and a node lies midway between its outermost children."""
    rows = tip_ranges(tree)[0].astype(float).tolist()
    low = [math.inf] * tree.num_nodes
    high = [-math.inf] * tree.num_nodes
    for node, parent in enumerate(tree.parents.tolist()):
        rows[node] = rows[node] if node < tree.num_tips else (low[node] + high[node]) / 2
        low[parent], high[parent] = min(low[parent], rows[node]), max(high[parent], rows[node])
    return np.array(rows)


def _polar(radius: np.ndarray, angle: np.ndarray) -> np.ndarray:
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1)


def elbows(tree: Tree, rows: np.ndarray, place: Any, fan: bool) -> list[np.ndarray]:
    """Each branch: across from its parent, by an arc in a fan, and then out."""
    lines = []
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        steps = 2 + int(abs(rows[node] - rows[parent]) / tree.num_tips * 240) if fan else 2
        across = rows[parent] + (rows[node] - rows[parent]) * (np.arange(steps + 1) / (steps - 1)).clip(max=1)
        lines.append(place(np.append(np.full(steps, tree.depths[parent]), tree.depths[node]), across))
    return lines


def _draw_tip_states(
    ax: Axes,
    y: np.ndarray,
    names: list[str],
    palette: list[Any],
    place: Any,
    height: float,
    rows: np.ndarray,
    width: float,
) -> list[Any]:
    if len(y) != len(rows):
        raise ValueError(f"y must hold a state for each of the {len(rows)} tips, but has {len(y)}.")
    index = np.where((y > 0).sum(1) == 1, y.argmax(1), np.nan) if y.ndim == 2 else y
    known = ~np.isnan(index)
    marks = place(np.tile([1.02 * height, 1.06 * height], (int(known.sum()), 1)), rows[known, None].repeat(2, axis=1))
    ax.add_collection(
        LineCollection(
            marks,
            colors=to_rgba_array(palette)[index[known].astype(int)],
            linewidths=min(width, 7),
            rasterized=len(y) > 5000,
        )
    )
    handles = [Patch(facecolor=each, label=f"tip is {name}") for each, name in zip(palette, names, strict=True)]
    if not known.all():
        handles.append(Patch(facecolor="white", edgecolor=GREY, label="tip is missing or uncertain"))
    return handles


def _draw_names(ax: Axes, tree: Tree, rows: np.ndarray, fan: bool, size: float, at: float) -> None:
    for name, row in zip(tree.tip_names, rows, strict=False):
        angle = math.degrees(row / tree.num_tips * _FAN_SWEEP) if fan else 0.0
        flipped, where = 90 < angle < 270, _polar(np.array(at), np.radians(angle)) if fan else (at, row)
        style = {
            "rotation": angle + 180 if flipped else angle,
            "rotation_mode": "anchor",
            "ha": "right" if flipped else "left",
            "va": "center",
        }
        ax.text(where[0], where[1], literal(name.replace("_", " ")), fontsize=size, fontstyle="italic", **style)  # type: ignore[arg-type]


def _frame(ax: Axes, tree: Tree, fan: bool, named: bool, box: np.ndarray, font_size: float) -> None:
    height = tree.height or 1.0
    label = 0.56 * font_size * max(map(len, tree.tip_names)) if named else 0.0
    if fan:
        reach = 1.08 * height / max(0.4, 1 - 2 * label / min(box))
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        ax.set_axis_off()
        bar = next(tick for tick in MaxNLocator(4).tick_values(0, height) if tick > 0)
        ax.plot([-0.97 * reach, bar - 0.97 * reach], [-0.97 * reach] * 2, color="black", linewidth=1)
        ax.text(bar / 2 - 0.97 * reach, -0.96 * reach, f"{bar:g}", ha="center", va="bottom", fontsize=9)
        return
    margin = max(1.0, tree.num_tips / 200)
    ax.set(
        xlim=(-0.02 * height, 1.08 * height / max(0.4, 1 - label / box[0])),
        ylim=(tree.num_tips - 1 + margin, -margin),
        yticks=[],
        xlabel="distance from the root",
    )
    ax.set_xticks([tick for tick in MaxNLocator(6).tick_values(0, height) if 0 <= tick <= height * 1.001])
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.spines["bottom"].set_bounds(0, height)
