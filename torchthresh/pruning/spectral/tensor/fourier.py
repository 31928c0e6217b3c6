"""Run a plan with tensors: the rule whose messages are Fourier series."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.pruning import passes
from torchthresh.pruning.passes import Inside, Visit
from torchthresh.pruning.schedule import RESERVED, Kind, Step, make_schedule
from torchthresh.pruning.spectral.plan.grids import MIN_SIZE, taper_width
from torchthresh.pruning.spectral.plan.planner import Plan
from torchthresh.pruning.spectral.plan.windows import TAPER_MIDPOINT
from torchthresh.pruning.spectral.report import Report
from torchthresh.pruning.spectral.tensor import series
from torchthresh.pruning.transfers import upload, upload_together

BLOCK = MIN_SIZE // 2
# On a CPU a step's arrays should stay in cache; elsewhere fewer, larger steps are better.
_CPU_STEP_BLOCKS, _DEVICE_STEP_BLOCKS = 2**11, 2**17
# Below this exponent a factor is as good as 0, and going further makes slow denormal numbers.
_LEAST_EXPONENT = -120.0


class Memo(NamedTuple):
    values: Tensor | None
    """The children's messages on the grid."""
    branch: Tensor
    """The branch's factor, over whatever the message was divided by."""


class _Weights(NamedTuple):
    """`[scheduled slots, members, pieces]` The weights that multiply each piece, as in `Grids`."""

    columns: Tensor
    rates: Tensor
    at_origin: Tensor
    """`[scheduled slots]`"""

    def growth(self, free: Tensor) -> Tensor:
        """1 for each piece, with the derivatives of its weight over its weight's value."""
        given = torch.where(self.rates != 0, free.flatten()[self.columns], 0.0)
        return reduce(torch.mul, (1 + (given - given.detach()) * self.rates).unbind(1))


class FourierRule:
    """A `Rule` for one plan. Nothing that it does waits for the device.

    Args:
        free: The plan's own packed rows. All values come from the plan; if `taped`, results are also made to depend on
            `free`, through terms that are zero but have the right derivatives of every order.
    """

    def __init__(self, plan: Plan, free: Tensor, taped: bool) -> None:
        layout, grids, self.taped, self._device = plan.layout, plan.grids, taped, free.device
        step_blocks = _CPU_STEP_BLOCKS if free.is_cpu else _DEVICE_STEP_BLOCKS
        self.schedule = make_schedule(
            layout.parent, layout.left, layout.right, grids.kind, grids.size // MIN_SIZE, step_blocks
        )
        self.reserved = torch.zeros((2, BLOCK), dtype=torch.complex128, device=self._device)
        self.reserved[1, :1].fill_(1)
        self._taper_width, self._shape, self._rows = taper_width(plan.task), free.shape, plan.rows
        self._rounding = plan.task.full_precision
        self._k = torch.arange(int(grids.size.max()) // 2, dtype=torch.float64, device=self._device)

        row, slot = np.divmod(self.schedule.order, len(layout.base))
        size = grids.size[row, slot]
        blocks = size // MIN_SIZE
        first, owner = np.cumsum(blocks) - blocks, np.arange(len(row)).repeat(blocks)
        columns = row[:, None] * free.shape[1] + grids.columns[row, :, slot]
        self.row, self._columns, self._owner, self._first = upload_together([row, columns, owner, first], self._device)
        # An FFT leaves its number of points in the factor of each slot that takes one.
        transformed = ~np.isin(grids.kind[row, slot], (Kind.TIP, Kind.ORIGIN))
        arrays = [part[row, :, slot] for part in (grids.inputs, grids.rates, grids.heights)]
        arrays += [
            grids.slope[row, slot, None],
            layout.ratio[slot, None],
            grids.constant,
            np.where(transformed, size, 1.0),
        ]
        arrays.append((np.arange(len(owner), dtype=np.float64) - first[owner])[:, None] * BLOCK)
        inputs, self._rates, self._heights, self._slope, self._ratio, self._constant, self._points, lowest = (
            upload_together(arrays, self._device)
        )

        # These are `[blocks, BLOCK]`, in the order of the messages to the parents. One operation serves every step.
        self._frequencies = lowest + self._k[:BLOCK]
        exponents = self._frequencies.square().mul_(inputs[self._owner, :1] * -0.5)
        self._damping = exponents.clamp_(min=_LEAST_EXPONENT).exp_()
        self._change: Tensor | None = None
        self._weights: _Weights | None = None
        if plan.task.weights_move:
            columns = row[:, None, None] * free.shape[1] + grids.weight_columns[row, :, :, slot]
            at_origin = grids.kind[row, slot] == Kind.ORIGIN
            self._weights = _Weights(*map(self.tensor, (columns, grids.weight_rates[row, :, :, slot], at_origin)))
        if taped:
            given = torch.where(self._rates != 0, free.flatten()[self._columns], 0.0)
            change = (given - given.detach()) * self._rates
            inputs, self._change = inputs + change, change[:, :1]
            self._heights = self._heights * torch.exp(
                -self._slope * series.box_peak(self._slope, change[:, 1::2], change[:, 2::2])
            )
            self._changes = self.by_step(self._change)
            if self._weights is not None:
                growth = self._weights.growth(free)
                self._heights = self._heights * growth
                pinned = torch.where(self._weights.at_origin, growth[:, 0], 1.0)
                self._constant = self._constant.index_add(0, self.row, pinned.log())
        self._pieces = series.Pieces(self._slope, inputs[:, 1::2], inputs[:, 2::2], self._heights)
        self._ends, self._step_heights = self.by_step(inputs[:, 1:]), self.by_step(self._heights)
        self._masses = self.by_step(self._pieces.masses())

    def pieces(self, step: Step) -> series.Pieces:
        ends = self._ends[step.slots.start]
        return series.Pieces(self._slope[step.slots], ends[:, ::2], ends[:, 1::2], self._step_heights[step.slots.start])

    def up(self, step: Step, from_children: Tensor | None) -> tuple[Tensor, Tensor, Memo]:
        count, values = step.blocks * BLOCK, None
        if from_children is None:
            pieces, masses = self.pieces(step), self._masses[step.slots.start]
            total = masses.sum(1, keepdim=True)
            branch = self.branch_factors(step) / total
            if branch.is_complex():
                return pieces.series(masses, self._k[:count]) * branch, total[:, 0], Memo(None, branch)
            return pieces.series(masses, self._k[:count], branch), total[:, 0], Memo(None, branch)
        arriving = from_children.view(step.arity, -1, count)
        if step.kind == Kind.ORIGIN:
            value = 2 * arriving[0].real.sum(-1) - arriving[0, :, 0].real
            return arriving[0], value, Memo(None, 1 / value[:, None])
        if step.kind == Kind.FORK:
            values = series.to_grid(arriving)
            spectrum = series.from_grid(values[0] * values[1])
        elif step.kind == Kind.NARROW:
            spectrum = series.from_grid(series.zoom_to_grid(arriving[0], self._ratio[step.slots]) * self.taper(count))
        else:
            ratio = self._ratio[step.slots]
            spectrum = series.zoom_from_grid(series.to_grid(arriving[0]) * (self.taper(count) * ratio), ratio)
        total = spectrum[:, :1].real
        branch = self.branch_factors(step) / total
        return spectrum * branch, total[:, 0], Memo(values, branch)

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
        ratio, taper = self._ratio[step.slots], self.taper(step.blocks * BLOCK)
        if step.kind == Kind.NARROW:
            return series.zoom_from_grid(series.to_grid(outside) * taper, ratio)
        return series.from_grid(series.zoom_to_grid(outside, ratio) * (taper * ratio))

    def log_likelihood(self, inside: Inside) -> Tensor:
        """`[rows]` The sum of the log factors, and of what the tilt took out."""
        terms = (inside.factors / self._points).log()
        if self._change is not None:
            terms = terms + (0.5 * self._slope**2 * self._change)[:, 0]
        return self._constant.index_add(0, self.row, terms)

    def visits(self, inside: Inside, report: Report) -> Iterator[Visit]:
        """The outside pass, noting in the end how much it found errors to be magnified."""
        overlaps = []
        for visit in passes.outside(self, inside.trail):
            overlap, sent = visit.from_parents[:, 0].real.detach().abs(), visit.to_parents.detach()
            overlaps.append(overlap * series.inner(sent, sent) if self._rounding else overlap)
            yield visit
        report.amplification[self._rows] = self._worst(torch.cat(overlaps[::-1])).cpu().numpy()

    @torch.no_grad()
    def measure_rounding(self, inside: Inside, report: Report) -> None:
        for _ in self.visits(inside, report):
            pass

    def gradient(self, inside: Inside) -> tuple[Tensor, Tensor]:
        """`[rows, columns]` The gradient of the log-likelihood in the packed rows; and each row's amplification.

        A message obeys the heat equation along its branch, and a tip's bound moves it by the density there.
        """
        slopes, probabilities = torch.zeros_like(self._rates), torch.zeros_like(self._heights)
        received, sent = [], []
        for step, from_parents, to_parents, outside, _ in passes.outside(self, inside.trail):
            received.append(from_parents.view(-1, BLOCK))
            sent.append(to_parents.view(-1, BLOCK))
            if step.kind == Kind.TIP:
                slopes[step.slots, 1:] = series.evaluate(outside[:, None], self._ends[step.slots.start])
                if self._weights is not None:
                    probabilities[step.slots] = self.pieces(step).probabilities(outside)
        slopes[:, 1::2] *= self._pieces.height(self._pieces.lower) / (-2 * math.pi)
        slopes[:, 2::2] *= self._pieces.height(self._pieces.upper) / (2 * math.pi)
        slopes[:, 0], amplification = self._pair(torch.cat(received[::-1]), torch.cat(sent[::-1]))
        flat = slopes.new_zeros(self._shape.numel())
        if (weights := self._weights) is not None:
            probabilities[:, 0] += weights.at_origin
            flat.index_add_(0, weights.columns.flatten(), (probabilities[:, None] * weights.rates).flatten())
        flat.index_add_(0, self._columns.flatten(), (slopes * self._rates).flatten())
        return flat.view(self._shape), amplification

    def _pair(self, received: Tensor, sent: Tensor) -> tuple[Tensor, Tensor]:
        """From all messages, in blocks: each slot's derivative in its variance, and each row's amplification."""
        overlap = received[self._first, 0].real.abs()
        if self._rounding:
            squares = self._by_slot(torch.view_as_real(sent).square().sum((1, 2)))
            overlap = overlap * (2 * squares - sent[self._first, 0].abs().square())
        paired, slope = received.conj_physical_().mul_(sent).mul_(self._frequencies), self._slope[:, 0]
        first, second = self._by_slot(paired.imag.sum(1)), self._by_slot((paired.real * self._frequencies).sum(1))
        return slope * (slope / 2 - 2 * first) - second, self._worst(overlap)

    def _by_slot(self, by_block: Tensor) -> Tensor:
        return by_block.new_zeros(len(self.row)).index_add_(0, self._owner, by_block)

    def _worst(self, by_slot: Tensor) -> Tensor:
        return torch.zeros_like(self._constant).scatter_reduce(0, self.row, by_slot, "amax")

    def branch_factors(self, step: Step) -> Tensor:
        k = self._k[: step.blocks * BLOCK]
        factor = self._damping[step.up.start - RESERVED : step.up.stop - RESERVED].view(-1, len(k))
        if self._change is None:
            return factor
        # The tilt stays as it is when the variance changes, which leaves a drift: exp(change (slope + i k)^2 / 2).
        change = self._changes[step.slots.start]
        return factor * torch.exp(torch.complex(change * (-0.5 * k**2), change * self._slope[step.slots] * k))

    def taper(self, count: int) -> Tensor:
        return series.taper(2 * count, TAPER_MIDPOINT, self._taper_width, self._device)

    def by_step(self, values: Tensor) -> dict[int, Tensor]:
        """Each step's rows, by its first slot. One split costs autograd less than a slice for each step."""
        ranges = [step.slots for step in self.schedule.steps]
        parts = values.split([each.stop - each.start for each in ranges])
        return {each.start: part for each, part in zip(ranges, parts, strict=True)}

    def tensor(self, array: np.ndarray) -> Tensor:
        return upload(array, self._device)
