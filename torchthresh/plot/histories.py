"""Stochastic maps: where the changes fell, how many there were, and when."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from torchthresh.histories.history import History
from torchthresh.io.ancestors import state_names
from torchthresh.plot.canvas import AGE, Canvas, Clades
from torchthresh.plot.marks import draw_tip_states, tip_data
from torchthresh.plot.shades import PIECES, blended
from torchthresh.plot.style import Colors, axis_or_new, legend_beside, literal, note_root, state_colors, tidied

_LEAST_CHANCE, _MOST_KINDS = 0.2, 12


def plot_history(
    history: History,
    y: Any = None,
    *,
    states: Sequence[str] | None = None,
    colors: Colors = None,
    layout: str | None = None,
    names: bool | None = None,
    clades: Clades = None,
    axis: str | None = "age",
    guides: bool = True,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The tree, with the share of maps in each state along its branches. The arguments are those of `plot_tree`.

    A dot marks each branch on which a change to some state has a chance of 0.2 or more. Its area is that chance.
    """
    tree, labels = history.tree, state_names(states, history.num_states)
    palette = state_colors(labels, colors)
    shades = blended(history.probs_along_branches(PIECES), labels, palette)
    canvas = Canvas(tree, ax, names, layout, axis, clades, strip=y is not None)
    canvas.draw_branches(shades.colors)
    handles: list[Any] = (
        list(shades.handles) if y is None else draw_tip_states(canvas, tip_data(tree, y), labels, palette)
    )
    if guides and (canvas.named or y is not None):
        canvas.draw_guides()
    chances = history.chances_of_reaching()
    width = float(np.clip(6 * canvas.pitch, 4, 9))
    nodes, reached = np.nonzero(chances >= _LEAST_CHANCE)
    # The dots of one branch are spread along it.
    share = (np.arange(len(nodes)) - np.searchsorted(nodes, nodes) + 1) / (np.bincount(nodes)[nodes] + 1)
    x, rows = canvas.place(tree.depths[nodes] - share * tree.branch_lengths[nodes], canvas.rows[nodes]).T
    sizes = width**2 * chances[nodes, reached]
    canvas.ax.scatter(x, rows, sizes, palette[reached], edgecolors="black", linewidths=0.5, zorder=3)
    style: dict[str, Any] = {"marker": "o", "linestyle": "", "markeredgecolor": "black", "markeredgewidth": 0.5}
    for color, label in zip(palette, labels, strict=True):
        handles.append(Line2D([], [], color=color, markersize=width, label=literal(f"change to {label}"), **style))
    canvas.finish(handles, shades.scale, title)
    doubt = None if history.countable else "the data cannot count the changes"
    note_root(canvas.ax, None, f"{history.num_maps:,} maps; a dot's area is its chance", doubt, canvas.note)
    return canvas.ax


def plot_changes(
    history: History,
    *,
    states: Sequence[str] | None = None,
    colors: Colors = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The number of each kind of change, in the colour of its new state. Of many kinds, the commonest 12 are shown."""
    labels, counts = state_names(states, history.num_states), history.changes.numpy()
    palette, kinds = state_colors(labels, colors), list(itertools.permutations(range(history.num_states), 2))
    summary = history.summary(labels, level).iloc[1 : len(kinds) + 1]
    shown = np.sort(np.argsort(-summary["mean"].to_numpy(), kind="stable")[:_MOST_KINDS])
    ax = axis_or_new(ax, (6, 1.6 + 0.6 * len(shown)))
    for row, at in enumerate(shown):
        (start, end), (mean, lower, upper) = kinds[at], summary.iloc[at][["mean", "lower", "upper"]]
        values, times = np.unique(counts[:, start, end], return_counts=True)
        ax.bar(values, -0.75 * times / times.max(), 1.0, row, color=palette[end], alpha=0.7, linewidth=0)
        ax.plot([lower, upper], [row + 0.07] * 2, color="black", linewidth=1.5)
        ax.plot(mean, row + 0.07, "o", color="black", markersize=4)
    named = [f"{literal(labels[start])} to\n{literal(labels[end])}" for start, end in kinds]
    ax.set_yticks(np.arange(len(shown)) - 0.3, [named[at] for at in shown])
    ax.set_ylim(len(shown) - 0.7, -0.9)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if not history.countable:
        note_root(ax, None, f"the data cannot count these; they need at least {history.fewest_changes:,} in all")
    return tidied(ax, f"changes, with their mean and {100 * level:g}% interval", "")


def plot_lineages(
    history: History,
    *,
    states: Sequence[str] | None = None,
    colors: Colors = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The mean number of lineages in each state through time, with intervals. Above 1, the scale is logarithmic."""
    labels = state_names(states, history.num_states)
    table, ax, lines = history.through_time(None, level), axis_or_new(ax, (6.5, 4)), []
    for state, color in enumerate(state_colors(labels, colors)):
        rows = table.iloc[state :: history.num_states]
        ax.fill_between(rows["age"], rows["lower"], rows["upper"], color=color, alpha=0.2, linewidth=0)
        lines += ax.plot(rows["age"], rows["mean"], color=color)
    ax.set_yscale("symlog", linthresh=1, linscale=0.4)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set_xlim(table["age"].max(), 0)
    legend_beside(ax, lines, labels)
    return tidied(ax, AGE, "lineages", from_zero=True)
