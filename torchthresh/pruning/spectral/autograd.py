"""A log-likelihood as a function that autograd, `torch.func` and tracing can all handle.

Grid sizes depend on the parameters' values, so planning happens inside each `autograd.Function`'s forward, where no
tracer can freeze it. Every derivative is itself such a function, so all orders are right, and none holds more than one
plan's messages at a time.
"""

import inspect
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.pruning.spectral.problem import Packed
from torchthresh.pruning.spectral.report import Report
from torchthresh.pruning.transfers import upload
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.twins import are_plain


class Engine(ABC):
    @abstractmethod
    def evaluate(self, packed: Packed, with_gradient: bool) -> tuple[Tensor, Tensor]:
        """The value, and the gradient or an empty tensor."""

    @abstractmethod
    def differentiate(self, packed: Packed, directions: list[Tensor]) -> Tensor:
        """The gradient of the derivative along each of `directions` in turn."""

    def log_likelihood(self, packed: Packed) -> Tensor:
        eager = packed.free.requires_grad and torch.is_grad_enabled()
        if not eager and are_plain(packed.free):
            return self.evaluate(packed, with_gradient=False)[0]
        _refuse_nested_forward_mode()
        return _Value.apply(self, eager, *packed)[0]


def settled(value: Floats, gradient: Tensor, fallback: Floats, report: Report, packed: Packed) -> tuple[Tensor, Tensor]:
    """What `evaluate` gives, from a row for each problem. One that has no value takes its fallback, and gradient 0."""
    if (lost := ~np.isfinite(value) | report.swamped()).any():
        value[lost] = fallback[lost]
        gradient[torch.from_numpy(lost).to(gradient.device)] = 0.0
        gradient[torch.from_numpy(np.isnan(value)).to(gradient.device)] = torch.nan
    report.announce()
    batch = packed.free.shape[:-1]
    # Rounding can leave a certain event a hair above probability 1.
    result = upload(np.minimum(value, 0.0).reshape(batch), gradient.device)
    return result, gradient.view(*batch, gradient.shape[1])


def along_directions(total: Tensor, free: Tensor, directions: list[Tensor]) -> Tensor:
    """What `differentiate` gives, by autograd."""
    for direction in directions:
        (gradient,) = torch.autograd.grad(total, free, create_graph=True)
        total = (gradient * direction.detach()).sum()
    return torch.autograd.grad(total, free)[0]


def _refuse_nested_forward_mode() -> None:
    """Torch does not differentiate a Function's `jvp` in forward mode, and would give zeros without a word."""
    functorch = torch._C._functorch
    if sum(level.key() == functorch.TransformType.Jvp for level in functorch.get_interpreter_stack() or ()) > 1:
        raise RuntimeError(
            Message(
                "Forward-mode derivatives cannot be nested here.",
                Remedy(" Use ", Argument("torch.func.hessian"), ", or ", Argument("jacrev"), " for all but one."),
            )
        )


def _batch_first(size: int, dims: tuple[int | None, ...], tensors: tuple[Any, ...]) -> list[Any]:
    """Make the dimension that `vmap` maps over one more batch dimension."""
    return [
        tensor if tensor is None else tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
        for tensor, dim in zip(tensors, dims, strict=True)
    ]


class _Value(torch.autograd.Function):
    """The value and, if it will be wanted, the gradient: taken at once, while the messages are at hand."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor]:
        engine, eager, *packed = inputs
        return engine.evaluate(Packed(*packed), with_gradient=eager)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.engine, ctx.eager, *packed = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*packed, output[1])
        ctx.save_for_forward(*packed, output[1])

    @staticmethod
    def backward(ctx: Any, by_value: Tensor | None, by_gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        *packed, gradient = ctx.saved_tensors
        result = None
        if by_value is not None:
            result = by_value[..., None] * (gradient if ctx.eager else _Derivative.apply(ctx.engine, *packed))
        if by_gradient is not None and ctx.eager:
            curvature = _Derivative.apply(ctx.engine, *packed, by_gradient)
            result = curvature if result is None else result + curvature
        return None, None, result, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, Tensor]:
        *packed, gradient = ctx.saved_tensors
        if ctx.eager:
            return (gradient * tangents[2]).sum(-1), _Derivative.apply(ctx.engine, *packed, tangents[2])
        return (_Derivative.apply(ctx.engine, *packed) * tangents[2]).sum(-1), torch.zeros_like(gradient)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], engine: Engine, eager: bool, *tensors: Any) -> tuple[Any, Any]:
        return _Value.apply(engine, eager, *_batch_first(info.batch_size, dims[2:], tensors)), (0, 0)


# Torch inspects `forward` at every call, which is a tenth of the time on a small tree unless the answer is at hand.
_Value.forward.__signature__ = inspect.signature(_Value.forward)  # type: ignore[attr-defined]


class _Derivative(torch.autograd.Function):
    """Takes an engine, a `Packed` and some directions: the derivative of one more order, contracted with them.

    It is linear and symmetric in them.
    """

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        engine, free, log_scale, weights, *directions = inputs
        packed = Packed(free, log_scale, weights)
        if directions:
            return engine.differentiate(packed, directions)
        return engine.evaluate(packed, with_gradient=True)[1]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.engine = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor | None, ...]:
        return tuple(
            _Derivative.along(ctx, at, direction) if need else None for at, need in enumerate(ctx.needs_input_grad)
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
        moving = [(at, tangent) for at, tangent in enumerate(tangents) if tangent is not None and at not in (2, 3)]
        return sum(_Derivative.along(ctx, at, tangent) for at, tangent in moving)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], engine: Engine, *tensors: Any) -> tuple[Any, int]:
        return _Derivative.apply(engine, *_batch_first(info.batch_size, dims[1:], tensors)), 0

    @staticmethod
    def along(ctx: Any, argument: int, direction: Tensor) -> Tensor:
        """Differentiating in the packed rows adds a direction; in a direction, it replaces that one."""
        kept = [saved for at, saved in enumerate(ctx.saved_tensors, start=1) if at != argument or at == 1]
        return _Derivative.apply(ctx.engine, *kept, direction)
