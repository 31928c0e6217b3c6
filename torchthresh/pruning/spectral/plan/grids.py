"""The second half of planning: a window and a grid size for each slot, and the problem restated on them."""

import math
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Flags, Floats, Ints, compiled
from torchthresh.pruning.schedule import Kind
from torchthresh.pruning.spectral.plan.analysis import Analysis
from torchthresh.pruning.spectral.plan.boxes import Boxes
from torchthresh.pruning.spectral.plan.merge import Merged
from torchthresh.pruning.spectral.plan.pieces import TipPieces, split_weighted_tips, weight_sources
from torchthresh.pruning.spectral.plan.resistance import resistances
from torchthresh.pruning.spectral.plan.tilt import Tilt
from torchthresh.pruning.spectral.plan.windows import (
    LEVEL_RATIO,
    TAPER_MIDPOINT,
    TAPER_PLATEAU,
    Layout,
    levels_within,
    nested_windows,
)
from torchthresh.pruning.spectral.problem import Task

MIN_SIZE = 32
LEAST_SLOPE = 1e-30
"""The formulas for a tip divide by its slope. This one is as good as 0, and its powers do not overflow."""
_EASY_SIZE, _SMALL_SIZE = 512, 128
# With more slots than this, tensor steps are large however many sizes there are.
_MOST_POOLED = 2**13
# A log-concave posterior has at worst exponential tails. EP can understate their scale about fourfold, when many tips
# repeat one constraint.
_SPREAD_MARGIN = 5.0
_TIP, _FORK = int(Kind.TIP), int(Kind.FORK)


class Grids(NamedTuple):
    """`[batch, slots]` arrays over a `Layout`. A slot's liability is now an angle from -pi to pi, centred by the tilt.

    A tip's factor is made of *pieces*, each an exponential on an interval. Only a weighted tip has more than one.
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
    weight_columns: Ints
    """`[batch, members, pieces, slots]` The columns of the weights that multiply a piece. Empty unless they move."""
    weight_rates: Floats
    """Like `weight_columns`: 1 over that weight, or 0 if there is none."""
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


def choose_levels(task: Task, analysis: Analysis) -> Layout:
    """For an analysis of one problem, shrink each window until its grid is small or its posterior only just fits."""
    log_width = analysis.log_width[0]
    allowed = levels_within(log_width - np.log(_extent(task, analysis)[0] / TAPER_PLATEAU))
    log_points = log_width + np.log(_points(task.cutoff, analysis.resistance[0], 1.0))
    useful = levels_within(log_points - math.log(_EASY_SIZE / LEVEL_RATIO))
    branch_limit = levels_within(log_width - np.log(task.reach * np.sqrt(analysis.boxes.variance[0])))
    live = np.isfinite(analysis.resistance[0])
    return nested_windows(task.topology, np.fmin(allowed, useful), branch_limit, analysis.merged.ground[0] == 0, live)


def make_grids(task: Task, analysis: Analysis, layout: Layout) -> Grids:
    tree, boxes = task.topology, analysis.boxes
    if layout.nested:
        half_width = np.exp(analysis.log_width[:, layout.base] - layout.level * math.log(LEVEL_RATIO))
        points = _nested_points(task, analysis, layout, half_width)
    else:
        half_width = np.exp(analysis.log_width)
        points = _points(task.cutoff, analysis.resistance, half_width)
    if not task.compiled and not layout.nested and len(layout.base) <= _MOST_POOLED:
        points = _pooled(points, at_fork=analysis.merged.ground != 0)
    grids = _blank_grids(*points.shape)
    _restate(
        layout,
        tree.branch,
        len(tree.slot),
        len(tree.tips),
        boxes,
        analysis.tilt,
        analysis.merged,
        _extent(task, analysis),
        half_width,
        points,
        96 if task.compiled and not layout.nested else 768,
        grids,
    )
    if not boxes.weights.size:
        return grids
    whole = TipPieces(grids.inputs, grids.columns, grids.rates, grids.heights)
    pieces, taken = split_weighted_tips(
        tree, boxes, layout.position, whole, grids.slope, grids.anchor, grids.unit, grids.shift
    )
    if task.weights_move:
        slots = layout.position[tree.tips]
        columns, rates = weight_sources(tree, boxes, slots, pieces.inputs, grids.anchor, grids.unit, grids.shift)
        grids = grids._replace(weight_columns=columns, weight_rates=rates)
    return grids._replace(
        **pieces._asdict(), log_peaks=grids.log_peaks + taken, constant=grids.constant + taken.sum(axis=1)
    )


def _blank_grids(batch: int, slots: int) -> Grids:
    """With each tip in one piece."""
    return Grids(
        kind=np.empty((batch, slots), dtype=np.int64),
        size=np.empty((batch, slots), dtype=np.int64),
        slope=np.empty((batch, slots)),
        inputs=np.zeros((batch, 3, slots)),
        columns=np.zeros((batch, 3, slots), dtype=np.int64),
        rates=np.zeros((batch, 3, slots)),
        heights=np.ones((batch, 1, slots)),
        weight_columns=np.empty((batch, 0, 1, slots), dtype=np.int64),
        weight_rates=np.empty((batch, 0, 1, slots)),
        log_peaks=np.zeros((batch, slots)),
        constant=np.zeros(batch),
        anchor=np.empty((batch, slots), dtype=np.int64),
        unit=np.empty((batch, slots)),
        shift=np.empty((batch, slots)),
        extent=np.empty((batch, slots)),
    )


def _extent(task: Task, analysis: Analysis) -> Floats:
    """How far from its centre a posterior can reach. With weighted tips it may have modes that EP misses."""
    prior = task.reach * analysis.prior_spread
    return (
        prior if analysis.boxes.weights.size else np.minimum(prior, _SPREAD_MARGIN * task.cutoff * analysis.tilt.spread)
    )


def _points(cutoff: float, resistance: Floats, half_width: Floats | float) -> Floats:
    """Two points for each wave of the highest frequency that counts."""
    return np.where(resistance < np.inf, np.sqrt(8 * cutoff / math.pi**2 / resistance) * half_width, 0.0)


def _pooled(points: Floats, at_fork: Flags) -> Floats:
    """Slots of one size share a tensor step, and a small step's cost is in starting it. So use few small sizes."""
    least = np.where(at_fork & (points > _SMALL_SIZE), _EASY_SIZE, _SMALL_SIZE)
    return np.where(points == 0, 0.0, np.maximum(points, least))


def _nested_points(task: Task, analysis: Analysis, layout: Layout, half_width: Floats) -> Floats:
    """A taper smooths like an observed tip, and a resampling slot must also hold what its wider side carries."""
    base, widen, narrow = layout.base, layout.role == Kind.WIDEN, layout.role == Kind.NARROW
    fine_width = np.exp(analysis.log_width[:, base] - layout.fine_level * math.log(LEVEL_RATIO))
    ground = np.where(widen | narrow, (taper_width(task) * fine_width / math.pi) ** 2, analysis.merged.ground[:, base])
    variance = np.where(layout.carries, analysis.boxes.variance[:, base], 0.0)
    gain = np.where(layout.carries, analysis.gain[:, base], 1.0)
    resistance = resistances(layout.parent, layout.left, layout.right, variance, gain, ground, task.posterior)
    points = _points(task.cutoff, resistance, fine_width)
    wanted_above = np.where(layout.role[layout.parent] == Kind.FORK, points[:, layout.parent], np.inf)
    carried = np.fmin(wanted_above, _points(task.cutoff, variance, half_width))
    points = np.where(widen, np.maximum(points, carried), points)
    return np.where(narrow, np.maximum(points, points[:, layout.left]), points)


@compiled
def _size(points: float, least_triple: int) -> int:
    """Powers of two, and from `least_triple` also three times them."""
    if points == 0:
        return 0
    size = MIN_SIZE
    while not size >= points and size < 2**40:
        size *= 2
    return size // 4 * 3 if size // 4 * 3 >= max(points, least_triple) else size


@compiled
def _restate(
    layout: Layout,
    branch: Ints,
    num_nodes: int,
    num_tips: int,
    boxes: Boxes,
    tilt: Tilt,
    merged: Merged,
    extent: Floats,
    half_width: Floats,
    points: Floats,
    least_triple: int,
    grids: Grids,
) -> None:
    """Fill in `grids`. `v` is a slot of the layout, and `s` the topology's slot at which it stands."""
    origin = len(layout.base) - 1
    for b in range(len(points)):
        for v, s in enumerate(layout.base):
            radians = math.pi / half_width[b, v]
            is_tip = layout.role[v] == _FORK and merged.ground[b, s] == 0
            size = _size(points[b, v], least_triple) if v < origin else max(grids.size[b, v - 1], MIN_SIZE)
            anchor = v if merged.anchor[b, s] < 0 else layout.position[merged.anchor[b, s]]
            unit = radians / boxes.unit[b]
            slope = tilt.slope[b, s] / radians if layout.carries[v] else 0.0
            slope = slope if abs(slope) >= LEAST_SLOPE else LEAST_SLOPE
            grids.kind[b, v] = _TIP if is_tip else layout.role[v]
            grids.size[b, v] = size
            grids.anchor[b, v] = anchor
            grids.slope[b, v] = slope
            grids.shift[b, v] = tilt.shift[b, s] * boxes.unit[b]
            grids.extent[b, v] = extent[b, s] * radians
            if layout.carries[v] and branch[s] >= 0 and size:
                variance = boxes.variance[b, s] * radians**2
                grids.inputs[b, 0, v] = variance
                grids.columns[b, 0, v] = branch[s]
                grids.rates[b, 0, v] = unit**2
                grids.constant[b] -= variance * slope * slope / 2
            grids.inputs[b, 1, v], grids.inputs[b, 2, v] = -math.pi, math.pi
            if is_tip:
                lower = 1, -1.0, merged.lower[b, s], merged.lower_from[b, s]
                upper = 2, 1.0, merged.upper[b, s], merged.upper_from[b, s]
                for side, outward, bound, source in lower, upper:
                    angle = (bound - tilt.shift[b, s]) * radians
                    if angle * outward < math.pi:
                        gain = 1.0 if source == s else math.exp(boxes.log_scale[b, source] - boxes.log_scale[b, s])
                        grids.inputs[b, side, v] = angle
                        grids.columns[b, side, v] = num_nodes + (side - 1) * num_tips + branch[source]
                        grids.rates[b, side, v] = unit * gain
                grids.log_peaks[b, v] = -slope * grids.inputs[b, 1 if slope > 0 else 2, v]
                grids.constant[b] += grids.log_peaks[b, v]
            if layout.level[anchor] != layout.level[v]:
                unit *= LEVEL_RATIO ** float(layout.level[anchor] - layout.level[v])
            grids.unit[b, v] = unit
