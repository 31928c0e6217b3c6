"""Where a mesh's edges go: close together where a message can change quickly, and ever further apart away from there.

A *profile* gives, at some knots, the distance over which a message is smooth. Along a branch it widens by the
transition's spread, and at a node it narrows as resistances in parallel do.
"""

from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.pruning.topology import Topology

_MOST_LANDMARKS = 256


class Profile(NamedTuple):
    knots: Floats
    widths: Floats

    @classmethod
    def around(cls, centres: Floats, widths: Floats, limits: tuple[float, float]) -> "Profile":
        """Smooth over `widths` at `centres`, and over its distance from them elsewhere. The middle is always one."""
        keep = np.isfinite(centres) & np.isfinite(widths)
        marks = np.unique(
            np.stack([np.append(centres[keep].clip(*limits), 0.0), np.append(widths[keep].clip(1e-14), 1.0)]), axis=1
        )
        if marks.shape[1] > _MOST_LANDMARKS:
            groups = np.array_split(marks, _MOST_LANDMARKS, axis=1)
            marks = np.array([(each[0, end], each[1].min()) for each in groups for end in (0, -1)]).T
        steps = np.sinh(np.linspace(-1, 1, 41)[:, None] * np.arcsinh((limits[1] - limits[0]) / marks[1]))
        knots = np.unique((marks[0] + marks[1] * steps).clip(*limits))
        return cls(knots, np.hypot(knots[:, None] - marks[0], marks[1]).min(axis=1)).thinned()

    def at(self, z: Floats) -> Floats:
        return np.interp(z, self.knots, self.widths)

    def cells(self) -> Floats:
        """At each knot, how many widths lie below it."""
        means = np.sqrt(self.widths[1:] * self.widths[:-1])
        return np.append(0.0, np.cumsum(np.diff(self.knots) / means))

    def edges(self, panels: int) -> Floats:
        cells = self.cells()
        return np.interp(np.linspace(0, cells[-1], panels + 1), cells, self.knots)

    def thinned(self) -> "Profile":
        cells = self.cells()
        if len(cells) < 8 * cells[-1]:
            return self
        knots = self.edges(int(4 * cells[-1]) + 2)
        return Profile(knots, self.at(knots))

    def blurred(self, spread: "Profile | None") -> "Profile":
        return self if spread is None else Profile(self.knots, np.hypot(self.widths, spread.at(self.knots)))

    def meeting(self, other: "Profile", sharpen: bool) -> "Profile":
        knots = np.union1d(self.knots, other.knots)
        squares = np.minimum(self.at(knots), other.at(knots)) ** 2
        if sharpen:
            least, most = sorted([self.widths.min() ** 2, other.widths.min() ** 2])
            # Broad messages owe their width to the scale itself, and their product is no narrower.
            squares = np.maximum(squares - least * least / (least + most) * (most < 1), squares / 2)
        return Profile(knots, np.sqrt(squares)).thinned()


def usual_range(limits: tuple[float, float]) -> Profile:
    """Fine enough to take a posterior's moments, wherever it is likely to lie."""
    return Profile.around(np.linspace(-4, 4, 9), np.full(9, 0.6), limits)


def profiles(
    topology: Topology, tips: list[Profile], spreads: list[Profile | None], root: Profile | None
) -> list[Profile]:
    """A profile for each slot but the origin. Slots joined by a branch with no spread get the same one.

    With the `root`'s own profile, they also resolve what arrives from above, as a posterior must.
    """
    found: list[Profile] = []
    usual = usual_range((tips[0].knots[0], tips[0].knots[-1]))
    for v, branch in enumerate(topology.branch[:-1]):
        arriving = [
            found[child].blurred(spreads[child]) for child in (topology.left[v], topology.right[v]) if child >= 0
        ]
        if len(arriving) == 2:
            found.append(arriving[0].meeting(arriving[1], True))
        else:
            found.append(arriving[0] if arriving else tips[branch])
    if root is not None:
        found[-1] = found[-1].meeting(root, False).meeting(usual, False)
    for v in reversed(range(len(found) - 1)):
        above = found[topology.parent[v]]
        if spreads[v] is None:
            found[v] = above
        elif root is not None:
            found[v] = found[v].meeting(above.blurred(spreads[v]), False).meeting(usual, False)
    return found
