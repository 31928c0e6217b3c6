"""A compiled value and gradient on autograd's tape. Higher derivatives come from its tensor twin."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats

Fast = Callable[[list[Floats], bool], tuple[Floats, Sequence[Floats]]]
"""From each input with a row for each problem, and whether they are wanted, to the values and the gradients."""


def are_plain(*tensors: Tensor) -> bool:
    """Whether compiled code may read them: they are on the CPU, and under no tracer or transform."""
    if torch.jit.is_tracing() or torch._C._are_functorch_transforms_active():
        return False
    if torch.autograd.forward_ad._current_level >= 0 or torch.compiler.is_compiling():
        return False
    return all(type(each) in (Tensor, torch.nn.Parameter) and each.is_cpu for each in tensors)


def rows_of(tensor: Tensor, batch: Sequence[int]) -> Floats:
    """`[problems, last]` Contiguous and writable, so that each function is compiled only once."""
    array, count = tensor.detach().numpy(), math.prod(batch)
    if array.size != count * array.shape[-1]:
        array = np.broadcast_to(array, (*batch, array.shape[-1])).copy()
    return np.ascontiguousarray(array.reshape(count, array.shape[-1]))


def twinned(fast: Fast, slow: Callable[..., Tensor], batch: Sequence[int], *inputs: Tensor) -> Tensor:
    """`[*batch]` Each input has one dimension of its own, and `slow` takes the same."""
    if torch.is_grad_enabled() and any(each.requires_grad for each in inputs):
        return _Twinned.apply(fast, slow, tuple(batch), *inputs)
    return torch.from_numpy(fast([rows_of(each, batch) for each in inputs], False)[0].reshape(tuple(batch)))


class _Twinned(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fast: Fast, slow: Callable[..., Tensor], batch: tuple[int, ...], *inputs: Tensor) -> Tensor:
        values, ctx.gradients = fast([rows_of(each, batch) for each in inputs], True)
        ctx.slow, ctx.batch = slow, batch
        ctx.save_for_backward(*inputs)
        return torch.from_numpy(values.reshape(batch))

    @staticmethod
    def backward(ctx: Any, by_value: Tensor) -> tuple[Tensor | None, ...]:
        inputs, wanted = ctx.saved_tensors, ctx.needs_input_grad[3:]
        if torch.is_grad_enabled():
            # One input may depend on another, and only its own part in the result belongs here.
            inputs = [each.view_as(each) for each in inputs]
            moving = [each for each, want in zip(inputs, wanted, strict=True) if want]
            value = ctx.slow(*inputs).expand(ctx.batch)
            found = iter(torch.autograd.grad(value, moving, by_value, create_graph=True, allow_unused=True))
            return None, None, None, *(next(found) if want else None for want in wanted)
        gradients = [
            (by_value[..., None] * torch.from_numpy(rows.reshape(*ctx.batch, -1))).sum_to_size(each.shape)
            if want
            else None
            for each, rows, want in zip(inputs, ctx.gradients, wanted, strict=True)
        ]
        return None, None, None, *gradients
