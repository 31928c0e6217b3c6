"""What a Lévy process adds to a problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats, Ints
from torchthresh.observations.emission import Counts
from torchthresh.processes import LevyProcess
from torchthresh.pruning.direct.passes import EXACT_WIDTH
from torchthresh.pruning.posteriors import moves
from torchthresh.pruning.spectral.plan.planner import Plan, Planner
from torchthresh.pruning.spectral.plan.saddle import Branches, JumpTilt, find_saddle
from torchthresh.pruning.spectral.plan.windows import TAPER_PLATEAU
from torchthresh.pruning.spectral.problem import FULL_CUTOFF, Columns, Packed, Task
from torchthresh.pruning.topology import Topology


class Jumps(NamedTuple):
    """What a Lévy process adds to a `Problem`. Tensors have one batch dimension, like its flattened rows."""

    process: LevyProcess
    parameters: dict[str, Tensor]
    durations: Tensor
    """`[rows, num_nodes]`"""
    horizon: Tensor
    """`[rows, 2]` The greatest duration and Brownian variance from the origin to a tip."""
    counts: Counts | None = None
    """If given, the tips are pendants that stand for these counts. Their variances only say how smooth those are."""
    centre: Tensor | None = None
    """`[rows, 1]` The logit at liability 0."""
    tilt: JumpTilt | None = None
    """Only for one row."""

    @property
    def moving(self) -> bool:
        return any(moves(part) for part in (*self.parameters.values(), self.durations, self.centre) if part is not None)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Jumps":
        return Jumps(
            self.process,
            {name: function(value) for name, value in self.parameters.items()},
            function(self.durations),
            function(self.horizon),
            None if self.counts is None else Counts(*map(function, self.counts)),
            None if self.centre is None else function(self.centre),
        )

    def packed(self) -> Tensor:
        """`[rows, columns]` All that has a gradient."""
        centre = [] if self.centre is None else [self.centre]
        return torch.cat([self.durations, *self.parameters.values(), *centre], dim=1)

    def unpacked(self, packed: Tensor) -> "Jumps":
        """The same, with the values of a `packed` tensor."""
        count = self.durations.shape[1]
        parameters = dict(zip(self.parameters, packed[:, count:].split(1, dim=1), strict=False))
        centre = None if self.centre is None else packed[:, -1:]
        return self._replace(parameters=parameters, durations=packed[:, :count], centre=centre)

    def planner(self, task: Task, packed: Packed) -> Planner:
        free, log_scale, weights = packed.on_host()
        assert free is not None
        columns = Columns.of(task.topology, weights)
        bounds = np.abs(free[:, columns.lower.start : columns.cuts.stop])
        furthest = np.where(bounds < np.inf, bounds, 0.0).max(axis=1)
        if self.tilt is not None:
            # An exact value is confused only with those a whole window away, which must be out of reach.
            half_widths = np.maximum((self.tilt.reach + furthest) / 2, 1.1 * furthest)
            return Planner(replace(task, full_precision=True), free, log_scale, weights, half_widths)
        reach = self.reach()
        half_widths = np.maximum(reach, furthest + reach / 2)
        if self.counts is not None and self.centre is not None:
            logits = (self.counts.landmark()[0] - self.centre).detach().abs().amax(1).cpu().numpy()
            half_widths = (reach + logits) / TAPER_PLATEAU
        return Planner(replace(task, full_precision=True), free, log_scale, weights, half_widths)

    def exponents(self, plan: Plan) -> Tensor:
        """`[rows, tables, K]` The jumps' characteristic exponent at each of a plan's frequencies.

        That of a compound Poisson process may settle on a real number. The tables then end early, with that.
        """
        rows = torch.from_numpy(plan.rows).to(self.durations.device)
        parameters = {name: value[rows, None] for name, value in self.parameters.items()}
        slopes = self.durations.new_tensor([0.0] if self.tilt is None else self.tilt.distinct)[:, None]

        def at(frequencies: Ints) -> Tensor:
            k = self.durations.new_tensor(plan.grids.unit[:, -1:, None] * frequencies)
            return self.process.cumulant(slopes + 1j * k, **parameters)

        count = int(plan.grids.size.max()) // 2
        probes = np.geomspace(8, count, 24).astype(np.int64)
        with torch.no_grad():
            found = at(probes)
            end = found[..., -1:].real
            unsettled = (~((found - end).abs() < 1e-14 * end.abs())).flatten(0, 1).any(0).cpu().numpy()
        after = np.flatnonzero(unsettled).max(initial=-1) + 2
        tables = at(np.arange(probes[after] if after < len(probes) - 1 else count))
        return tables if self.tilt is None else tables - tables[..., :1]

    def table(self, plan: Plan) -> Ints:
        """`[slots]` Which of those tables each slot uses."""
        return np.zeros(len(plan.layout.base), dtype=np.int64) if self.tilt is None else self.tilt.table

    def trend(self) -> Tensor:
        """`[rows]` How far the mean moves, either way."""
        s = 1e-6 / (self.horizon[:, 1:].sqrt() + self.process.typical_jump(**self.parameters))
        return (self.horizon[:, :1] * self.process.cumulant(1j * s, **self.parameters).imag / s).abs()[:, 0]

    def reach(self) -> Floats:
        """Chernoff's bound on how far the process strays, either way."""
        with torch.no_grad():
            time, variance = self.horizon.split(1, dim=1)
            size = (variance + self.process.typical_jump(**self.parameters) ** 2).sqrt()
            s = torch.logspace(-5, 3, 129, dtype=torch.float64, device=time.device) / size
            bounds = [
                (variance * s * s / 2 + time * self.process.cumulant(side * s, **self.parameters) + FULL_CUTOFF) / s
                for side in (-1, 1)
            ]
            return torch.stack(bounds).nan_to_num(torch.inf, torch.inf).amin(-1).amax(0).cpu().numpy()


class Tilted(NamedTuple):
    """A problem with no outliers, whose likelihood is another's over `exp(log_factor)`."""

    packed: Packed
    jumps: Jumps
    log_factor: Tensor


def tilted(tree: Topology, packed: Packed, jumps: Jumps) -> Tilted | None:
    """For one row. None unless every observed tip has an exact value."""
    if jumps.counts is not None or packed.weights is not None or packed.log_scale is not None:
        return None
    variance, lower, upper = (packed.free[0, part] for part in Columns.of(tree, None)[:3])
    observed = lower.isfinite() | upper.isfinite()
    if not ((upper - lower <= EXACT_WIDTH * variance[: len(lower)].sqrt()) | ~observed).all() or not observed.any():
        return None
    values = torch.where(observed, lower, 0.0) / 2 + torch.where(observed, upper, 0.0) / 2
    tilt = find_saddle(_branches(tree, variance, torch.where(observed, values, torch.nan), jumps))
    if tilt is None:
        return None
    slopes, durations = variance.new_tensor(tilt.slopes[tree.slot]), jumps.durations[0]
    jumping = jumps.process.cumulant(variance.new_tensor(tilt.distinct[tilt.table[tree.slot]]), **jumps.parameters)
    log_factor = (variance * slopes**2 / 2 + durations * jumping).sum() - slopes[: len(values)] @ values
    drift = _sums_to_tips(tree, variance * slopes)
    free = torch.cat([variance, lower - drift, upper - drift])[None]
    return Tilted(Packed(free, None, None), jumps._replace(tilt=tilt), log_factor)


def _branches(tree: Topology, variance: Tensor, values: Tensor, jumps: Jumps) -> Branches:
    parameters = {name: value[0].detach().cpu() for name, value in jumps.parameters.items()}

    def by_slot(each: Tensor, elsewhere: float) -> Floats:
        array = each.detach().cpu().numpy()
        return np.pad(array, (0, len(tree.slot) + 1 - len(array)), constant_values=elsewhere)[tree.branch]

    def cumulant(s: Floats) -> Floats:
        return jumps.process.cumulant(torch.from_numpy(s), **parameters).numpy()

    arrays = by_slot(variance, 0.0), by_slot(jumps.durations[0], 0.0), by_slot(values, np.nan)
    return Branches(tree, *arrays, cumulant, float(jumps.process.typical_jump(**parameters)))


def _sums_to_tips(tree: Topology, terms: Tensor) -> Tensor:
    """Of a term for each node, by doubling the distance that each sum covers."""
    total = torch.nn.functional.pad(terms, (0, 1))[torch.from_numpy(tree.branch).to(terms.device)]
    origin = len(tree.parent) - 1
    above = np.append(tree.parent[:-1], origin)
    while above.min() < origin:
        total, above = total + total[torch.from_numpy(above).to(terms.device)], above[above]
    return total[torch.from_numpy(tree.tips).to(terms.device)]
