"""The second half of planning: a window and a grid size for each slot, and the problem restated on them."""

import math
from typing import NamedTuple

import numpy as np

from torchthresh.pruning.compiled import Floats, Ints
from torchthresh.pruning.draft import Draft, Task
from torchthresh.pruning.resistance import resistances
from torchthresh.pruning.windows import (
    TAPER_MIDPOINT,
    TAPER_PLATEAU,
    TIER_RATIO,
    Kind,
    Layout,
    tiered_windows,
    tiers_within,
)

MIN_SIZE = 32
_EASY_SIZE = 512
# A log-concave posterior has at worst exponential tails. EP can understate their scale about fourfold, when many tips
# repeat one constraint.
_SPREAD_MARGIN = 5.0
_SIZES = np.array([0, *(2**power for power in range(5, 10)), *(m * 2**power for power in range(8, 50) for m in (3, 4))])


class Grids(NamedTuple):
    """`[batch, slots]` arrays over a `Layout`. Each slot's liability is now an angle from -pi to pi, centred by the tilt."""

    kind: Ints
    size: Ints
    """Grid points; 0 where no message is needed."""
    slope: Floats
    inputs: Floats
    """`[batch, 3, slots]` The variance of the branch above, and a tip's lower and upper bound."""
    columns: Ints
    """`[batch, 3, slots]` The column of the packed row that each input comes from."""
    rates: Floats
    """`[batch, 3, slots]` The input's derivative in that column; 0 if it depends on none."""
    anchor: Ints
    """The slot whose posterior this one shares: itself, an observed tip, or the origin."""
    unit: Floats
    """Radians, on the anchor's window, for one unit of the caller's liability."""
    shift: Floats
    """The caller's liability at angle 0."""


def taper_width(task: Task) -> float:
    """The standard deviation, in radians, of the Gaussian that rounds the taper's edges."""
    return (1 - TAPER_MIDPOINT) * math.pi / math.sqrt(2 * task.cutoff)


def choose_tiers(task: Task, draft: Draft) -> Layout:
    """For a draft of one problem, shrink each window until its grid is small or its posterior only just fits."""
    log_width = _log_half_width(task, draft)[0]
    spread = np.minimum(task.reach * draft.tilt.prior_spread[0], _SPREAD_MARGIN * task.cutoff * draft.tilt.spread[0])
    allowed = tiers_within(log_width - np.log(spread / TAPER_PLATEAU))
    log_points = log_width + np.log(_points(task, draft.resistance[0], 1.0))
    useful = tiers_within(log_points - math.log(_EASY_SIZE / TIER_RATIO))
    branch_limit = tiers_within(log_width - np.log(task.reach * np.sqrt(draft.boxes.variance[0])))
    live = np.isfinite(draft.resistance[0])
    return tiered_windows(task.topology, np.fmin(allowed, useful), branch_limit, draft.ground[0] == 0, live)


def make_grids(task: Task, draft: Draft, layout: Layout) -> Grids:
    site, own = layout.site, layout.role == Kind.FORK
    log_width = _log_half_width(task, draft)[:, site]
    half_width = np.exp(log_width - layout.tier * math.log(TIER_RATIO))
    variance = np.where(layout.carries, draft.boxes.variance[:, site], 0.0)
    observed = own & (draft.ground[:, site] == 0)
    if len(site) == len(layout.position):
        points = _points(task, draft.resistance, half_width)
    else:
        fine_width = np.exp(log_width - layout.fine_tier * math.log(TIER_RATIO))
        points = _tiered_points(task, draft, layout, variance, half_width, fine_width)
    points[:, -1] = np.maximum(points[:, -2], MIN_SIZE)

    unit, shift = math.pi / half_width, draft.tilt.shift[:, site]
    tree, merged, log_scale = task.topology, draft.merged, draft.boxes.log_scale
    inputs, rates = np.empty((2, len(unit), 3, len(site)))
    columns = np.empty(inputs.shape, dtype=np.int64)
    inputs[:, 0], columns[:, 0] = variance * unit**2, tree.branch[site].clip(min=0)
    rates[:, 0] = np.where(layout.carries & (tree.branch[site] >= 0), (unit / draft.boxes.unit) ** 2, 0.0)
    for side, bound, source, edge in (1, merged.lower, merged.lower_from, -math.pi), (2, merged.upper, merged.upper_from, math.pi):
        angle, source = (bound[:, site] - shift) * unit, source[:, site]
        within = observed & (angle / edge < 1)
        rescale = np.exp(np.take_along_axis(log_scale, source, axis=1) - log_scale[:, site])
        inputs[:, side] = np.where(within, angle, edge)
        rates[:, side] = np.where(within, rescale * unit / draft.boxes.unit, 0.0)
        columns[:, side] = np.where(within, len(tree.slot) + (side - 1) * len(tree.tip_names) + tree.branch[source], 0)

    anchor = merged.anchor[:, site]
    anchor = np.where(anchor < 0, np.arange(len(site)), layout.position[anchor])
    return Grids(
        kind=np.where(observed, Kind.TIP, layout.role),
        size=_SIZES[np.searchsorted(_SIZES[:-1], points)],
        slope=np.where(layout.carries, draft.tilt.slope[:, site] / unit, 0.0),
        inputs=inputs,
        columns=columns,
        rates=rates,
        anchor=anchor,
        unit=math.pi / (np.exp(log_width - layout.tier[anchor] * math.log(TIER_RATIO)) * draft.boxes.unit),
        shift=shift * draft.boxes.unit,
    )


def _log_half_width(task: Task, draft: Draft) -> Floats:
    """The window that holds every slot's prior, and so its posterior, in each slot's own scale."""
    log_scale, spread = draft.boxes.log_scale, draft.tilt.prior_spread
    matters = np.isfinite(draft.resistance) & (spread > 0)
    widest = np.where(matters, np.log(task.reach * spread) + log_scale, -np.inf).max(axis=1, keepdims=True)
    return np.where(np.isfinite(widest), widest, 0.0) - log_scale


def _points(task: Task, resistance: Floats, half_width: Floats | float) -> Floats:
    """Two points for each wave of the highest frequency that counts."""
    return np.where(resistance < np.inf, np.sqrt(2 * task.cutoff / resistance) * half_width * (2 / math.pi), 0.0)


def _tiered_points(
    task: Task, draft: Draft, layout: Layout, variance: Floats, half_width: Floats, fine_width: Floats
) -> Floats:
    """A taper smooths like an observed tip, and a resampling slot must also hold what its wider side carries."""
    widen, narrow = layout.role == Kind.WIDEN, layout.role == Kind.NARROW
    ground = np.where(widen | narrow, (taper_width(task) * fine_width / math.pi) ** 2, draft.ground[:, layout.site])
    gain = np.where(layout.carries, draft.gain[:, layout.site], 1.0)
    resistance = resistances(layout.parent, layout.left, layout.right, variance, gain, ground, task.posterior)
    points = _points(task, resistance, fine_width)
    wanted_above = np.where(layout.role[layout.parent] == Kind.FORK, points[:, layout.parent], np.inf)
    points = np.where(widen, np.maximum(points, np.fmin(wanted_above, _points(task, variance, half_width))), points)
    return np.where(narrow, np.maximum(points, points[:, layout.left]), points)
