"""Handing the problems that rounding would spoil to direct pruning, and its answers back in the packed rows' terms."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from torchthresh.compiled import Floats, Ints
from torchthresh.observations.emission import Counts
from torchthresh.pruning.direct.functions import OutOfReach
from torchthresh.pruning.direct.passes import Setting
from torchthresh.pruning.direct.solution import Intensity, JumpScores, Solution, Wanted, solve
from torchthresh.pruning.direct.tips import Interval, Smooth, Steps, Tip
from torchthresh.pruning.spectral.jumps import Jumps
from torchthresh.pruning.spectral.plan.planner import Planner
from torchthresh.pruning.spectral.problem import FULL_CUTOFF, Columns, Packed, Task
from torchthresh.pruning.topology import Topology


class Row(NamedTuple):
    """One problem, on the host."""

    task: Task
    free: Floats
    log_scale: Floats | None
    weights: Floats | None
    jumps: Jumps | None
    """With one row."""

    @property
    def point(self) -> Floats:
        """All that has a gradient: the packed row; then, with jumps, their durations, parameters and centre."""
        if self.jumps is None:
            return self.free
        return np.append(self.free, self.jumps.packed()[0].numpy())

    def at(self, point: Floats) -> "Row":
        free, rest = np.split(point, [len(self.free)])
        moving = free[Columns.of(self.task.topology, self.weights).weights]
        jumps = None if self.jumps is None else self.jumps.unpacked(torch.from_numpy(rest[None].copy()))
        return self._replace(free=free, weights=moving if len(moving) else self.weights, jumps=jumps)

    def solved(self, posteriors: bool = False) -> Solution:
        return self._solve(Wanted(posteriors=posteriors))

    def value_and_gradient(self, with_jumps: bool = True) -> tuple[float, Floats]:
        """The gradient is in `point`."""
        tree, gradient = self.task.topology, np.zeros(len(self.point))
        moving = self.free[Columns.of(tree, self.weights).weights]
        intensity = None if self.jumps is None or not with_jumps else _intensity(tree, self.jumps)
        solution = self._solve(Wanted(gradient, intensity, depth=-math.log(moving.min(initial=1.0))))
        gradient[: len(tree.slot)] = solution.by_variance[tree.slot]
        if self.jumps is not None and self.jumps.counts is not None:
            gradient[: len(tree.tips)] = 0.0
        if self.jumps is not None and solution.jumps is not None:
            gradient[len(self.free) :] += _jump_gradient(tree, self.jumps, solution.jumps)
        return solution.passes.log_likelihood, gradient

    def _solve(self, wanted: Wanted) -> Solution:
        tree, jumps = self.task.topology, self.jumps
        variance = np.append(self.free[: len(tree.slot)], 0.0)[tree.branch]
        log_scale = np.zeros(len(variance)) if self.log_scale is None else self.log_scale[tree.node]
        gain = np.exp(log_scale[tree.parent] - log_scale)
        if jumps is not None and jumps.counts is not None:
            variance[tree.tips] = 0.0
        spread = _spread(tree, variance, gain)
        if jumps is None:
            setting = Setting(tree, variance, gain, lambda _: None, self._intervals(variance))
            return solve(setting, math.sqrt(2 * FULL_CUTOFF * spread) or 1.0, 0.0, self.task.tolerance, wanted)

        durations, values = _durations(tree, jumps), {name: float(each) for name, each in jumps.parameters.items()}
        if not (variance[durations > 0] > 0).all() or not np.isfinite(self.point[len(self.free) :]).all():
            raise OutOfReach
        tips = self._intervals(variance) if jumps.counts is None else self._counts(jumps)
        setting = Setting(
            tree,
            variance,
            gain,
            lambda slot: (
                jumps.process.increment(durations[slot], variance[slot], **values) if durations[slot] else None
            ),
            tips,
        )
        narrowed = jumps._replace(horizon=jumps.horizon.new_tensor([[float(jumps.horizon[0, 0]), spread]]))
        return solve(setting, float(narrowed.reach()[0]), float(jumps.trend()[0]), self.task.tolerance, wanted)

    def _intervals(self, variance: Floats) -> dict[int, Tip]:
        """Of tips that are joined by length 0, the first takes the others' data."""
        tree, columns = self.task.topology, Columns.of(self.task.topology, self.weights)
        top = np.arange(len(variance))
        for slot in np.flatnonzero(variance[:-1] == 0)[::-1]:
            top[slot] = top[tree.parent[slot]]
        members: dict[int, list[Interval]] = {}
        holders: dict[int, int] = {}
        for tip, slot in enumerate(tree.tips.tolist()):
            if (interval := self._interval(tip, columns)) is not None:
                members.setdefault(holders.setdefault(top[slot], slot), []).append(interval)
        return {slot: Steps(each) for slot, each in members.items()}

    def _interval(self, tip: int, columns: Columns) -> Interval | None:
        if self.weights is None:
            bounds = np.array([columns.lower.start, columns.upper.start]) + tip
            finite = np.isfinite(self.free[bounds])
            weights = np.array([0.0, 1.0, 0.0])[[finite[0], True, finite[1]]]
            return Interval(self.free[bounds[finite]], weights, bounds[finite], None) if finite.any() else None
        count = len(self.weights) // len(self.task.topology.tips)
        states, cuts = tip * count + np.arange(count), columns.cuts.start + tip * (count - 1) + np.arange(count - 1)
        if len(self.free) > columns.weights.start:
            return Interval(self.free[cuts], self.weights[states], cuts, columns.weights.start + states)
        return Interval(self.free[cuts], self.weights[states], cuts, None) if self.weights[states].min() < 1 else None

    def _counts(self, jumps: Jumps) -> dict[int, Tip]:
        assert jumps.counts is not None
        assert jumps.centre is not None
        centre, tips = float(jumps.centre), dict[int, Tip]()

        def log_factor(counts: Counts, x: Floats) -> Floats:
            return counts.log_factor(torch.from_numpy(x + centre)).numpy()

        for tip, slot in enumerate(self.task.topology.tips.tolist()):
            counts = Counts(*(part[0, tip] for part in jumps.counts))
            if counts.successes + counts.failures > 0:
                peak = float(counts.landmark()[0]) - centre
                tips[slot] = Smooth(partial(log_factor, counts), peak, len(self.point) - 1)
        return tips


def rescue(
    planner: Planner, packed: Packed, jumps: Jumps | None, attempt: Callable[[int, Row], None], rows: Ints | None = None
) -> None:
    """Make the attempt on each of `rows`, or else on each problem that the planner's report doubts.

    The report stays doubtful of those for which it fails. Only untilted problems are ever handed over.
    """
    if not planner.untilted:
        return
    if rows is None:
        rows = np.flatnonzero(planner.report.doubtful())
    if not len(rows):
        return
    free, log_scale, weights = packed.on_host()
    assert free is not None
    for index in rows.tolist():
        row = Row(
            planner.task,
            free[index],
            None if log_scale is None else log_scale[index],
            None if weights is None else weights[index],
            None if jumps is None else jumps.map(partial(_on_host, index)),
        )
        with suppress(OutOfReach), np.errstate(all="ignore"), torch.device("cpu"):
            attempt(index, row)
            planner.report.amplification[index] = 0.0


def _on_host(row: int, tensor: torch.Tensor) -> torch.Tensor:
    return tensor[row : row + 1].detach().cpu()


def _spread(tree: Topology, variance: Floats, gain: Floats) -> float:
    """The greatest prior variance. A vague root counts for less, since the data will most likely confine it."""
    total = np.zeros(len(variance))
    for slot in range(len(variance) - 3, -1, -1):
        total[slot] = gain[slot] ** 2 * total[tree.parent[slot]] + variance[slot]
    below = float(total.max())
    return below + min(variance[-2], 4 * below) if below else variance[-2]


def _durations(tree: Topology, jumps: Jumps) -> Floats:
    return np.append(jumps.durations[0].numpy(), 0.0)[tree.branch]


def _intensity(tree: Topology, jumps: Jumps) -> Intensity | None:
    parameters = {name: value[0] for name, value in jumps.parameters.items()}
    size, durations = float(jumps.process.typical_jump(**parameters)), _durations(tree, jumps)

    def log_density(sizes: Floats) -> Floats:
        return jumps.process.log_intensity(torch.from_numpy(sizes), **parameters).numpy()

    return Intensity(log_density, size, durations) if size > 0 and durations.any() else None


def _jump_gradient(tree: Topology, jumps: Jumps, scores: JumpScores) -> Floats:
    with torch.inference_mode(False), torch.enable_grad():
        point = torch.tensor(jumps.packed().numpy(), requires_grad=True)
        moving = jumps.unpacked(point)
        parameters = {name: value[0] for name, value in moving.parameters.items()}
        intensity = jumps.process.log_intensity(torch.from_numpy(scores.sizes), **parameters).exp()
        durations = moving.durations[0, torch.from_numpy(tree.branch[scores.slots])]
        return torch.autograd.grad((durations * intensity) @ torch.from_numpy(scores.weights), point)[0][0].numpy()
