"""Two traits on mirrored trees."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patches import Patch

from torchthresh.arguments import Placement
from torchthresh.io.ancestors import node_values, root_note, state_names
from torchthresh.io.nodes import Context
from torchthresh.models.pairs.ancestors import PairAncestors
from torchthresh.plot.canvas import MOST_NAMED, elbows, node_rows
from torchthresh.plot.marks import certain_states
from torchthresh.plot.shades import faded
from torchthresh.plot.style import GREY, Colors, axis_or_new, literal, state_colors
from torchthresh.tree import Tree
from torchthresh.tree.clades import tip_ranges

# In units of the tree's height: the gap between the tips and their strip of states, and the strip's width.
_GAP, _STRIP = 0.015, 0.06


class _Colors(NamedTuple):
    nodes: np.ndarray
    tips: np.ndarray | None
    """Transparent where a tip is missing."""
    key: list[Patch] | ScalarMappable


def plot_pair(
    tree: Tree,
    posterior: Any,
    first: Any = None,
    second: Any = None,
    *,
    names: Sequence[str] = ("first", "second"),
    states: Sequence[Sequence[str] | None] = (None, None),
    title: str | None = None,
    ax: Axes | None = None,
    colors: Sequence[Colors] = (None, None),
    tip_names: bool | None = None,
) -> Axes:
    """Draw a tree twice, tip to tip, with each lineage coloured by one trait's posterior at its lower end.

    A discrete trait has the colour of its likeliest state, fading to grey with doubt. A continuous one shows its mean.

    Args:
        posterior: From the `ancestral` of a `fit_pair` or of a `PhyloMultiThreshold`; or a list of two posteriors, as
            `plot_tree` takes them.
        first, second: The tips' states, weights or values, to show between the trees.
        names: The two traits' names.
        states, colors: For each trait, its states' names, and their colours.
        tip_names: Whether to show them; by default, up to 150. A new page is made large enough for them.
    """
    if isinstance(names, str) or len(names) != 2 or len(states) != 2 or any(isinstance(each, str) for each in states):
        raise ValueError("names and states must each have an entry for both traits, as [['no', 'yes'], None].")
    posteriors, count = _each_trait(tree, posterior), tree.num_tips
    if len(colors) != 2 or any(isinstance(each, str) for each in colors):
        raise ValueError("colors must have an entry for both traits, as [['grey', 'teal'], None].")
    shades = [_colors(tree, *each) for each in zip(posteriors, (first, second), states, colors, strict=True)]
    named = count <= MOST_NAMED if tip_names is None else tip_names
    ax = axis_or_new(ax, (10, max(min(2.6 + 0.15 * count, 14), min(0.11 * count, 195) if tip_names else 0)))
    box = np.multiply(ax.get_position().size, ax.figure.bbox.size) / ax.figure.dpi * 72
    pitch, rows = box[1] / count, node_rows(tree)
    font_size = min(9.0, 0.95 * pitch)
    # The names take a share of the width that their length decides, and the trees have the rest.
    share = min(0.52 * font_size * (max(map(len, tree.tip_names)) + 2) / box[0], 0.4) if named else 0.004
    middle = share * (1 + _GAP + _STRIP) / (1 - share)
    root = middle + _STRIP + _GAP + 1
    widths = np.clip(0.55 * pitch * tip_ranges(tree)[1] ** 0.4, 0.12, 2.0 if named else 1.3)
    lines = elbows(tree, rows, lambda depth, row: np.stack([root - depth / (tree.height or 1.0), row], axis=-1), False)
    strip = np.array([[middle, -0.5], [middle + _STRIP, -0.5], [middle + _STRIP, 0.5], [middle, 0.5]])
    cells = strip + rows[:count, None, None] * [0, 1]
    for side, name, each in zip((-1, 1), names, shades, strict=True):
        mirrored = [line * [side, 1] for line in lines]
        style: dict[str, Any] = {"capstyle": "projecting", "joinstyle": "miter", "rasterized": count > 5000}
        ax.add_collection(LineCollection(mirrored, colors=each.nodes[:-1], linewidths=widths[:-1], **style))
        if each.tips is not None:
            style = {"edgecolors": "white", "linewidths": 0.4 if named else 0, "antialiased": named}
            ax.add_collection(PolyCollection(list(cells * [side, 1]), facecolors=each.tips, **style))
        _draw_key(ax, side, literal(name), each.key, box)
    for name, row in zip(tree.tip_names if named else (), rows, strict=False):
        ax.text(0, row, literal(name.replace("_", " ")), size=font_size, style="italic", ha="center", va="center")
    margin = max(1.0, count / 200)
    ax.set(xlim=(-1.01 * root, 1.01 * root), ylim=(count - 1 + margin, -margin))
    ax.set_axis_off()
    notes = [
        "Branches fade to grey where the state is in doubt"
        if any(isinstance(each.key, list) for each in shades)
        else "",
        root_note(getattr(posteriors[0], "root", None)),
        "tip names left out" if tip_names is None and not named else "",
    ]
    note = "; ".join(filter(None, notes))
    ax.annotate(note, (0.5, 0), (0, -10), "axes fraction", "offset points", ha="center", size=8, color="#555555")
    if title:
        ax.set_title(literal(title), pad=24)
    return ax


def _each_trait(tree: Tree, posterior: Any) -> list[Any]:
    if (joint := getattr(posterior, "joint_probs", None)) is not None:
        if joint.dim() != 3:
            raise ValueError(
                f"posterior must be of two traits and have no batch, but has joint_probs of {tuple(joint.shape)}."
            )
        both = PairAncestors(
            posterior.log_likelihood, joint, None, None, Context(tree, root=getattr(posterior, "root", None))
        )
        return [both.first, both.second]
    if type(posterior) not in (list, tuple) or len(posterior) != 2:
        raise ValueError("posterior must be that of a pair of traits, or a list of two. For one trait, use plot_tree.")
    return list(posterior)


def _colors(tree: Tree, posterior: Any, y: Any, states: Sequence[str] | None, colors: Colors) -> _Colors:
    if y is not None:
        y = Placement(torch.device("cpu"), None).tips("y", y, tree, rows=True).detach().numpy()
        if len(y) != tree.num_tips:
            raise ValueError(f"first and second must each hold {tree.num_tips} tips, but one has {len(y)}.")
    if (probs := node_values(tree, posterior, "state_probs")) is None:
        if (mean := node_values(tree, posterior, "mean")) is None:
            raise ValueError("Each posterior must have state_probs or a mean.")
        values = mean if y is None else np.append(mean, y)
        shades = LinearSegmentedColormap.from_list("trait", colormaps["viridis"](np.linspace(0, 0.92, 32)))
        scale = ScalarMappable(Normalize(np.nanmin(values), np.nanmax(values)), shades)
        return _Colors(scale.to_rgba(mean), None if y is None else scale.to_rgba(y), scale)
    count = probs.shape[1]
    labels = state_names(states, count)
    palette = state_colors(labels, colors)
    nodes = faded(probs, palette)
    key = [Patch(facecolor=color, label=literal(label)) for color, label in zip(palette, labels, strict=True)]
    if y is None:
        return _Colors(nodes, None, key)
    index = certain_states(y)
    if not np.isin(index[~np.isnan(index)], range(count)).all():
        raise ValueError(f"A trait has states other than the posterior's {count}. Are first and second swapped?")
    if np.isnan(index).any():
        key.append(Patch(facecolor="white", edgecolor=GREY, label="not known"))
    return _Colors(nodes, palette[np.nan_to_num(index).astype(int)] * ~np.isnan(index)[:, None], key)


def _draw_key(ax: Axes, side: int, name: str, key: list[Patch] | ScalarMappable, box: np.ndarray) -> None:
    """The trait's name above its tree, and its colours below."""
    centre = 0.5 + 0.29 * side
    ax.annotate(name, (centre, 1), (0, 4), "axes fraction", "offset points", ha="center", size=11, weight="bold")
    if isinstance(key, ScalarMappable):
        bar = ax.inset_axes((centre - 0.14, -30 / box[1], 0.28, 8 / box[1]))
        ax.figure.colorbar(key, cax=bar, orientation="horizontal").ax.tick_params(labelsize=8)
        return
    # An axis keeps only one legend, so each has an empty axis of its own.
    holder = ax.inset_axes((centre - 0.14, -16 / box[1], 0.28, 1 / box[1]))
    holder.set_axis_off()
    holder.legend(handles=key, loc="upper center", ncols=min(3, len(key)), frameon=False, fontsize=9, borderpad=0)
