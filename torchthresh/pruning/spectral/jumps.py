"""What a Lévy process adds to a problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.observations.emission import Counts
from torchthresh.processes import LevyProcess
from torchthresh.pruning.posteriors import moves
from torchthresh.pruning.spectral.plan.planner import Plan, Planner
from torchthresh.pruning.spectral.plan.windows import TAPER_PLATEAU
from torchthresh.pruning.spectral.problem import FULL_CUTOFF, Columns, Packed, Task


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
        reach = self.reach()
        half_widths = np.maximum(reach, furthest + reach / 2)
        if self.counts is not None and self.centre is not None:
            logits = (self.counts.landmark()[0] - self.centre).detach().abs().amax(1).cpu().numpy()
            half_widths = (reach + logits) / TAPER_PLATEAU
        return Planner(replace(task, full_precision=True), free, log_scale, weights, half_widths)

    def exponents(self, plan: Plan) -> Tensor:
        """`[rows, K]` The jumps' characteristic exponent at each of a plan's frequencies."""
        rows = torch.from_numpy(plan.rows).to(self.durations.device)
        k = self.durations.new_tensor(plan.grids.unit[:, -1:] * np.arange(plan.grids.size.max() // 2))
        return self.process._cumulant(1j * k, **{name: value[rows] for name, value in self.parameters.items()})

    def trend(self) -> Tensor:
        """`[rows]` How far the mean moves, either way."""
        s = 1e-6 / (self.horizon[:, 1:].sqrt() + self.process._jump_size(**self.parameters))
        return (self.horizon[:, :1] * self.process._cumulant(1j * s, **self.parameters).imag / s).abs()[:, 0]

    def reach(self) -> Floats:
        """Chernoff's bound on how far the process strays, either way."""
        with torch.no_grad():
            time, variance = self.horizon.split(1, dim=1)
            size = (variance + self.process._jump_size(**self.parameters) ** 2).sqrt()
            s = torch.logspace(-5, 3, 129, dtype=torch.float64, device=time.device) / size
            bounds = [
                (variance * s * s / 2 + time * self.process._cumulant(side * s, **self.parameters) + FULL_CUTOFF) / s
                for side in (-1, 1)
            ]
            return torch.stack(bounds).nan_to_num(torch.inf, torch.inf).amin(-1).amax(0).cpu().numpy()
