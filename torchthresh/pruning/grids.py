"""The second half of planning: a window and a grid size for each slot, and the problem restated on them."""

import math
from typing import NamedTuple

import numpy as np

from torchthresh.pruning.compiled import Flags, Floats, Ints, compiled
from torchthresh.pruning.draft import Draft
from torchthresh.pruning.pieces import split_soft_tips
from torchthresh.pruning.problem import Task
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
LEAST_SLOPE = 1e-30
"""The formulas for a tip divide by its slope. This one is as good as 0, and its powers do not overflow."""
_EASY_SIZE = 512
# A log-concave posterior has at worst exponential tails. EP can understate their scale about fourfold, when many tips
# repeat one constraint.
_SPREAD_MARGIN = 5.0
_TIP, _FORK = int(Kind.TIP), int(Kind.FORK)


class Grids(NamedTuple):
    """`[batch, slots]` arrays over a `Layout`. A slot's liability is now an angle from -pi to pi, centred by the tilt.

    A tip's factor is made of *pieces*, each an exponential on an interval. Only a soft tip has more than one.
    """

    kind: Ints
    size: Ints
    """Grid points; 0 where no message is needed."""
    slope: Floats
    inputs: Floats
    """`[batch, 1 + 2 * pieces, slots]` The variance of the branch above, then each piece's lower and upper bound."""
    columns: Ints
    """Like `inputs`: the column of the packed row that each comes from."""
    rates: Floats
    """Like `inputs`: its derivative in that column; 0 if it depends on none."""
    heights: Floats
    """`[batch, pieces, slots]` Each piece's value at its higher end; 0 if it is not used."""
    log_peaks: Floats
    """What a tip's tilted factor was divided by, to bring its highest piece to 1."""
    constant: Floats
    """`[batch]` What that and the tilt took out of the log-likelihood."""
    anchor: Ints
    """The slot whose posterior this one shares: itself, an observed tip, or the origin."""
    unit: Floats
    """Radians, on the anchor's window, for one unit of the caller's liability."""
    shift: Floats
    """The caller's liability at angle 0."""
    extent: Floats
    """An angle, on the slot's own window, beyond which its posterior has no mass."""


def taper_width(task: Task) -> float:
    """The standard deviation, in radians, of the Gaussian that rounds the taper's edges."""
    return (1 - TAPER_MIDPOINT) * math.pi / math.sqrt(2 * task.cutoff)


def choose_tiers(task: Task, draft: Draft) -> Layout:
    """For a draft of one problem, shrink each window until its grid is small or its posterior only just fits."""
    log_width = draft.log_width[0]
    allowed = tiers_within(log_width - np.log(_extent(task, draft)[0] / TAPER_PLATEAU))
    log_points = log_width + np.log(_points(task.cutoff, draft.resistance[0], 1.0))
    useful = tiers_within(log_points - math.log(_EASY_SIZE / TIER_RATIO))
    branch_limit = tiers_within(log_width - np.log(task.reach * np.sqrt(draft.boxes.variance[0])))
    live = np.isfinite(draft.resistance[0])
    return tiered_windows(task.topology, np.fmin(allowed, useful), branch_limit, draft.merged.ground[0] == 0, live)


def make_grids(task: Task, draft: Draft, layout: Layout) -> Grids:
    tree, boxes = task.topology, draft.boxes
    if layout.tiered:
        half_width = np.exp(draft.log_width[:, layout.site] - layout.tier * math.log(TIER_RATIO))
        points = _tiered_points(task, draft, layout, half_width)
    else:
        half_width = np.exp(draft.log_width)
        points = _points(task.cutoff, draft.resistance, half_width)
    shape = points.shape
    places = (layout.role, layout.site, layout.carries, layout.tier, layout.position)
    kind, size, anchor = np.empty((3, *shape), dtype=np.int64)
    slope, unit, shift, extent = np.empty((4, *shape))
    inputs, rates, columns = *np.zeros((2, shape[0], 3, shape[1])), np.zeros((shape[0], 3, shape[1]), dtype=np.int64)
    heights, log_peaks, constant = np.ones((shape[0], 1, shape[1])), np.zeros(shape), np.zeros(shape[0])
    grids = Grids(kind, size, slope, inputs, columns, rates, heights, log_peaks, constant, anchor, unit, shift, extent)
    sources = boxes.variance, boxes.log_scale, boxes.unit, draft.tilt.shift, draft.tilt.slope, _extent(task, draft)
    _restate(
        places, tree.branch, len(tree.slot), len(tree.tips), sources, draft.merged[:6], half_width, points, tuple(grids)
    )
    if boxes.weights.size:
        inputs, columns, rates, heights, taken = split_soft_tips(
            tree, boxes, layout.position, grids[2:6], anchor, unit, shift
        )
        pieces = grids._replace(inputs=inputs, columns=columns, rates=rates, heights=heights)
        return pieces._replace(log_peaks=log_peaks + taken, constant=constant + taken.sum(axis=1))
    return grids


def _extent(task: Task, draft: Draft) -> Floats:
    """How far from its centre a posterior can reach. With soft tips it may have several modes, and EP cannot say."""
    prior = task.reach * draft.prior_spread
    return prior if draft.boxes.weights.size else np.minimum(prior, _SPREAD_MARGIN * task.cutoff * draft.tilt.spread)


def _points(cutoff: float, resistance: Floats, half_width: Floats | float) -> Floats:
    """Two points for each wave of the highest frequency that counts."""
    return np.where(resistance < np.inf, np.sqrt(8 * cutoff / math.pi**2 / resistance) * half_width, 0.0)


def _tiered_points(task: Task, draft: Draft, layout: Layout, half_width: Floats) -> Floats:
    """A taper smooths like an observed tip, and a resampling slot must also hold what its wider side carries."""
    site, widen, narrow = layout.site, layout.role == Kind.WIDEN, layout.role == Kind.NARROW
    fine_width = np.exp(draft.log_width[:, site] - layout.fine_tier * math.log(TIER_RATIO))
    ground = np.where(widen | narrow, (taper_width(task) * fine_width / math.pi) ** 2, draft.merged.ground[:, site])
    variance = np.where(layout.carries, draft.boxes.variance[:, site], 0.0)
    gain = np.where(layout.carries, draft.gain[:, site], 1.0)
    resistance = resistances(layout.parent, layout.left, layout.right, variance, gain, ground, task.posterior)
    points = _points(task.cutoff, resistance, fine_width)
    wanted_above = np.where(layout.role[layout.parent] == Kind.FORK, points[:, layout.parent], np.inf)
    carried = np.fmin(wanted_above, _points(task.cutoff, variance, half_width))
    points = np.where(widen, np.maximum(points, carried), points)
    return np.where(narrow, np.maximum(points, points[:, layout.left]), points)


@compiled
def _size(points: float) -> int:
    """Powers of two, and from 768 also three times them. Small sizes are few so that tensor steps can be large."""
    if points == 0:
        return 0
    size = MIN_SIZE
    while not size >= points and size < 2**40:
        size *= 2
    return size // 4 * 3 if size > 512 and size // 4 * 3 >= points else size


@compiled
def _restate(
    places: tuple[Ints, Ints, Flags, Ints, Ints],
    branch: Ints,
    num_nodes: int,
    num_tips: int,
    sources: tuple[Floats, ...],
    merged: tuple[np.ndarray, ...],
    half_width: Floats,
    points: Floats,
    grids: tuple[np.ndarray, ...],
) -> None:
    role, site, carries, tier, position = places
    variance, log_scale, scale, centre, tilt, reach = sources
    lower, upper, lower_from, upper_from, joined, ground = merged
    kind, size, slope, inputs, columns, rates, _, log_peaks, constant, anchor, unit, shift, extent = grids
    for b in range(len(points)):
        for v, s in enumerate(site):
            radians = math.pi / half_width[b, v]
            kind[b, v] = _TIP if role[v] == _FORK and ground[b, s] == 0 else role[v]
            size[b, v] = _size(points[b, v]) if v < len(site) - 1 else max(size[b, v - 1], MIN_SIZE)
            anchor[b, v] = v if joined[b, s] < 0 else position[joined[b, s]]
            unit[b, v] = radians / scale[b]
            shift[b, v] = centre[b, s] * scale[b]
            extent[b, v] = reach[b, s] * radians
            rate = tilt[b, s] / radians if carries[v] else 0.0
            rate = slope[b, v] = rate if abs(rate) >= LEAST_SLOPE else LEAST_SLOPE
            if carries[v] and branch[s] >= 0 and size[b, v]:
                inputs[b, 0, v] = variance[b, s] * radians**2
                columns[b, 0, v] = branch[s]
                rates[b, 0, v] = unit[b, v] ** 2
                constant[b] -= inputs[b, 0, v] * rate * rate / 2
            inputs[b, 1, v], inputs[b, 2, v] = -math.pi, math.pi
            if kind[b, v] == _TIP:
                for side, bound, source in (1, lower[b, s], lower_from[b, s]), (2, upper[b, s], upper_from[b, s]):
                    angle = (bound - centre[b, s]) * radians
                    if angle * (2 * side - 3) < math.pi:
                        inputs[b, side, v] = angle
                        columns[b, side, v] = num_nodes + (side - 1) * num_tips + branch[source]
                        rates[b, side, v] = unit[b, v] * (
                            1.0 if source == s else math.exp(log_scale[b, source] - log_scale[b, s])
                        )
                log_peaks[b, v] = -rate * inputs[b, 1 if rate > 0 else 2, v]
                constant[b] += log_peaks[b, v]
            if tier[anchor[b, v]] != tier[v]:
                unit[b, v] *= TIER_RATIO ** float(tier[anchor[b, v]] - tier[v])
