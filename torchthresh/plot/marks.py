"""What is drawn at a tree's tips and nodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.collections import PathCollection
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.transforms import IdentityTransform

from torchthresh.arguments import Placement
from torchthresh.plot.canvas import Canvas
from torchthresh.plot.style import GREY, literal
from torchthresh.tree import Tree
from torchthresh.tree.clades import tip_ranges

_LEAST_SHARE = 0.002


def tip_data(tree: Tree, y: Any) -> np.ndarray:
    """`[num_tips]` states or values, or `[num_tips, num_states]` weights."""
    y = Placement(torch.device("cpu"), None).tips("y", y, tree, rows=True).detach().numpy()
    if len(y) != tree.num_tips:
        raise ValueError(f"y must hold a state for each of the {tree.num_tips} tips, but has {len(y)}.")
    return y


def certain_states(y: np.ndarray) -> np.ndarray:
    """NaN where a tip is missing or uncertain."""
    return np.where((y > 0).sum(1) == 1, y.argmax(1), np.nan) if y.ndim == 2 else y


def draw_tip_states(canvas: Canvas, y: np.ndarray, names: Sequence[str], palette: np.ndarray) -> list[Patch]:
    states = certain_states(y)
    known = np.flatnonzero(~np.isnan(states))
    if not np.isin(states[known], range(len(names))).all():
        raise ValueError(f"y must hold states from 0 to {len(names) - 1}, as the posterior has, or NaN.")
    canvas.draw_strip(known, palette[states[known].astype(int)])
    handles = [
        Patch(facecolor=each, label=f"tip is {literal(name)}") for each, name in zip(palette, names, strict=True)
    ]
    if len(known) < len(states):
        handles.append(Patch(facecolor="white", edgecolor=GREY, label="tip is missing or uncertain"))
    return handles


def draw_node_probabilities(canvas: Canvas, probs: np.ndarray, palette: np.ndarray, shape: str) -> None:
    """A pie or a bar at each inner node. Where they are crowded, those of large clades are larger, and on top."""
    tree, sizes = canvas.tree, tip_ranges(canvas.tree)[1]
    widths = np.clip(0.8 * canvas.pitch * sizes**0.35, 1.0, 11.0)
    ends = np.pad(np.nan_to_num(probs).cumsum(1), [(0, 0), (1, 0)])
    order = tree.num_tips + np.argsort(sizes[tree.num_tips :], kind="stable")
    at, states = np.nonzero(probs[order] > _LEAST_SHARE)
    nodes, part = order[at], _wedge if shape == "pies" else _bar
    marks = PathCollection(
        [part(*ends[node, state : state + 2]) for node, state in zip(nodes, states, strict=True)],
        widths[nodes] ** 2,
        offsets=canvas.place(tree.depths[nodes], canvas.rows[nodes]),
        offset_transform=canvas.ax.transData,
        transform=IdentityTransform(),
        facecolors=palette[states],
        edgecolors="white",
        linewidths=widths[nodes] / 25,
        zorder=3,
        clip_on=False,
        rasterized=tree.num_tips > 5000,
    )
    canvas.ax.add_collection(marks, autolim=False)


def _wedge(start: float, end: float) -> Path:
    """Of a pie of diameter 1, clockwise from the top."""
    if end - start > 1 - 2 * _LEAST_SHARE:
        return Path.circle(radius=0.5)
    wedge = Path.wedge(90 - 360 * end, 90 - 360 * start)
    return Path(np.multiply(wedge.vertices, 0.5), wedge.codes)


def _bar(start: float, end: float) -> Path:
    left, right = 1.8 * (start - 0.5), 1.8 * (end - 0.5)
    return Path([(left, -0.3), (right, -0.3), (right, 0.3), (left, 0.3), (left, -0.3)], closed=True)
