"""The likelihood of two traits at a correlation of 1 or -1, restated so that a search can maximise it.

A tip's liability lies above the higher of two thresholds, one of each trait, and below the lower of two. So the
likelihood has a kink wherever two thresholds tie, and its peak is often at one. Here each such end of an interval is a
variable of its own, which linear constraints keep within both thresholds. The log-likelihood is then smooth and
concave, so one climb covers every order of the thresholds.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats, Ints
from torchthresh.models.pairs.shared import log_prob_between
from torchthresh.tree import Tree

_MISSING = -1


class Edge:
    """The variables are the parameters that are not held, and then the ends; all in standard deviations at the tips.

    A *form* is a linear function of them: a coefficient for each, and then a constant.

    Args:
        states: `[2, num_tips]`
        names: For each trait, the name of its root and then those of its thresholds but the first, which is 0.

    Attributes:
        free: The names of the first variables.
        at_least_zero, positive: Forms that must be so, for the ends to be within their thresholds and for the data to
            be possible.
    """

    def __init__(
        self, tree: Tree, states: Tensor, sign: float, names: Sequence[Sequence[str]], held: Mapping[str, float]
    ) -> None:
        self.sign, self.unit, self.device = sign, math.sqrt(tree.height), states.device
        self.free = [name for own in names for name in own if name not in held]
        self._tree, self._held = tree, held
        seen, at_root = _by_place(tree, states)
        cells, which = np.unique(seen, axis=0, return_inverse=True)
        self._which = which.ravel()
        # There is room for both ends of every cell, and what is not used is cut off below.
        self._size = len(self.free) + 2 * len(cells) + 1
        first, second = (self._cuts(own) for own in names)
        if sign < 0:
            second, cells[:, 1] = -second[::-1], np.where(cells[:, 1] == _MISSING, _MISSING, len(second) - cells[:, 1])
        ends, self._finite = np.zeros((2, len(cells), self._size)), np.zeros((2, len(cells)), dtype=bool)
        within: list[Floats] = []
        for side, cell in np.ndindex(2, len(cells)):
            limits = [
                cuts[state - 1 + side]
                for cuts, state in zip((first, second), cells[cell], strict=True)
                if state != _MISSING and 0 <= state - 1 + side < len(cuts)
            ]
            self._finite[side, cell] = bool(limits)
            if len(limits) == 2:
                ends[side, cell, len(self.free) + len(within) // 2] = 1.0
                within += [(1 - 2 * side) * (ends[side, cell] - limit) for limit in limits]
            elif limits:
                ends[side, cell] = limits[0]
        positive = list((ends[1] - ends[0])[self._finite.all(0)])
        for cell in np.unique(self._which[at_root]):
            positive += [(2 * side - 1) * ends[side, cell] for side in (0, 1) if self._finite[side, cell]]
        used = [*range(len(self.free) + len(within) // 2), -1]
        self._ends = ends[..., used]
        self.at_least_zero, self.positive = (np.reshape(each, (-1, self._size))[:, used] for each in (within, positive))

    def log_likelihood(self, variables: Tensor) -> Tensor:
        forms = variables.new_tensor(self._ends[:, self._which]) * self.unit
        ends = forms[..., :-1] @ variables + forms[..., -1]
        finite = torch.from_numpy(self._finite[:, self._which]).to(variables.device)
        return log_prob_between(self._tree, ends[0].where(finite[0], -torch.inf), ends[1].where(finite[1], torch.inf))

    def tightened(self, variables: Floats) -> Floats:
        """With each end at the nearer of its thresholds, where the likelihood is the model's own."""
        slack = (self.at_least_zero @ np.append(variables, 1.0)).reshape(-1, 2).min(1)
        return np.asarray(variables - np.append(np.zeros(len(self.free)), slack) * self.at_least_zero[::2, :-1].sum(0))

    def values(self, variables: Floats) -> dict[str, float]:
        free = dict(zip(self.free, (self.unit * variables).tolist(), strict=False))
        return {**self._held, **free, "correlation": self.sign}

    def _cuts(self, names: Sequence[str]) -> Floats:
        """A trait's thresholds less its root, as forms."""
        forms = np.zeros((len(names), self._size))
        for form, name in zip(forms, names, strict=True):
            if name in self._held:
                form[-1] = self._held[name] / self.unit
            else:
                form[self.free.index(name)] = 1.0
        return np.asarray(np.vstack([0 * forms[0], forms[1:]]) - forms[0])


def can_share_a_liability(states: Tensor, sign: float) -> bool:
    """Not if one tip is above another in the first trait, and on the wrong side of it in the second."""
    first, second = np.unique(states[:, ~states.isnan().any(0)].cpu().numpy(), axis=1)
    return bool((sign * (first[:, None] - first) * (second[:, None] - second) >= 0).all())


def _by_place(tree: Tree, states: Tensor) -> tuple[Ints, Ints]:
    """`[num_tips, 2]` States, which tips at distance 0 lend to one another; and the tips that are at the root."""
    places = np.arange(tree.num_nodes)
    for node in np.flatnonzero(tree.branch_lengths[:-1] == 0)[::-1]:
        places[node] = places[tree.parents[node]]
    places, known = places[: tree.num_tips], np.full((tree.num_nodes, 2), _MISSING)
    np.maximum.at(known, places, states.nan_to_num(_MISSING).long().T.cpu().numpy())
    return known[places], np.flatnonzero(places == tree.num_nodes - 1)
