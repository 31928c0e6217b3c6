"""Run a plan with tensors: the rule whose messages are Fourier series."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.pruning import series
from torchthresh.pruning.draft import Task
from torchthresh.pruning.grids import MIN_SIZE, taper_width
from torchthresh.pruning.passes import Inside, Visit
from torchthresh.pruning.plan import Plan
from torchthresh.pruning.schedule import Step, make_schedule
from torchthresh.pruning.windows import TAPER_MIDPOINT, TIER_RATIO, Kind

BLOCK = MIN_SIZE // 2
_ARITY = np.array([{Kind.TIP: 0, Kind.FORK: 2}.get(kind, 1) for kind in Kind])
# On a CPU a step's arrays should stay in cache; elsewhere fewer, larger steps are better.
_CPU_STEP_BLOCKS, _DEVICE_STEP_BLOCKS = 2**11, 2**17
# Below this exponent a factor is as good as 0, and going further makes slow denormal numbers.
_LEAST_EXPONENT = -120.0


class Memo(NamedTuple):
    values: Tensor | None
    """The children's messages on the grid."""
    branch: Tensor
    """The branch's factor, over whatever the message was divided by."""


class FourierRule:
    """A `Rule` for one plan.

    Args:
        packed: The plan's own rows. All values come from the plan; if `taped`, results are also made to
            depend on `packed`, through terms that are zero but have the right derivatives of every order.
    """

    def __init__(self, task: Task, plan: Plan, packed: Tensor, taped: bool) -> None:
        layout, grids, self.taped, self._device = plan.layout, plan.grids, taped, packed.device
        step_blocks = _CPU_STEP_BLOCKS if packed.is_cpu else _DEVICE_STEP_BLOCKS
        self.schedule = make_schedule(
            layout.parent, layout.left, layout.right, grids.kind, grids.size // MIN_SIZE, _ARITY, step_blocks
        )
        self.reserved = torch.zeros((2, BLOCK), dtype=torch.complex128, device=self._device)
        self.reserved[1, 0] = 1
        self._taper_width, self._shape = taper_width(task), packed.shape
        self._k = torch.arange(int(grids.size.max()) // 2, dtype=torch.float64, device=self._device)
        self._decay = -0.5 * self._k**2

        order = self.schedule.order
        row, slot = np.divmod(order, len(layout.site))
        slope = grids.slope.take(order)
        slope = np.where(np.abs(slope) < series.LEAST_SLOPE, series.LEAST_SLOPE, slope)
        ratio = TIER_RATIO ** -np.abs(layout.tier - layout.tier[layout.left]).astype(np.float64)[slot]
        triples = order + (2 * row + np.arange(3)[:, None]) * len(layout.site)
        is_tip = grids.kind.take(order) == Kind.TIP
        table = self._tensor(np.vstack([grids.inputs.take(triples), slope, ratio, is_tip, grids.rates.take(triples)]))
        self._columns = self._tensor(row * packed.shape[1] + grids.columns.take(triples))
        self._row, self._rates = self._tensor(row), table[6:]

        inputs, self._change = table[:3], None
        self._tilt_cost = -0.5 * table[0] * table[3] ** 2
        if taped:
            given = packed.flatten()[self._columns]
            given = torch.where(self._rates != 0, given, 0.0)
            change = (given - given.detach()) * self._rates
            inputs, self._change = inputs + change, self._by_step(change[0])
        self._inputs, self._slopes, self._is_tip = inputs, table[3], table[5] > 0
        self._variance = self._by_step(table[0])
        self.lower, self.upper, self.slope, self._ratio = map(self._by_step, (inputs[1], inputs[2], table[3], table[4]))

    def up(self, step: Step, from_children: Tensor | None) -> tuple[Tensor, Tensor, Memo]:
        at, count = step.slots.start, step.blocks * BLOCK
        if from_children is None:
            slope, lower, upper, k = self.slope[at], self.lower[at], self.upper[at], self._k[:count]
            branch = self._branch(at, count)
            messages = series.box(slope, lower, upper, k) * branch if self.taped else series.box(slope, lower, upper, k, branch)
            return messages, series.box_mass(slope, upper - lower)[:, 0], Memo(None, branch)
        arriving = from_children.view(step.arity, -1, count)
        if step.kind == Kind.ORIGIN:
            value = 2 * arriving[0].real.sum(-1) - arriving[0, :, 0].real
            return arriving[0], value, Memo(None, 1 / value[:, None])
        values = None
        if step.kind == Kind.FORK:
            values = series.to_grid(arriving)
            spectrum = series.from_grid(values[0] * values[1])
        elif step.kind == Kind.NARROW:
            spectrum = series.from_grid(series.zoom_to_grid(arriving[0], self._ratio[at]) * self._taper(count))
        else:
            tapered = series.to_grid(arriving[0]) * self._taper(count)
            spectrum = series.zoom_from_grid(tapered * self._ratio[at], self._ratio[at])
        total = spectrum[:, :1].real
        branch = self._branch(at, count) / total
        return spectrum * branch, total[:, 0] / (2 * count), Memo(values, branch)

    def descend(self, step: Step, from_parents: Tensor, memo: Memo) -> Tensor:
        if step.kind == Kind.ORIGIN:
            return memo.branch.expand(from_parents.shape).to(from_parents.dtype)
        arrived = from_parents * memo.branch.conj()
        return series.to_grid(arrived) if step.kind == Kind.FORK else arrived

    def down(self, step: Step, outside: Tensor, memo: Memo) -> Tensor:
        if memo.values is not None:
            return series.from_grid(memo.values.flip(0) * outside)
        if step.kind == Kind.ORIGIN:
            return outside
        ratio, taper = self._ratio[step.slots.start], self._taper(step.blocks * BLOCK)
        if step.kind == Kind.NARROW:
            return series.zoom_from_grid(series.to_grid(outside) * taper, ratio)
        return series.from_grid(series.zoom_to_grid(outside, ratio) * (taper * ratio))

    def log_likelihood(self, inside: Inside) -> Tensor:
        """`[rows]` The sum of the log factors, and of what the tilt took out."""
        peak = series.box_peak(self._slopes, self._inputs[1], self._inputs[2])
        terms = inside.log_factors + self._tilt_cost - torch.where(self._is_tip, self._slopes * peak, 0.0)
        if self.taped:
            terms = terms + 0.5 * self._slopes**2 * (self._inputs[0] - self._inputs[0].detach())
        return terms.new_zeros(self._shape[0]).index_add(0, self._row, terms)

    def gradient(self, visits: Iterable[Visit]) -> Tensor:
        """`[rows, columns]` The gradient of the log-likelihood in the packed rows.

        A message obeys the heat equation along its branch, and a tip's bound moves it by the density there.
        """
        slopes = torch.zeros_like(self._rates)
        powers = torch.stack([self._decay, torch.zeros_like(self._k), torch.zeros_like(self._k), self._k], dim=1).view(-1, 2)
        for step, from_parents, to_parents, outside, _ in visits:
            if step.kind == Kind.ORIGIN:
                continue
            at, slope = step.slots.start, self.slope[step.slots.start][:, 0]
            paired = torch.view_as_real(from_parents.conj() * to_parents).flatten(1)
            curvature, drift = (paired @ powers[: paired.shape[1]]).unbind(1)
            slopes[0, step.slots] = 2 * curvature + slope * (slope / 2 - 2 * drift)
            if step.kind == Kind.TIP:
                ends = torch.stack([self.lower[at][:, 0], self.upper[at][:, 0]])
                height = series.box_height(slope, ends[0], ends[1], ends) / (2 * math.pi)
                slopes[1:, step.slots] = series.evaluate(outside, ends) * height
        slopes[1].neg_()
        flat = slopes.new_zeros(self._shape[0] * self._shape[1])
        return flat.index_add_(0, self._columns.flatten(), (slopes * self._rates).flatten()).view(self._shape)

    def _branch(self, at: int, count: int) -> Tensor:
        factor = (self._variance[at] * self._decay[:count]).clamp_(min=_LEAST_EXPONENT).exp_()
        if self._change is None:
            return factor
        # The tilt stays as it is when the variance changes, which leaves a drift: exp(change (slope + i k)^2 / 2).
        change = self._change[at]
        return factor * torch.exp(torch.complex(change * self._decay[:count], change * self.slope[at] * self._k[:count]))

    def _taper(self, count: int) -> Tensor:
        return series.taper(2 * count, TAPER_MIDPOINT, self._taper_width, self._device)

    def _by_step(self, values: Tensor) -> dict[int, Tensor]:
        """A `[slots, 1]` column for each step, by the step's first slot."""
        ranges = [step.slots for step in self.schedule.steps]
        columns = values[:, None].split([each.stop - each.start for each in ranges])
        return {each.start: column for each, column in zip(ranges, columns, strict=True)}

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._device)
