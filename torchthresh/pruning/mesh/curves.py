"""Functions held as their logarithms, in piecewise polynomials, on meshes that are refined until they fit.

A logarithm is smooth even where the function falls by thousands of orders of magnitude. Each value comes with a bound
on its error, which the next integral weighs as it weighs the value.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchthresh.pruning.panels import chebyshev_tables

ORDER = 14
EPSILON = 2.0**-52
_MOST_PANELS, _MOST_ROUNDS, _NARROWEST = 500, 40, 1e-11


class Logs(NamedTuple):
    """Logarithms, and how far each may be off."""

    values: Tensor
    errors: Tensor
    noise: Tensor
    """The part of the error that differs from one point to the next."""

    @classmethod
    def exact(cls, values: Tensor) -> "Logs":
        rounding = EPSILON * values.detach().nan_to_num(0.0, 0.0, 0.0).abs()
        return cls(values, rounding, rounding)

    def plus(self, other: "Logs") -> "Logs":
        return Logs(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Curve(NamedTuple):
    """One function; or several, each part having a first dimension for them."""

    edges: Tensor
    """`[panels + 1]` An edge at which the function jumps may have a gradient."""
    powers: Tensor
    """`[panels, ORDER]` Coefficients, in a variable that runs from -1 to 1."""
    errors: Tensor
    """`[panels, ORDER]` At `points`."""
    alive: Tensor
    """`[panels]` Whether the function is above 0 there."""

    @classmethod
    def through(cls, edges: Tensor, logs: Logs) -> "Curve":
        series, misfit, alive = _series(logs.values)
        return cls(edges, series @ edges.new_tensor(_tables()[2]), logs.errors + misfit[:, None], alive)

    @classmethod
    def stack(cls, curves: Sequence["Curve"]) -> "Curve":
        """Shorter ones end in dead panels of no width."""
        edges = torch.nn.utils.rnn.pad_sequence([each.edges for each in curves], True, torch.inf)
        rest = (torch.nn.utils.rnn.pad_sequence(list(part), True) for part in list(zip(*curves, strict=True))[1:])
        return cls(torch.where(edges.isinf(), curves[0].edges[-1], edges), *rest)

    def locate(self, which: Tensor, z: Tensor) -> Tensor:
        """`[rows, points]` The panel of each `z`, on the curve that `which` gives for its row."""
        found = torch.searchsorted(self.edges.detach()[which], z.detach().contiguous()) - 1
        return torch.minimum(found.clamp(min=0), (self.edges.diff() > 0).sum(1)[which, None] - 1)

    def within(self, which: Tensor, panel: Tensor, z: Tensor) -> Tensor:
        """`[rows, points]` The logarithm, with each row in one panel."""
        u, powers = self._local(which, panel, z), self.powers[which, panel, :, None].unbind(1)
        total = powers[-1]
        for power in powers[-2::-1]:
            total = torch.addcmul(power, total, u)
        return total

    def error_within(self, which: Tensor, panel: Tensor, z: Tensor) -> Tensor:
        """`[rows]` The error at the point nearest to each `z`."""
        u = self._local(which, panel, z.detach()[:, None])[:, 0].nan_to_num(0.0).clamp(-1.0, 1.0)
        return self.errors[which, panel, (torch.acos(-u) * ((ORDER - 1) / torch.pi)).round().long()]

    def at(self, which: Tensor, z: Tensor) -> Logs:
        """`[rows, points]`"""
        panel, each = self.locate(which, z).flatten(), which.repeat_interleave(z.shape[1])
        alive = self.alive[each, panel]
        values = torch.where(alive, self.within(each, panel, z.reshape(-1, 1))[:, 0], -torch.inf).view(z.shape)
        errors = torch.where(alive, self.error_within(each, panel, z.flatten()), 0.0).view(z.shape)
        return Logs.exact(values)._replace(errors=errors)

    def _local(self, which: Tensor, panel: Tensor, z: Tensor) -> Tensor:
        edges = self.edges.detach()
        low, high = edges[which, panel, None], edges[which, panel + 1, None]
        return (z - (low + high) / 2) * (2 / (high - low))


Evaluate = Callable[[Tensor, Tensor], Logs]
"""Takes the index of a function for each row, and `[rows, points]` values of `z`."""
Allowance = Callable[[Tensor, Tensor, Tensor], Tensor]
"""Takes each panel's values, its width, and the highest value of its function so far. Gives the misfit allowed:
below 0 if the panel must be split."""


def points(low: Tensor, high: Tensor) -> Tensor:
    """`[panels, ORDER]` Chebyshev's, which all but reach the ends, so that no step can hide beside an edge."""
    return ((low + high) / 2)[:, None] + ((high - low) / 2)[:, None] * low.new_tensor(_tables()[0])


def ceiling(values: Tensor) -> Tensor:
    """How high a smooth logarithm may rise between, or just beyond, each row of points."""
    top = values.topk(3, dim=1).values
    return top[:, 0] + (top[:, 0] - top[:, 2]).nan_to_num(0.0, 0.0)


def roughness(values: Tensor) -> Tensor:
    """The size of the last terms of each row's series."""
    return (values @ values.new_tensor(_tables()[1][:, -2:])).abs().sum(1)


@torch.no_grad()
def fit(evaluate: Evaluate, seeds: Sequence[Tensor], allowance: Allowance) -> list[Curve]:
    """Split the panels between each function's `seeds` until they fit, or until nothing more can be gained."""
    owner = torch.cat([torch.full_like(each[1:], index, dtype=torch.int64) for index, each in enumerate(seeds)])
    low, high = torch.cat([each[:-1] for each in seeds]), torch.cat([each[1:] for each in seeds])
    peaks, counts, kept = low.new_full((len(seeds),), -torch.inf), torch.bincount(owner), []
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        logs = evaluate(owner, points(low, high))
        peaks = peaks.scatter_reduce(0, owner, logs.values.nan_to_num(-torch.inf).amax(1), "amax")
        _, misfit, alive = _series(logs.values)
        allowed = allowance(logs.values, high - low, peaks[owner])
        noise = torch.minimum(logs.noise.median(1).values, 30 * logs.noise.amin(1))
        allowed = torch.where(allowed < 0, allowed, allowed + 4 * noise + 0.03 * logs.errors.amin(1))
        split = alive & (misfit > allowed) & (high - low > _NARROWEST * (1e-3 + high.abs()))
        split &= (counts[owner] < _MOST_PANELS) & (rounds_left > 0)
        kept.append([part[~split] for part in (owner, low, *logs)])
        if not split.any():
            break
        pieces = torch.where(misfit > 1e4 * allowed, 3, 2)[split]
        owner, low, high = _divided(owner[split], low[split], high[split], pieces)
        counts = counts + torch.bincount(owner, minlength=len(seeds))
    owner, low, *parts = (torch.cat(part) for part in zip(*kept, strict=True))
    order = low.argsort()
    order = order[owner[order].argsort(stable=True)]
    return [
        Curve.through(torch.cat([low[mine], seed[-1:]]), Logs(*(part[mine] for part in parts)))
        for seed, mine in zip(seeds, order.split(torch.bincount(owner).tolist()), strict=True)
    ]


def _divided(owner: Tensor, low: Tensor, high: Tensor, pieces: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    steps = torch.arange(4, device=low.device)
    cuts = torch.where(steps < pieces[:, None], low[:, None] + ((high - low) / pieces)[:, None] * steps, high[:, None])
    real = steps[:3] < pieces[:, None]
    return owner.repeat_interleave(pieces), cuts[:, :-1][real], cuts[:, 1:][real]


def _series(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each panel's Chebyshev series, its misfit, and whether it is alive. One that is 0 only in part fits badly."""
    dead = values == -torch.inf
    alive = ~dead.all(1)
    least = torch.where(alive, values.detach().masked_fill(dead, torch.inf).amin(1), 0.0)[:, None]
    values = torch.where(dead, least - 10, values)
    middle = values[:, ORDER // 2, None]
    series = (values - middle) @ values.new_tensor(_tables()[1])
    misfit = series.detach()[:, -2:].abs().sum(1)
    return series + torch.nn.functional.pad(middle, (0, ORDER - 1)), misfit, alive


@cache
def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points; and the matrices from values to a Chebyshev series, and from that to powers."""
    nodes = chebyshev.chebpts2(ORDER) * (1 - 1e-8)
    to_series, to_powers = chebyshev_tables(nodes)
    return nodes, to_series.T, to_powers
