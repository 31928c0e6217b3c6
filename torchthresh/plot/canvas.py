"""Where a tree lies on its axis, and what is drawn around it: names, clades and a scale."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

from torchthresh.plot.style import INK, check_choice, literal
from torchthresh.tree import Tree
from torchthresh.tree.clades import tip_ranges

Clades = Mapping[str, int | str | Iterable[str]] | None

MOST_NAMED, _FAN_FROM, _MOST_NAMED_IN_A_FAN = 150, 200, 600
# In points: the gap after the tips, the strip of their states, the room for a clade's label, and a page's margins.
_GAP, STRIP, _CLADE, _SIDE, _TOP, _BOTTOM = 4.0, 12.0, 24.0, 14.0, 40.0, 96.0
# A name needs this many points, if the page can have them. PDF readers stop at 200 inches.
_PITCH, _LARGEST_PAGE, _LARGEST_FAN = 7.5, 195 * 72, 80 * 72
_FOSSIL = 0.005
AGE, DEPTH = "time before the present", "distance from the root"


class Canvas:
    """Lengths on the page are in points.

    Args:
        names, layout, axis, clades: As for `plot_tree`.
        strip: Whether to leave room for the tips' states.
    """

    def __init__(
        self,
        tree: Tree,
        ax: Axes | None,
        names: bool | None,
        layout: str | None,
        axis: str | None,
        clades: Clades,
        strip: bool,
    ) -> None:
        check_choice("layout", layout, ["rectangular", "fan"])
        check_choice("axis", axis, ["depth", "age"])
        count = tree.num_tips
        self.tree, self.height, self.rows = tree, tree.height or 1.0, node_rows(tree)
        self.named = count <= MOST_NAMED if names is None else bool(names)
        self.note = "tip names left out" if names is None and not self.named else None
        self.fan = layout == "fan" if layout else count >= _FAN_FROM and not (names and count > _MOST_NAMED_IN_A_FAN)
        self._by_age, self._clades = axis == "age", _clade_nodes(tree, clades)
        self._sweep = 2 * math.pi * (0.94 if self._by_age else 0.97)
        self._name_width = _widest(tree.tip_names) if self.named else 0.0
        self._before_names = _GAP + (STRIP + _GAP if strip else 0.0)
        self._fixed = self._before_names + _GAP + _CLADE * (1 + max(self._tiers(), default=-1))
        self.ax = self._new_axis() if ax is None else ax
        self.box = np.multiply(self.ax.get_position().size, self.ax.figure.bbox.size) / self.ax.figure.dpi * 72
        room = min(self.box) / 2 if self.fan else self.box[0]
        if self.fan:
            per_tip = 0.85 * self._sweep / count
            self.font_size = min(9.0, per_tip * max(room - self._fixed, 1.0) / (1 + per_tip * self._name_width))
        else:
            self.font_size = min(9.0, 0.85 * self.box[1] / count)
        self._outer = self._fixed + self.font_size * self._name_width
        self._reach = max(0.3 * room, room - self._outer)
        self.pitch = (self._sweep * self._reach if self.fan else self.box[1]) / count
        # Lineages with many tips are drawn thicker, so that a large tree keeps its backbone.
        self.widths = np.clip(0.55 * self.pitch * tip_ranges(tree)[1] ** 0.4, 0.12, 2.0 if self.named else 1.3)

    def place(self, depth: Any, row: Any) -> np.ndarray:
        """`[..., 2]` In the axis's coordinates."""
        depth, row = np.broadcast_arrays(depth, row)
        if not self.fan:
            return np.stack([depth, row], axis=-1)
        angle = row / self.tree.num_tips * self._sweep
        return np.stack([depth * np.cos(angle), depth * np.sin(angle)], axis=-1)

    def beyond(self, points: float) -> float:
        """The depth that lies this far past the highest tip."""
        return self.height * (1 + points / self._reach)

    def add_lines(self, lines: Any, **style: Any) -> None:
        self.ax.add_collection(LineCollection(lines, rasterized=self.tree.num_tips > 5000, **style))

    def draw_branches(self, colors: np.ndarray) -> None:
        """From `[num_nodes, 4]` colours, or `[num_nodes, pieces, 4]` for the pieces of each branch from the top."""
        tree, widths = self.tree, self.widths[:-1]
        lines = elbows(tree, self.rows, self.place, self.fan)
        if colors.ndim == 2:
            return self.add_lines(
                lines, colors=colors[:-1], linewidths=widths, capstyle="projecting", joinstyle="miter"
            )
        self.add_lines([line[:-1] for line in lines], colors=colors[:-1, 0], linewidths=widths, capstyle="projecting")
        pieces = colors.shape[1]
        left = np.linspace(1, 0, pieces + 1)
        points = self.place(tree.depths[:-1, None] - tree.branch_lengths[:-1, None] * left, self.rows[:-1, None])
        segments = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 2)
        self.add_lines(
            segments, colors=colors[:-1].reshape(-1, 4), linewidths=widths.repeat(pieces), capstyle="projecting"
        )

    def draw_strip(self, tips: np.ndarray, colors: np.ndarray) -> None:
        marks = self.place([self.beyond(_GAP), self.beyond(_GAP + STRIP)], self.rows[tips, None])
        self.add_lines(marks, colors=colors, linewidths=np.clip(0.9 * self.pitch, 0.15, 7))

    def draw_guides(self) -> None:
        """From each tip that ends early to its name and state."""
        depths = self.tree.depths[: self.tree.num_tips]
        if len(tips := np.flatnonzero(depths < (1 - _FOSSIL) * self.height)):
            ends = np.stack([depths[tips], np.full(len(tips), self.beyond(_GAP / 2))], axis=1)
            style = {"colors": "#BBBBBB", "linewidths": min(0.6, 0.3 * self.pitch), "linestyles": ":", "zorder": 0}
            self.add_lines(self.place(ends, self.rows[tips, None]), **style)

    def finish(self, handles: Sequence[Any], scale: tuple[Any, str] | None, title: str | None) -> None:
        """Names, clades and the axis; and below them the legend, and any colour bar with its label."""
        for name, row in zip(self.tree.tip_names if self.named else (), self.rows, strict=False):
            self._draw_name(name, row)
        for (label, node), tier in zip(self._clades.items(), self._tiers(), strict=True):
            self._draw_clade(label, node, self._before_names + self.font_size * self._name_width + _CLADE * tier + 5)
        self._frame_fan() if self.fan else self._frame_rectangle()
        below = 4.0 if self.fan else 36.0
        if scale is not None:
            bar = self.ax.inset_axes((0.3, -(below + 12) / self.box[1], 0.4, 7 / self.box[1]))
            self.ax.figure.colorbar(scale[0], cax=bar, orientation="horizontal").set_label(scale[1], size=9)
            bar.tick_params(labelsize=8)
            below += 42
        if handles:
            groups = len({type(each) for each in handles})
            columns = min(len(handles), 2 if groups > 1 else 4)
            anchor = 0.5, -below / self.box[1]
            self.ax.legend(
                handles=handles, loc="upper center", bbox_to_anchor=anchor, ncols=columns, frameon=False, fontsize=9
            )
        if title:
            self.ax.set_title(literal(title), pad=14)

    def _new_axis(self) -> Axes:
        """On a page that has room for any names."""
        from matplotlib import pyplot

        count = self.tree.num_tips
        if self.fan:
            needed = _PITCH * (count / self._sweep + 0.85 * self._name_width) + self._fixed if self.named else 0.0
            width = height = float(np.clip(2 * needed, 680, _LARGEST_FAN))
        else:
            needed = min(_PITCH * count, _LARGEST_PAGE - _TOP - _BOTTOM) if self.named else 0.0
            width, height = 400 + self._fixed + 9 * self._name_width, max(min(60 + 11.5 * count, 880), needed)
        page = np.array([width + 2 * _SIDE, height + _TOP + _BOTTOM])
        corner, size = np.divide([[_SIDE, _BOTTOM], [width, height]], page)
        return pyplot.figure(figsize=tuple(page / 72)).add_axes((corner[0], corner[1], size[0], size[1]))

    def _tiers(self) -> list[int]:
        """A clade's label lies outside those of the clades within it."""
        first, sizes = tip_ranges(self.tree)
        nodes = list(self._clades.values())
        tiers: dict[int, int] = {}
        for at in np.argsort(sizes[nodes], kind="stable").tolist():
            start, end = first[nodes[at]], first[nodes[at]] + sizes[nodes[at]]
            tiers[at] = 1 + max((tier for each, tier in tiers.items() if start <= first[nodes[each]] < end), default=-1)
        return [tiers[at] for at in range(len(nodes))]

    def _degrees(self, row: float) -> float:
        return math.degrees(row / self.tree.num_tips * self._sweep) if self.fan else 0.0

    def _draw_name(self, name: str, row: float) -> None:
        angle, (x, y) = self._degrees(row), self.place(self.beyond(self._before_names), row)
        turn, side = (angle + 180, "right") if 90 < angle < 270 else (angle, "left")
        style: dict[str, Any] = {"rotation": turn, "rotation_mode": "anchor", "ha": side, "va": "center"}
        self.ax.text(x, y, _shown(name), fontsize=self.font_size, fontstyle="italic", **style)

    def _draw_clade(self, label: str, node: int, at: float) -> None:
        first, size = (each[node] for each in tip_ranges(self.tree))
        rows = np.linspace(first - 0.3, first + size - 0.7, 100)
        self.ax.plot(*self.place(self.beyond(at), rows).T, color=INK, linewidth=1.5, solid_capstyle="butt")
        angle, (x, y) = self._degrees(rows.mean()), self.place(self.beyond(at + 9), rows.mean())
        turn = angle - 90 if angle < 180 else angle + 90
        self.ax.text(x, y, literal(label), fontsize=10, rotation=turn, ha="center", va="center")

    def _ticks(self, most: int) -> tuple[np.ndarray, list[str]]:
        """Their depths and labels."""
        values = [
            tick
            for tick in MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]).tick_values(0, self.height)
            if 0 <= tick <= self.height * 1.001
        ]
        return self.height - np.array(values) if self._by_age else np.array(values), [f"{tick:g}" for tick in values]

    def _frame_fan(self) -> None:
        ax, reach = self.ax, self.beyond(self._outer)
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        ax.set_axis_off()
        depths, labels = self._ticks(5)
        if not self._by_age:
            corner = -0.97 * reach
            ax.plot([corner, corner + depths[1]], [corner] * 2, color="black", linewidth=1)
            ax.text(corner + depths[1] / 2, 0.99 * corner, labels[1], ha="center", va="bottom", fontsize=9)
            return
        count = self.tree.num_tips
        circles = self.place(depths[:, None], np.linspace(0, count * 2 * math.pi / self._sweep, 300))
        self.add_lines(circles, colors="#DDDDDD", linewidths=0.6, zorder=0)
        for depth, label in zip(depths, labels, strict=True):
            ax.annotate(label, (depth, 0), (0, -5), textcoords="offset points", ha="center", va="top", fontsize=8)
        ax.annotate(AGE, (self.height, 0), (0, -17), textcoords="offset points", ha="right", va="top", fontsize=9)

    def _frame_rectangle(self) -> None:
        ax, count = self.ax, self.tree.num_tips
        margin = max(1.0, 4 / self.pitch)
        ax.set(xlim=(-0.02 * self.height, self.beyond(self._outer)), ylim=(count - 1 + margin, -margin), yticks=[])
        ax.set_xticks(*self._ticks(6))
        ax.set_xlabel(AGE if self._by_age else DEPTH, x=0.5 * self.height / self.beyond(self._outer))
        ax.spines[["left", "right", "top"]].set_visible(False)
        ax.spines["bottom"].set_bounds(0, self.height)


def node_rows(tree: Tree) -> np.ndarray:
    """Tips take successive rows, and a node lies midway between its outermost children."""
    rows = tip_ranges(tree)[0].astype(float).tolist()
    low = [math.inf] * tree.num_nodes
    high = [-math.inf] * tree.num_nodes
    for node, parent in enumerate(tree.parents.tolist()):
        rows[node] = rows[node] if node < tree.num_tips else (low[node] + high[node]) / 2
        low[parent], high[parent] = min(low[parent], rows[node]), max(high[parent], rows[node])
    return np.array(rows)


def elbows(tree: Tree, rows: np.ndarray, place: Any, fan: bool) -> list[np.ndarray]:
    """Each branch: across from its parent, by an arc in a fan, and then out."""
    lines = []
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        steps = 2 + int(abs(rows[node] - rows[parent]) / tree.num_tips * 240) if fan else 2
        across = rows[parent] + (rows[node] - rows[parent]) * (np.arange(steps + 1) / (steps - 1)).clip(max=1)
        lines.append(place(np.append(np.full(steps, tree.depths[parent]), tree.depths[node]), across))
    return lines


def _clade_nodes(tree: Tree, clades: Clades) -> dict[str, int]:
    if clades is not None and not isinstance(clades, Mapping):
        raise ValueError("clades must be a dict from each label to some of its tips, as {'Apes': ['Homo', 'Pongo']}.")
    nodes = {
        str(label): int(given) if isinstance(given, int | np.integer) else tree.mrca(given)
        for label, given in (clades or {}).items()
    }
    if bad := [label for label, node in nodes.items() if not 0 <= node < tree.num_nodes]:
        raise ValueError(f"clades gives {bad[0]!r} a node that the tree lacks. tree.mrca gives one.")
    return nodes


def _shown(name: str) -> str:
    return literal(name.replace("_", " "))


def _widest(names: Sequence[str]) -> float:
    """The width of the widest name, for each point of its font's size."""
    font, longest = FontProperties(style="italic", size=10), sorted(names, key=len)[-20:]
    return max(text_to_path.get_text_width_height_descent(_shown(name), font, False)[0] for name in longest) / 10
