"""Plans for problems in several dimensions."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats, Ints
from torchthresh.messages import AccuracyWarning, counted, listed, warn
from torchthresh.pruning.schedule import Kind
from torchthresh.pruning.spectral.joint.analysis import SIZES, Analysis, Boxes, conditional_variances
from torchthresh.pruning.spectral.joint.problem import JointTask
from torchthresh.pruning.spectral.plan.grids import LEAST_SLOPE
from torchthresh.pruning.spectral.problem import Packed
from torchthresh.pruning.spectral.report import Report
from torchthresh.remedies import Argument, Message, Option, Remedy

LARGE_TIP = 2**15
"""A tip's message of this many points is made when it is needed, rather than kept."""

_SHRINK_GRID = Remedy(
    " Use ",
    Argument("correlations"),
    ", which samples the posterior for any number of traits; or give a small ",
    Argument("tip_variance"),
    ", or a larger ",
    Argument("tolerance"),
    ".",
)
# The points that one problem may keep, and have in one grid. With a gradient they hold memory under 4 GB.
_MOST_KEPT, _LARGEST_GRID = 2**27, 2**24
# The points that it may work through: some seconds' worth on a small tree, and a minute or two on a large one.
_FEWEST_WORKED, _WORKED_A_SLOT, _MOST_WORKED = 2**25, 2**18, 2**29
_POINTS_AT_ONCE = 2**22
_WORST_BLUR = 0.1


class Grids(NamedTuple):
    """A problem restated on its windows, where each liability is an angle from -pi to pi, centred by the tilt.

    Arrays are `[slots, D]` unless they say otherwise. A plan's have a batch dimension in front.
    """

    kind: Ints
    """`[slots]`"""
    size: Ints
    """0 where no message is needed."""
    bandwidth: Ints
    """The size that holds what is left of a message at the top of its branch."""
    covariance: Floats
    """`[slots, D, D]`"""
    slope: Floats
    pulls: Floats
    """A tip's slopes along the rows of its map. `lower` and `upper` are along those too."""
    lower: Floats
    upper: Floats
    choices: Ints
    """`[slots]`"""
    columns: Ints
    """`[slots, D * D + 2 * D]` The columns of the packed row that the covariance and the bounds come from."""
    rates: Floats
    """Like `columns`: their derivatives in those; 0 if they depend on none."""
    constant: Floats
    """`[]` What the tilt took out of the log-likelihood."""
    anchor: Ints
    """`[slots]` The slot whose posterior this one shares: itself, an observed tip, or the origin."""
    unit: Floats
    """Radians for one unit of the caller's liability."""
    shift: Floats
    """The caller's liability at angle 0."""


class Plan(NamedTuple):
    task: JointTask
    rows: Ints
    grids: Grids


class Planner:
    """Makes the plans for a batch. `fallback` is the log-likelihood of a problem that gets none."""

    def __init__(self, task: JointTask, packed: Packed) -> None:
        self.task, self._arrays = task, packed.on_host()
        count = packed.free.shape[:-1].numel()
        self.fallback, self.report = np.full(count, -np.inf), Report(task, np.zeros(count))

    def __iter__(self) -> Iterator[Plan]:
        waiting: dict[int, Grids] = {}
        points = 0.0
        for row in range(len(self.fallback)):
            if (grids := self._grids(row)) is not None:
                if waiting and points + _points(grids.size).sum() > _POINTS_AT_ONCE:
                    yield self._stacked(waiting)
                    waiting, points = {}, 0.0
                waiting[row], points = grids, points + _points(grids.size).sum()
        if waiting:
            yield self._stacked(waiting)

    def _stacked(self, waiting: dict[int, Grids]) -> Plan:
        return Plan(self.task, np.array(list(waiting)), Grids(*map(np.stack, zip(*waiting.values(), strict=True))))

    # Infinite and undefined intermediate values are expected, and are masked where they arise.
    @np.errstate(all="ignore")
    def _grids(self, row: int) -> Grids | None:
        free, log_scale, choices = (part if part is None else part[row] for part in self._arrays)
        assert free is not None
        if (boxes := Boxes.of(self.task, free, log_scale, choices)) is None:
            self.fallback[row] = np.nan
            return None
        if not (boxes.lower < boxes.upper).all():
            return None
        exact = Analysis(self.task, boxes)
        if len(exact.conflict):
            self.report.conflicts = self.task.topology.names(exact.conflict)
            return None
        if exact.unsupported:
            self._refuse(
                Message(
                    "Some tips at distance 0 differ in state and in offset.",
                    min_length_or(Remedy(" Give them a ", Argument("tip_variance"), ".")),
                )
            )
            return None
        if (fitting := self._economise(exact)) is None:
            return None
        analysis, half_width, size = fitting
        grids = None if analysis.find_tilt() is None else _restate(analysis, half_width, size)
        if grids is None or not np.isfinite(grids.constant) or not (grids.lower < grids.upper).all():
            self.report.amplification[row] = np.inf
            return None
        return grids

    def _economise(self, exact: Analysis) -> tuple[Analysis, Floats, Ints] | None:
        """If the grids do not fit, close the gaps between tips that are all but identical, as for one liability."""
        half_width, wanted = exact.grids()
        if _fits(exact, half_width, size := _sizes(wanted)):
            return exact, half_width, size
        tree, variance = self.task.topology, exact.variance.max(axis=1)
        sharpest = exact.resistance(self.task.posterior).min(axis=1)
        sharpest = np.minimum(sharpest, sharpest[tree.parent])
        # No posterior is wider than its prior, so this rules out most problems before the tilt is paid for.
        hopeful = (variance > 0) & (np.sqrt(variance) < _WORST_BLUR * half_width.max(axis=1) / self.task.reach)
        if self.task.dimensions <= 3 and hopeful.any() and (tilt := exact.find_tilt()) is not None:
            spread = np.minimum(tilt.spread, tilt.spread[tree.parent]).min(axis=1)
            gap = np.where(variance > 0, np.sqrt(np.maximum(variance, sharpest)) / spread, np.inf)
            limit = self.task.tolerance / 16
            while limit < _WORST_BLUR:
                closed = gap < limit
                errors = (np.sqrt(variance) / spread)[closed]
                error = float(errors.max(initial=0.0) if self.task.posterior else errors.sum())
                analysis = Analysis(
                    self.task, exact.boxes._replace(covariance=exact.boxes.covariance * ~closed[:, None, None])
                )
                if error > _WORST_BLUR or len(analysis.conflict) or analysis.unsupported:
                    break
                half_width, points = analysis.grids()
                if _fits(analysis, half_width, size := _sizes(points)):
                    if error > self.report.blur:
                        self.report.blur, self.report.blurred = error, tree.names(np.flatnonzero(closed))
                    return analysis, half_width, size
                limit = max(2 * limit, 1.01 * gap[~closed].min())
        worst = int(np.nan_to_num(_points(wanted)).argmax())
        near = listed(tree.names(np.array([worst, tree.left[worst], tree.right[worst]])))
        self._refuse(
            Message(
                f"The exact likelihood of {self.task.dimensions} liabilities on {counted(len(tree.tips), 'tip')} needs "
                f"too large a grid{f', most of all near {near}' if near else ''}. It grows with their number, with "
                "correlations near 1 or -1, with a strong pull, and where tips are very close.",
                min_length_or(_SHRINK_GRID),
            )
        )
        return None

    def _refuse(self, message: Message) -> None:
        if self.task.strict:
            raise ValueError(message)
        warn(Message(message, " The likelihood is taken as 0."), AccuracyWarning)


def _sizes(points: Floats) -> Ints:
    return np.where(points == 0, 0, SIZES[np.searchsorted(SIZES, points).clip(max=len(SIZES) - 1)])


def _points(size: np.ndarray) -> Floats:
    return size.prod(axis=-1, dtype=np.float64)


def _bandwidths(analysis: Analysis, half_width: Floats, size: Ints) -> Ints:
    variance = conditional_variances(analysis.boxes.covariance)
    points = np.sqrt(8 * (analysis.task.cutoff + 2) / variance) * half_width / math.pi
    return np.minimum(size, _sizes(np.maximum(points, 1.0)))


def _fits(analysis: Analysis, half_width: Floats, size: Ints) -> bool:
    sent = _points(_bandwidths(analysis, half_width, size))
    grids = np.where(analysis.is_tip, sent, _points(size))
    worked = min(_FEWEST_WORKED + _WORKED_A_SLOT * len(size), _MOST_WORKED)
    kept = sent[~analysis.is_tip | (sent < LARGE_TIP)].sum()
    return bool(grids.max() <= _LARGEST_GRID and grids[~analysis.is_tip].sum() <= worked and kept <= _MOST_KEPT)


def _restate(analysis: Analysis, half_width: Floats, size: Ints) -> Grids:
    task, boxes, tilt = analysis.task, analysis.boxes, analysis.tilt
    assert tilt is not None
    tree, count = task.topology, task.dimensions
    slots, radians, live = np.arange(len(size)), math.pi / half_width, size[:, 0] > 0
    size[-1] = np.maximum(size[-2], SIZES[0])
    kind = np.where(analysis.is_tip, Kind.TIP, Kind.FORK)
    kind[-1] = Kind.ORIGIN
    carries = (live & (tree.branch >= 0))[:, None, None]
    stretch = np.where(carries, radians[:, :, None] * radians[:, None, :], 0.0)
    covariance, slope = boxes.covariance * stretch, np.where(live[:, None], tilt.slope / radians, 0.0)
    pulls = np.where(np.abs(tilt.pulls / radians) >= LEAST_SLOPE, tilt.pulls / radians, LEAST_SLOPE)

    centre = np.einsum("vij,vj->vi", analysis.maps, tilt.shift)
    columns = [tree.branch[:, None] * count * count + np.arange(count * count)]
    rates, angles = [stretch.reshape(len(slots), -1) / boxes.unit**2], []
    sides = (analysis.lower, analysis.lower_from, -1), (analysis.upper, analysis.upper_from, 1)
    for side, (bound, source, outward) in enumerate(sides):
        angle = (bound - centre) * radians
        within = analysis.is_tip[:, None] & (angle * outward < math.pi)
        first = (len(tree.slot) * count + side * len(tree.tips)) * count
        gain = np.exp(boxes.log_scale[source] - boxes.log_scale[:, None])
        angles.append(np.where(within, angle, outward * math.pi))
        columns.append(first + tree.branch[source] * count + np.arange(count))
        rates.append(np.where(within, radians * gain / boxes.unit, 0.0))
    lower, upper = angles
    log_peaks = np.where(analysis.is_tip[:, None], -pulls * np.where(pulls > 0, lower, upper), 0.0)
    all_rates = np.concatenate(rates, axis=1)
    return Grids(
        kind=kind,
        size=size,
        bandwidth=_bandwidths(analysis, half_width, size),
        covariance=covariance,
        slope=slope,
        pulls=pulls,
        lower=lower,
        upper=upper,
        choices=boxes.choices,
        columns=np.where(all_rates != 0, np.concatenate(columns, axis=1), 0),
        rates=all_rates,
        constant=log_peaks.sum() - np.einsum("vi,vij,vj->", slope, covariance, slope) / 2,
        anchor=np.where(analysis.anchor < 0, slots, analysis.anchor),
        unit=radians / boxes.unit,
        shift=tilt.shift * boxes.unit,
    )


def min_length_or(in_python: Remedy) -> Remedy:
    """No command takes `--tip-variance` for several liabilities, even if it has that option for other models."""
    return Remedy(" Give ", Option("--min-length"), ".", otherwise=in_python)
