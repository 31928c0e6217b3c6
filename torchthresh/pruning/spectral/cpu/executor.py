"""Run a plan with compiled loops on the CPU. They give values, first gradients and posteriors."""

from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from torchthresh.compiled import Floats, Ints
from torchthresh.pruning.schedule import Kind
from torchthresh.pruning.spectral.cpu import kernels
from torchthresh.pruning.spectral.plan.planner import Plan
from torchthresh.pruning.spectral.report import Report


class StoredSeries(NamedTuple):
    """A series for each slot of a plan."""

    coefficients: Floats
    places: Ints
    """`[batch, slots, 3]` Each series' start, gap and count, as `kernels` has them."""
    values: Floats | None = None
    """`[batch]` The log-likelihoods, if they came with the series."""


class JumpTables(NamedTuple):
    durations: Floats
    """`[rows, slots]`"""
    table: Ints
    """`[slots]` Which table of exponents each slot uses."""
    exponents: Floats
    """`[rows, tables, K, 2]` The characteristic exponents' real and imaginary parts."""


@lru_cache(maxsize=4)
def twiddles(power: int) -> tuple[Floats, Ints]:
    """For each length `2^p` and `3 * 2^p` up to `2^power`, half its roots of unity: cosines, then sines."""
    lengths = np.array([factor << shift for shift in range(power) for factor in (2, 3)][:-1])
    tables = []
    for length in lengths:
        angle = np.arange(length // 2) * (2 * np.pi / length)
        tables += [np.cos(angle), np.sin(angle)]
    sizes = lengths // 2 * 2
    return np.concatenate(tables), np.cumsum(sizes) - sizes


def log_likelihood(
    plan: Plan,
    report: Report,
    gradient: Floats | None,
    jumps: JumpTables | None = None,
    by_jumps: tuple[Floats, Floats] | None = None,
) -> Floats:
    """`[rows]` The log-likelihoods. Their gradients are added to the plan's rows of `gradient`.

    Those in the durations and exponents of `jumps` are added to `by_jumps`.
    """
    run = _Run(plan, keep_all=False, jumps=jumps)
    both_ways = gradient is not None or plan.task.full_precision
    values = np.empty(len(plan.rows))
    for b, row in enumerate(plan.rows):
        values[b] = run.inside(b, keep=both_ways)
        if both_ways and np.isfinite(values[b]):
            slopes = run.outside(b, report, False, None if by_jumps is None else (by_jumps[0][b], by_jumps[1][b]))
            if gradient is not None:
                kernels.add_gradient(slopes, plan.grids.rates[b], plan.grids.columns[b], gradient[row])
            if gradient is not None and plan.task.weights_move:
                probabilities = run.piece_probabilities(b)
                for rates, columns in zip(plan.grids.weight_rates[b], plan.grids.weight_columns[b], strict=True):
                    kernels.add_gradient(probabilities, rates, columns, gradient[row])
    return values + plan.grids.constant


def messages(plan: Plan, report: Report, wanted: Literal["root", "inside", "outside", "densities"]) -> StoredSeries:
    """The message to the parent, of the root or of every slot; or each tip's outside message; or those and each fork's
    posterior density.
    """
    run = _Run(plan, keep_all=True)
    values = plan.grids.constant.copy()
    for b in range(len(plan.rows)):
        values[b] += run.inside(b, keep=wanted != "root")
        if not np.isfinite(values[b]):
            report.amplification[plan.rows[b]] = np.inf
            run.store[run.starts[b] : run.starts[b] + plan.grids.size[b].sum()] = np.nan
        elif wanted in ("outside", "densities"):
            run.outside(b, report, densities=wanted == "densities")
    run.places[..., 0] += run.starts[:, None]
    return StoredSeries(run.store, run.places, values)


class _Run:
    """The working memory for a plan's problems, which share it unless all are to be kept."""

    def __init__(self, plan: Plan, keep_all: bool, jumps: JumpTables | None = None) -> None:
        self.layout, self.grids, self.rows = plan.layout, plan.grids, plan.rows
        self.rounding = plan.task.full_precision
        rows, slots = plan.grids.size.shape
        self.jumps = jumps or JumpTables(np.zeros((rows, slots)), np.zeros(slots, np.int64), np.empty((rows, 1, 0, 2)))
        largest, points = int(plan.grids.size.max()), plan.grids.size.sum(axis=1)
        self.starts = np.cumsum(points) - points if keep_all else np.zeros_like(points)
        self.store = np.empty(points.sum() if keep_all else points.max())
        self.places = np.zeros((*plan.grids.size.shape, 3), dtype=np.int64)
        self.scales = np.empty(len(plan.layout.base))
        self.work = np.empty(4 * largest + 8 * kernels.PAD)
        self.tables = twiddles(max(13, (largest - 1).bit_length()))

    def inside(self, b: int, keep: bool) -> float:
        return kernels.inside(*self._problem(b), self.grids.size[b], keep, *self._state(b))

    def outside(self, b: int, report: Report, densities: bool, by_jumps: tuple[Floats, Floats] | None = None) -> Floats:
        slopes, by_jumps = np.zeros(self.grids.inputs.shape[1:]), by_jumps or (np.empty(0), np.empty((1, 0, 2)))
        report.amplification[self.rows[b]] = kernels.outside(
            *self._problem(b), densities, self.rounding, slopes, by_jumps[0], by_jumps[1], *self._state(b)
        )
        return slopes

    def piece_probabilities(self, b: int) -> Floats:
        """`[pieces, slots]` After `outside`, the posterior probability of each of a tip's pieces."""
        grids = self.grids
        tips = np.flatnonzero(grids.kind[b] == Kind.TIP)
        slope, result = grids.slope[b, tips, None], np.zeros(grids.heights.shape[1:])
        for piece, heights in enumerate(grids.heights[b] if len(tips) else ()):
            lower, upper = (grids.inputs[b, 2 * piece + end, tips, None] for end in (1, 2))
            means = kernels.box_means(self.store[self.starts[b] :], self.places[b, tips], slope, lower, upper)
            result[piece, tips] = heights[tips] * (-np.expm1(-np.abs(slope) * (upper - lower)) * means)[:, 0]
        result[:, tips] /= result[:, tips].sum(axis=0)
        result[0, -1] = 1.0  # Tips at the origin have one piece.
        return result

    def _problem(self, b: int) -> tuple[Ints, Ints, Ints, Floats, Floats, Floats, Floats, Ints, Floats]:
        grids, jumps = self.grids, (self.jumps.durations[b], self.jumps.table, self.jumps.exponents[b])
        return (
            self.layout.left,
            self.layout.right,
            grids.kind[b],
            grids.slope[b],
            grids.inputs[b],
            grids.heights[b],
            *jumps,
        )

    def _state(self, b: int) -> tuple[Ints, Floats, Floats, Floats, Floats, Ints]:
        return self.places[b], self.scales, self.store[self.starts[b] :], self.work, *self.tables
