"""Run a plan with tensors."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.pruning import passes
from torchthresh.pruning.passes import Inside, Visit
from torchthresh.pruning.schedule import Kind, Step, ragged_schedule
from torchthresh.pruning.spectral.joint import fused, series
from torchthresh.pruning.spectral.joint.planner import LARGE_TIP, Plan
from torchthresh.pruning.spectral.joint.shelf import Shelf
from torchthresh.pruning.spectral.report import Report
from torchthresh.pruning.spectral.tensor import series as one_axis

# On a CPU a step's arrays should stay in cache; elsewhere fewer, larger steps are better.
_CPU_STEP_POINTS, _DEVICE_STEP_POINTS = 2**17, 2**23
# With more points than this in all, the children's values are made again for the outside pass instead of being kept.
_KEPT_POINTS = 2**25
_LEAST_EXPONENT = -120.0


class Memo(NamedTuple):
    divisor: Tensor
    """`[slots]` What the message was divided by."""
    values: Tensor | None = None
    """The children's messages on the grid, if they are kept."""


class JointRule:
    """A `Rule` for one plan. `free` and `taped` are as for `FourierRule`. Nothing that it does waits for the device."""

    def __init__(self, plan: Plan, free: Tensor, taped: bool) -> None:
        tree, grids = plan.task.topology, plan.grids
        self.plan, self.taped, self._device, self._shape = plan, taped, free.device, free.shape
        self._fused = plan.task.compiled and free.is_cpu and not taped
        self._dimensions = count = plan.task.dimensions
        # A tip's series is in closed form, so it is made only as far as its branch lets it through.
        sizes = np.where((grids.kind == Kind.TIP)[..., None], grids.bandwidth, grids.size).reshape(-1, count)
        points = sizes.prod(axis=1)
        labels = np.unique(sizes, axis=0, return_inverse=True)[1].ravel()
        most = _CPU_STEP_POINTS if free.is_cpu else _DEVICE_STEP_POINTS
        self.schedule = ragged_schedule(tree.parent, tree.left, tree.right, grids.kind, labels, points, most)
        self._keeps_values = points.sum() <= _KEPT_POINTS

        self.row, self.slot = np.divmod(self.schedule.order, len(tree.parent))
        self._sizes, self._sent_sizes = {}, {}
        for step in self.schedule.steps:
            own = self.schedule.order[step.slots]
            self._sizes[step.slots.start] = tuple(sizes[own[0]].tolist())
            self._sent_sizes[step.slots.start] = tuple(grids.bandwidth.reshape(-1, count)[own].max(axis=0).tolist())
        self._row, self._constant = self.tensor(self.row), self.tensor(grids.constant)
        self._columns = self.tensor(self.row[:, None] * int(free.shape[1]) + grids.columns[self.row, self.slot])
        self._rates, self._covariance, self._slope, self._pulls, self._lower, self._upper = (
            self.tensor(part[self.row, self.slot])
            for part in (grids.rates, grids.covariance, grids.slope, grids.pulls, grids.lower, grids.upper)
        )
        self._change: Tensor | None = None
        self._log_heights = torch.zeros_like(self._pulls)
        if taped:
            given = torch.where(self._rates != 0, free.flatten()[self._columns], 0.0)
            change, lower, upper = ((given - given.detach()) * self._rates).split([count * count, count, count], dim=1)
            self._change = change.view(-1, count, count)
            self._lower, self._upper = self._lower + lower, self._upper + upper
            self._log_heights = -self._pulls * one_axis.box_peak(self._pulls, lower, upper)

    def size(self, step: Step) -> series.Size:
        return self._sizes[step.slots.start]

    def boxes(self, step: Step, size: series.Size) -> series.Boxes:
        """The factors of a step's tips."""
        maps = self.plan.task.maps
        chosen = None if maps is None else maps[self.plan.grids.choices[self.row[step.slots], self.slot[step.slots]]]
        return series.Boxes(self._pulls[step.slots], self._lower[step.slots], self._upper[step.slots], chosen, size)

    def inside(self, keep_trail: bool) -> Inside:
        sizes = {step.down.start: self.size(step) for step in self.schedule.steps if step.arity}
        self._keeps_values &= keep_trail
        keep = keep_trail and not self._keeps_values
        self._from_children = Shelf(self.schedule.from_children, sizes, keep, self._device, self._fused)
        inside = passes.inside(self, keep_trail, self._from_children)
        if not keep_trail:
            self._from_children.clear()
        return inside

    def up(self, step: Step, from_children: Tensor | None) -> tuple[Tensor, Tensor, Memo]:
        sent = self._sent_sizes[step.slots.start]
        if from_children is None:
            mass = (self.boxes(step, sent).masses * self._log_heights[step.slots].exp()).prod(1)
            if self.taped or math.prod(sent) < LARGE_TIP:
                return self._tip_messages(step), mass, Memo(mass)
            self._from_children.makers[step.up.start] = partial(self._tip_messages, step)
            return mass.new_zeros(()).expand(len(mass), *series.shape_of(sent)), mass, Memo(mass)
        if step.kind == Kind.ORIGIN:
            value = series.total(from_children)
            return from_children, value, Memo(value)
        values = series.to_grid(from_children).unflatten(0, (2, -1))
        spectrum = series.from_grid(values[0] * values[1])
        total = series.constant_term(spectrum).clone()
        memo = Memo(total, values if self._keeps_values else None)
        return self._carried(step, spectrum, total, sent), total / math.prod(self.size(step)), memo

    def descend(self, step: Step, from_parents: Tensor, memo: Memo) -> Tensor:
        if step.kind == Kind.ORIGIN:
            return series.along(1 / memo.divisor, self._dimensions).expand(from_parents.shape).to(from_parents.dtype)
        arrived = self._carried(
            step, from_parents, memo.divisor, series.size_of(from_parents) if step.kind == Kind.TIP else self.size(step)
        )
        return arrived if step.kind == Kind.TIP else series.to_grid(arrived)

    def down(self, step: Step, outside: Tensor, memo: Memo) -> Tensor:
        if step.kind == Kind.ORIGIN:
            return outside
        self.children = memo.values
        if self.children is None:
            self.children = series.to_grid(self._from_children.read(step.down)).unflatten(0, (2, -1))
        products = torch.empty_like(self.children)
        for side in range(2):
            torch.mul(self.children[1 - side], outside, out=products[side])
        return series.from_grid(products.flatten(0, 1))

    def log_likelihood(self, inside: Inside) -> Tensor:
        """`[rows]`"""
        terms = inside.factors.log()
        if self._change is not None:
            terms = terms + torch.einsum("vi,vij,vj->v", self._slope, self._change, self._slope) / 2
        return self._constant.index_add(0, self._row, terms)

    def visits(self, inside: Inside, report: Report) -> Iterator[Visit]:
        """The outside pass. During a fork's visit, `children` holds their messages on its grid."""
        sizes = {step.up.start: self._sent_sizes[step.slots.start] for step in self.schedule.steps}
        overlaps = []
        for visit in passes.outside(
            self, inside.trail, Shelf(self.schedule.from_parents, sizes, False, self._device, self._fused)
        ):
            overlaps.append(series.constant_term(visit.from_parents).abs())
            yield visit
        self._from_children.clear()
        self.children = None
        worst = torch.zeros_like(self._constant).scatter_reduce(0, self._row, torch.cat(overlaps[::-1]), "amax")
        report.amplification[self.plan.rows] = worst.cpu().numpy()

    def gradient(self, inside: Inside, report: Report) -> Tensor:
        """`[rows, columns]` A message obeys the heat equation, and a bound moves it by the density on that face."""
        count = self._dimensions
        curvature, drift = torch.zeros_like(self._covariance), torch.zeros_like(self._slope)
        by_bounds = self._slope.new_zeros((len(drift), 2, count))
        for step, from_parents, to_parents, outside, _ in self.visits(inside, report):
            if step.kind == Kind.ORIGIN:
                continue
            size, maker = series.size_of(to_parents), self._from_children.makers.get(step.up.start)
            to_parents = to_parents if maker is None else maker()
            drift[step.slots], curvature[step.slots] = (fused.moments if self._fused else _moments)(
                from_parents, to_parents
            )
            if step.kind == Kind.TIP:
                by_bounds[step.slots] = self._by_bounds(self.boxes(step, size), outside)
        slope = self._slope
        mixed = slope[:, :, None] * (slope / 2 - drift)[:, None, :]
        by_covariance = (mixed + mixed.mT - curvature) / 2
        slopes = torch.cat([by_covariance.flatten(1), by_bounds.flatten(1)], dim=1) * self._rates
        flat = slopes.new_zeros(self._shape.numel())
        return flat.index_add_(0, self._columns.flatten(), slopes.flatten()).view(self._shape)

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._device)

    def _tip_messages(self, step: Step) -> Tensor:
        sent = self._sent_sizes[step.slots.start]
        boxes = self.boxes(step, sent)
        return self._carried(step, boxes.times(boxes.factor(0), range(1, self._dimensions)), None, sent)

    def _carried(self, step: Step, coefficients: Tensor, divisor: Tensor | None, into: series.Size) -> Tensor:
        """Along the branches, which let only so many frequencies through; and then at the size that is wanted."""
        sent = self._sent_sizes[step.slots.start]
        if self._fused:
            return fused.diffused(coefficients, sent, self._covariance[step.slots], divisor, into)
        if series.size_of(coefficients) != sent:
            coefficients = series.resized(coefficients, sent)
        carried = coefficients * self._branch(step, sent, divisor)
        return carried if into == sent else series.resized(carried, into)

    def _by_bounds(self, boxes: series.Boxes, outside: Tensor) -> Tensor:
        """`[slots, 2, D]` The gradient in the lower and the upper bounds."""
        ends, found = torch.stack([boxes.lower, boxes.upper], dim=1), []
        for row in range(self._dimensions):
            found.append(one_axis.evaluate(boxes.marginal(outside, row)[:, None], ends[..., row]))
        peak = one_axis.box_peak(boxes.slope, boxes.lower, boxes.upper)
        heights = torch.exp(boxes.slope[:, None] * (peak[:, None] - ends))
        others = boxes.masses.prod(1, keepdim=True) / boxes.masses
        signs = ends.new_tensor([[-1.0], [1.0]])
        return torch.stack(found, dim=-1) * heights * others[:, None] * signs / (2 * math.pi)

    def _branch(self, step: Step, size: series.Size, divisor: Tensor | None) -> Tensor:
        count = self._dimensions
        k = [each.double() for each in series.frequencies(size, self._device)]
        factor = _quadratic(self._covariance[step.slots], k).clamp_(min=_LEAST_EXPONENT).exp_()
        if self._change is not None:
            # The tilt stays as it is when the covariance changes, which leaves a drift.
            change = (self._change[step.slots] + self._change[step.slots].mT) / 2
            drift = torch.einsum("vij,vj->vi", change, self._slope[step.slots])
            phase = sum((series.along(drift[:, axis], count) * k[axis] for axis in range(count)), 0 * factor)
            factor = factor * torch.exp(torch.complex(_quadratic(change, k), phase))
        return factor if divisor is None else factor / series.along(divisor, count)


def _quadratic(matrix: Tensor, k: list[Tensor]) -> Tensor:
    """`-k' matrix k / 2`. Each term is added while it is still smaller than the whole grid."""
    count = len(k)
    result = series.along(matrix[:, 0, 0] / -2, count) * k[0] ** 2
    for axis in range(1, count):
        inner = series.along(matrix[:, axis, axis] / -2, count) * k[axis]
        for earlier in range(axis):
            inner = inner - series.along(matrix[:, earlier, axis], count) * k[earlier]
        result = torch.addcmul(result, inner, k[axis])
    return result


def _moments(from_parents: Tensor, to_parents: Tensor) -> tuple[Tensor, Tensor]:
    """As `fused.moments`. Each axis in turn is summed against its frequencies to the powers 0, 1 and 2."""
    terms, size = from_parents.conj() * to_parents, series.size_of(to_parents)
    for axis, k in reversed(list(enumerate(series.frequencies(size, terms.device)))):
        powers = k.flatten().double()[:, None] ** torch.arange(3, device=terms.device)
        if axis == len(size) - 1:
            powers[1:] *= 2
        terms = (terms @ powers.to(terms.dtype)).movedim(-1, 1)
    places = 3 ** torch.arange(len(size) - 1, -1, -1, device=terms.device)
    return terms.flatten(1)[:, places].imag, terms.flatten(1)[:, places[:, None] + places].real
