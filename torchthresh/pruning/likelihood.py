"""The log-likelihood as a function that autograd, `torch.func` and tracing can all handle.

Grid sizes depend on the parameters' values, so planning happens inside each `autograd.Function`'s forward, where no
tracer can freeze it. Every derivative is itself such a function, so all orders are right, and none holds more than one
plan's messages at a time.
"""

from typing import Any

import torch
from torch import Tensor

from torchthresh.pruning import passes
from torchthresh.pruning.draft import Task
from torchthresh.pruning.fourier import FourierRule
from torchthresh.pruning.plan import Planner
from torchthresh.pruning.problem import Problem, on_host


def log_likelihood(task: Task, problem: Problem) -> Tensor:
    """`[*batch]` The log probability of the box: minus infinity if that is empty, and NaN for invalid inputs."""
    packed, log_scale = problem.pack()
    return _Value.apply(task, packed.requires_grad and torch.is_grad_enabled(), log_scale, packed)[0]


def make_planner(task: Task, packed: Tensor, log_scale: Tensor | None) -> Planner:
    return Planner(task, on_host(packed), None if log_scale is None else on_host(log_scale))


def _evaluate(task: Task, log_scale: Tensor | None, packed: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor]:
    """The value, and the gradient or an empty tensor. At minus infinity the gradient is 0."""
    planner, flat = make_planner(task, packed, log_scale), packed.reshape(-1, packed.shape[-1])
    value = flat.new_full(flat.shape[:1], -torch.inf)
    gradient = flat.new_zeros((len(flat), flat.shape[1] if with_gradient else 0))
    planned = torch.zeros_like(value, dtype=torch.bool)
    for plan in planner:
        rows = torch.from_numpy(plan.rows).to(flat.device)
        rule = FourierRule(task, plan, flat[rows], taped=False)
        inside = passes.inside(rule, keep_trail=with_gradient)
        value[rows], planned[rows] = rule.log_likelihood(inside), True
        if with_gradient:
            gradient[rows] = rule.gradient(passes.outside(rule, inside.trail))
    lost = ~value.isfinite()
    if lost.any():
        if (lost & planned).any():
            planner.give_up()
        value = torch.where(lost, torch.from_numpy(planner.fallback).to(flat.device), value)
        gradient[lost] = 0.0
        gradient[value.isnan()] = torch.nan
    planner.warn()
    # Rounding can leave a certain event a hair above probability 1.
    return value.clamp(max=0.0).view(packed.shape[:-1]), gradient.view(*packed.shape[:-1], gradient.shape[1])


def _differentiate(task: Task, log_scale: Tensor | None, packed: Tensor, directions: tuple[Tensor, ...]) -> Tensor:
    """The gradient of the derivative along each of `directions` in turn, by autograd through the inside pass."""
    planner, flat = make_planner(task, packed, log_scale), packed.detach().reshape(-1, packed.shape[-1])
    result = torch.zeros_like(flat)
    for plan in planner:
        rows = torch.from_numpy(plan.rows).to(flat.device)
        with torch.enable_grad():
            free = flat[rows].requires_grad_()
            rule = FourierRule(task, plan, free, taped=True)
            total = rule.log_likelihood(passes.inside(rule, keep_trail=False)).sum()
            for direction in directions:
                (gradient,) = torch.autograd.grad(total, free, create_graph=True)
                total = (gradient * direction.detach().reshape(flat.shape)[rows]).sum()
            result[rows] = torch.autograd.grad(total, free)[0]
    result[torch.from_numpy(planner.fallback).isnan().to(flat.device)] = torch.nan
    return result.view(packed.shape)


def _batch_first(size: int, dims: tuple[int | None, ...], tensors: tuple[Any, ...]) -> list[Any]:
    """Make the dimension that `vmap` maps over one more batch dimension."""
    return [
        tensor if tensor is None else tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
        for tensor, dim in zip(tensors, dims, strict=True)
    ]


class _Value(torch.autograd.Function):
    """The value and, if it will be wanted, the gradient: taken at once, while the messages are at hand."""

    @staticmethod
    def forward(task: Task, eager: bool, log_scale: Tensor | None, packed: Tensor) -> tuple[Tensor, Tensor]:
        return _evaluate(task, log_scale, packed, with_gradient=eager)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.task, ctx.eager, log_scale, packed = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(log_scale, packed, output[1])
        ctx.save_for_forward(log_scale, packed, output[1])

    @staticmethod
    def backward(ctx: Any, by_value: Tensor | None, by_gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        log_scale, packed, gradient = ctx.saved_tensors
        result = None
        if by_value is not None:
            result = by_value[..., None] * (gradient if ctx.eager else _Derivative.apply(ctx.task, log_scale, packed))
        if by_gradient is not None and ctx.eager:
            curvature = _Derivative.apply(ctx.task, log_scale, packed, by_gradient)
            result = curvature if result is None else result + curvature
        return None, None, None, result

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, Tensor]:
        log_scale, packed, gradient = ctx.saved_tensors
        if ctx.eager:
            return (gradient * tangents[-1]).sum(-1), _Derivative.apply(ctx.task, log_scale, packed, tangents[-1])
        return (_Derivative.apply(ctx.task, log_scale, packed) * tangents[-1]).sum(-1), torch.zeros_like(gradient)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], task: Task, eager: bool, *tensors: Any) -> tuple[Any, Any]:
        return _Value.apply(task, eager, *_batch_first(info.batch_size, dims[2:], tensors)), (0, 0)


class _Derivative(torch.autograd.Function):
    """The derivative of order `1 + len(directions)`, contracted with the directions. It is symmetric and linear in them."""

    @staticmethod
    def forward(task: Task, log_scale: Tensor | None, packed: Tensor, *directions: Tensor) -> Tensor:
        if directions:
            return _differentiate(task, log_scale, packed, directions)
        return _evaluate(task, log_scale, packed, with_gradient=True)[1]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.task = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor | None, ...]:
        needed = enumerate(ctx.needs_input_grad[2:])
        return None, None, *(_Derivative.along(ctx, argument, direction) if need else None for argument, need in needed)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
        return sum(_Derivative.along(ctx, at, tangent) for at, tangent in enumerate(tangents[2:]) if tangent is not None)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], task: Task, *tensors: Any) -> tuple[Any, int]:
        return _Derivative.apply(task, *_batch_first(info.batch_size, dims[1:], tensors)), 0

    @staticmethod
    def along(ctx: Any, argument: int, direction: Tensor) -> Tensor:
        """Differentiating in `packed` (argument 0) adds a direction; in a direction, it replaces that one."""
        log_scale, packed, *directions = ctx.saved_tensors
        kept = [other for at, other in enumerate(directions, start=1) if at != argument]
        return _Derivative.apply(ctx.task, log_scale, packed, *kept, direction)
