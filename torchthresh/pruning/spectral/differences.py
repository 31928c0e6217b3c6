"""Higher derivatives for direct pruning, which gives only the gradient: by differences of that."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.messages import AccuracyWarning, warn
from torchthresh.pruning.spectral.problem import Columns
from torchthresh.pruning.spectral.report import CHECK_LOCATION
from torchthresh.pruning.spectral.rescue import Row
from torchthresh.remedies import Message, Remedy

_STEP = 1e-3


def derivative(row: Row, directions: Sequence[Floats]) -> Floats:
    """The gradient of the derivative along each of `directions` in turn."""
    if not directions:
        return row.value_and_gradient()[1]
    *earlier, direction = directions
    point = row.point
    scales, positive = _scales(row)
    direction = np.where(np.isfinite(point) & (scales > 0), direction, 0.0)
    if not direction.any():
        return np.zeros(len(point))
    step = _STEP / np.abs(direction[direction != 0] / scales[direction != 0]).max()
    ends = [
        np.where(positive, np.maximum(end, point / 2), end)
        for end in (point + step * direction, point - step * direction)
    ]
    if earlier or (positive & (step * np.abs(direction) > point / 2)).any():
        warn(
            Message(
                "At these parameters, third derivatives, and second ones in weights of 0, are only rough.",
                Remedy(CHECK_LOCATION, "."),
            ),
            AccuracyWarning,
        )
    ahead, behind = (derivative(row.at(end), earlier) for end in ends)
    return (ahead - behind) / (2 * step)


def _scales(row: Row) -> tuple[Floats, np.ndarray]:
    """How far each entry can move before the gradient changes much, and whether it must stay above 0."""
    tree, point = row.task.topology, row.point
    columns, scales, positive = Columns.of(tree, row.weights), np.abs(point), np.ones(len(point), dtype=bool)
    places = slice(columns.lower.start, columns.cuts.stop)
    variances = point[columns.variance]
    scales[places], positive[places] = np.sqrt(np.median(variances[variances > 0])), False
    weights = slice(columns.weights.start, len(row.free))
    scales[weights] = np.maximum(scales[weights], 1e-6)
    if row.jumps is not None and row.jumps.centre is not None:
        scales[-1], positive[-1] = 1.0, False
    return scales, positive


class Linked(torch.autograd.Function):
    """Takes a `Row`, its point as a tensor, and its value and gradient. Gives the value, on the tape."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        _, point, value, _ = inputs
        return point.new_tensor(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.row, point, _, ctx.gradient = inputs
        ctx.save_for_backward(point)
        ctx.save_for_forward(point)

    @staticmethod
    def backward(ctx: Any, by_value: Tensor) -> tuple[Tensor | None, ...]:
        return None, by_value * _Derivative.apply(ctx.row, ctx.gradient, *ctx.saved_tensors), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _Derivative.apply(ctx.row, ctx.gradient, *ctx.saved_tensors) @ tangents[1]


class _Derivative(torch.autograd.Function):
    """Takes a `Row`, its gradient, its point, and some directions. It is linear and symmetric in those."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        row, gradient, point, *directions = inputs
        with np.errstate(all="ignore"):
            found = derivative(row, [each.detach().cpu().numpy() for each in directions]) if directions else gradient
        return point.new_tensor(found)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.row, ctx.gradient, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor | None, ...]:
        found: list[Tensor | None] = [None, None]
        for at, needed in enumerate(ctx.needs_input_grad[2:]):
            kept = [saved for index, saved in enumerate(ctx.saved_tensors) if index != at or index == 0]
            found.append(_Derivative.apply(ctx.row, ctx.gradient, *kept, direction) if needed else None)
        return tuple(found)
