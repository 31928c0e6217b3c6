"""Trees coloured by their ancestral posteriors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Patch

from torchthresh.io.ancestors import node_values, state_names
from torchthresh.models.data import looks_discrete
from torchthresh.plot.canvas import Canvas, Clades
from torchthresh.plot.marks import draw_node_probabilities, draw_tip_states, tip_data
from torchthresh.plot.shades import own_states, shades_of
from torchthresh.plot.style import Colors, check_choice, literal, note_root, state_colors
from torchthresh.tree import Tree


def plot_tree(
    tree: Tree,
    posterior: Any = None,
    y: Any = None,
    *,
    states: Sequence[str] | None = None,
    color: str | None = None,
    layout: str | None = None,
    title: str | None = None,
    ax: Axes | None = None,
    names: bool | None = None,
    nodes: str | None = None,
    clades: Clades = None,
    axis: str | None = None,
    guides: bool = True,
    colors: Colors = None,
) -> Axes:
    """Draw a tree, with its lineages coloured by a posterior and the data beside its tips.

    Args:
        posterior: From any `ancestral` or `average_ancestral`; or None, to draw the data alone.
        y: The tips' states, weights or values.
        states: The states' names.
        color: "classes" is Figure 3 of Hiscott et al.: whether the probability of a positive liability, at the branch's
            lower end, is over 0.7, under 0.3 or between. "probability" shows that on a scale, or with more than two
            states the likeliest. "along" shows it all the way down each branch, from 400 maps. "mean" shows the mean,
            "hidden" a chain's own states, and "none" nothing. By default, the first of "hidden", "none" with `nodes`,
            "classes" for two states, "probability" and "mean" that applies.
        layout: "rectangular" or "fan"; by default a fan for 200 tips or more.
        names: Whether to show the tips' names; by default, up to 150. A new page is made large enough for them.
        nodes: "pies" or "bars", for the probabilities at the inner nodes.
        clades: Labels, each with some of its clade's tips, as `{"Apes": ["Homo", "Pongo"]}`.
        axis: "depth", the default, runs from the root. "age" is the time before the highest tip.
        guides: Whether dotted lines lead from tips that end early, such as fossils, to their names and states.
        colors: The states' colours: a list, or a dict by name.
    """
    check_choice("nodes", nodes, ["pies", "bars"])
    probs, y = node_values(tree, posterior, "state_probs"), None if y is None else tip_data(tree, y)
    if nodes and probs is None:
        raise ValueError("nodes must be left out here, since it shows a posterior's probabilities of states.")
    labels = _labels(posterior, probs, y, states)
    palette = state_colors(labels or ["low", "high"], colors if labels else None)
    rule = color or _usual_rule(posterior, probs, nodes)
    shades = shades_of(tree, posterior, rule, labels, palette)

    canvas = Canvas(tree, ax, names, layout, axis, clades, strip=y is not None)
    canvas.draw_branches(shades.colors)
    handles, scale = list(shades.handles), shades.scale
    if y is not None and labels:
        handles += draw_tip_states(canvas, y, labels, palette)
    elif y is not None:
        scale = scale or (ScalarMappable(Normalize(np.nanmin(y), np.nanmax(y)), "viridis"), "trait")
        canvas.draw_strip(known := np.flatnonzero(~np.isnan(y)), scale[0].to_rgba(y[known]))
    if guides and (canvas.named or y is not None):
        canvas.draw_guides()
    if nodes and probs is not None:
        shown = own_states(tree, posterior, labels, palette) if rule == "hidden" else (probs, labels, palette)
        draw_node_probabilities(canvas, shown[0], shown[2], nodes)
        handles = handles or [
            Patch(facecolor=each, label=literal(name)) for name, each in zip(labels, palette, strict=True)
        ]
    canvas.finish(handles, scale, title)
    note_root(canvas.ax, posterior, canvas.note)
    return canvas.ax


def _labels(posterior: Any, probs: np.ndarray | None, y: np.ndarray | None, states: Sequence[str] | None) -> list[str]:
    """The states' names; none for a continuous trait."""
    if probs is not None:
        return state_names(states, probs.shape[1])
    if y is None or (states is None and (posterior is not None or not looks_discrete(torch.from_numpy(y)))):
        return []
    if y.ndim == 2:
        return state_names(states, y.shape[1])
    return state_names(states, len(states) if states else max(2, int(np.nan_to_num(y).max()) + 1))


def _usual_rule(posterior: Any, probs: np.ndarray | None, nodes: str | None) -> str:
    if hasattr(posterior, "context") and posterior.context.hidden:
        return "hidden"
    if posterior is None or nodes:
        return "none"
    return "mean" if probs is None else "classes" if probs.shape[1] == 2 else "probability"
