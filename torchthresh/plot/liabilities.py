"""A liability, or a continuous trait: against time, and its density at some nodes."""

import itertools
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import Patch

from torchthresh.arguments import check_level
from torchthresh.io.ancestors import node_values, state_names
from torchthresh.plot.canvas import AGE, DEPTH
from torchthresh.plot.shades import faded
from torchthresh.plot.style import (
    GREY,
    INK,
    Colors,
    axis_or_new,
    check_choice,
    legend_beside,
    literal,
    note_root,
    state_colors,
    tidied,
)
from torchthresh.tree import Tree

_CURVES = list(itertools.product([INK, "#8A6D3B", "#7B5EA7"], ["-", "--", ":", "-."]))


@torch.no_grad()
def plot_liability(
    tree: Tree,
    posterior: Any,
    thresholds: Sequence[float] | None = None,
    *,
    states: Sequence[str] | None = None,
    colors: Colors = None,
    level: float = 0.95,
    axis: str | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The posterior mean against time, along every lineage, with the thresholds and a pale band for each branch.

    The band joins the two nodes' intervals, each the mean plus or minus a multiple of the standard deviation.

    Args:
        thresholds: By default the posterior's own. An average over ordered states has none, and needs them.
        states, colors, axis: As for `plot_tree`.
    """
    check_choice("axis", axis, ["depth", "age"])
    mean, variance, probs = (node_values(tree, posterior, name) for name in ("mean", "variance", "state_probs"))
    if mean is None or variance is None:
        raise ValueError("posterior has no mean. That needs one liability, or a continuous trait.")
    cuts = _thresholds(posterior, thresholds)
    names, palette = _states(cuts, states, colors)
    ends = np.stack([tree.parents[:-1], np.arange(tree.num_nodes - 1)], axis=1)
    time = (tree.height - tree.depths if axis == "age" else tree.depths)[ends]
    half = -NormalDist().inv_cdf(check_level(level)) * np.sqrt(variance)
    upper, lower = (np.stack([time, (mean + side * half)[ends]], axis=-1) for side in (1, -1))
    ax, crowded = axis_or_new(ax, (7.5, 5)), tree.num_tips > 1000
    bands = np.concatenate([upper, lower[:, ::-1]], axis=1)
    ax.add_collection(PolyCollection(list(bands), facecolors="#E8E8E8", edgecolors="#E8E8E8", rasterized=crowded))
    shades = faded(probs, palette)[:-1] if probs is not None and probs.shape[1] == len(names) else INK
    width = np.clip(8 / tree.num_tips**0.5, 0.2, 1.3)
    lines = np.stack([time, mean[ends]], axis=-1)
    ax.add_collection(LineCollection(list(lines), colors=shades, linewidths=width, rasterized=crowded))
    ax.autoscale_view()
    if axis == "age":
        ax.invert_xaxis()
    _key(ax, [Patch(facecolor="#E8E8E8")], [f"{100 * level:g}% interval"], cuts, names, palette, ax.axhline)
    note_root(ax, posterior)
    if title:
        ax.set_title(literal(title), pad=14)
    return tidied(ax, AGE if axis == "age" else DEPTH, "trait" if probs is None else "liability")


@torch.no_grad()
def plot_densities(
    posterior: Any,
    nodes: Mapping[str, int] | Sequence[int],
    thresholds: Sequence[float] = (),
    ax: Axes | None = None,
    *,
    states: Sequence[str] | None = None,
    colors: Colors = None,
) -> Axes:
    """The posterior density at some nodes. The area in each state's colour is that state's probability.

    Args:
        nodes: A list of indices, or a dict of them by label. `tree.mrca` gives an index.
        thresholds: By default the posterior's own.
        states, colors: As for `plot_tree`.
    """
    if not hasattr(posterior, "density"):
        raise ValueError("posterior has no densities. They need a liability or a continuous trait, on one tree.")
    labelled = dict(nodes) if isinstance(nodes, Mapping) else {f"node {node}": node for node in nodes}
    cuts = _thresholds(posterior, thresholds if len(thresholds) else None)
    names, palette = _states(cuts, states, colors)
    ax, lines = axis_or_new(ax, (7.5, 4)), []
    for node, (color, style) in zip(labelled.values(), itertools.cycle(_CURVES), strict=False):
        low, high = posterior.quantile([1e-4, 1 - 1e-4], node).tolist()
        if low == high:
            lines.append(ax.axvline(low, color=color, linestyle=style))
            continue
        x = np.linspace(low - 0.03 * (high - low), high + 0.03 * (high - low), 400)
        x = np.unique([*x, *(cut for cut in cuts if x[0] < cut < x[-1])])
        density = posterior.density(x, node).cpu().numpy()
        lines += ax.plot(x, density, color=color, linestyle=style)
        edges = itertools.pairwise([-np.inf, *cuts, np.inf])
        for (start, end), fill in zip(edges, palette if cuts else [GREY], strict=True):
            ax.fill_between(x, density, where=list((start <= x) & (x <= end)), color=fill, alpha=0.3, linewidth=0)
    _key(ax, lines, list(labelled), cuts, names, palette, ax.axvline)
    note_root(ax, posterior)
    return tidied(ax, "liability" if cuts else "trait", "posterior density", from_zero=True)


def _thresholds(posterior: Any, given: Sequence[float] | None) -> list[float]:
    if given is not None:
        return [float(each) for each in given]
    if (own := getattr(posterior, "thresholds", None)) is not None:
        return own.flatten().tolist()
    if (probs := getattr(posterior, "state_probs", None)) is not None and probs.shape[-1] > 2:
        raise ValueError("thresholds must be given, since this posterior is an average over several sets of them.")
    return [] if probs is None else [0.0]


def _states(cuts: list[float], states: Sequence[str] | None, colors: Colors) -> tuple[list[str], np.ndarray]:
    if not cuts:
        return [], np.zeros((0, 4))
    names = state_names(states, len(cuts) + 1)
    return names, state_colors(names, colors)


def _key(
    ax: Axes, handles: list[Any], labels: list[str], cuts: list[float], names: list[str], palette: Any, rule: Any
) -> None:
    """Draw the thresholds with `rule`, and add them and the states to the legend."""
    if marks := [rule(cut, color="#777777", linewidth=0.8) for cut in cuts]:
        handles = [*handles, marks[0], *(Patch(facecolor=color) for color in palette[::-1])]
        labels = [*labels, "threshold", *names[::-1]]
    legend_beside(ax, handles, labels)
