"""The log-likelihood as a function that autograd, `torch.func` and tracing can all handle.

Grid sizes depend on the parameters' values, so planning happens inside each `autograd.Function`'s forward, where no
tracer can freeze it. Every derivative is itself such a function, so all orders are right, and none holds more than one
plan's messages at a time.
"""

import inspect
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.pruning import passes
from torchthresh.pruning.spectral.cpu import executor
from torchthresh.pruning.spectral.differences import derivative
from torchthresh.pruning.spectral.plan.planner import Planner
from torchthresh.pruning.spectral.problem import Packed, Problem, Task
from torchthresh.pruning.spectral.rescue import Row, rescue, rows_of
from torchthresh.pruning.spectral.tensor.fourier import FourierRule

# Less work than this, in slots, is not worth a thread.
_SLOTS_A_THREAD = 2**12


def log_likelihood(task: Task, problem: Problem) -> Tensor:
    """`[*batch]` The log probability of the box: minus infinity if that is empty, and NaN for invalid inputs."""
    _refuse_nested_forward_mode()
    packed = problem.pack()
    return _Value.apply(task, packed.free.requires_grad and torch.is_grad_enabled(), *packed)[0]


def _refuse_nested_forward_mode() -> None:
    """Torch does not differentiate a Function's `jvp` in forward mode, and would give zeros without a word."""
    functorch = torch._C._functorch
    if sum(level.key() == functorch.TransformType.Jvp for level in functorch.get_interpreter_stack() or ()) > 1:
        raise RuntimeError(
            "Forward-mode derivatives cannot be nested here. Use torch.func.hessian, or jacrev for all but one."
        )


def make_planner(task: Task, packed: Packed) -> Planner:
    free, log_scale, weights = packed.on_host()
    assert free is not None
    return Planner(task if packed.free.is_cpu else replace(task, compiled=False), free, log_scale, weights)


def _evaluate(task: Task, packed: Packed, with_gradient: bool) -> tuple[Tensor, Tensor]:
    """The value, and the gradient or an empty tensor. At minus infinity the gradient is 0."""
    planner, flat = make_planner(task, packed), packed.free.detach().reshape(-1, packed.free.shape[-1])
    report, value, planned = planner.report, np.full(len(flat), np.nan), np.zeros(len(flat), dtype=bool)
    gradient = flat.new_zeros((len(flat), flat.shape[1] if with_gradient else 0))
    on_host = gradient.numpy() if flat.is_cpu and with_gradient else None
    inference = torch.is_inference_mode_enabled()

    def run(block: slice) -> None:
        for plan in planner.plan(block):
            planned[plan.rows] = plan.grids.constant != -np.inf
            if plan.runs_compiled:
                value[plan.rows] = executor.log_likelihood(plan, report, on_host)
                continue
            with torch.inference_mode(inference):
                rows = torch.from_numpy(plan.rows).to(flat.device)
                rule = FourierRule(plan, flat[rows], taped=False)
                inside = passes.inside(rule, keep_trail=with_gradient or planner.weighted)
                result = rule.log_likelihood(inside)
                if inside.trail:
                    gradient[rows] = rule.gradient(inside, report)[:, : gradient.shape[1]]
                value[plan.rows] = result.cpu().numpy()

    slots = len(flat) * len(task.topology.parent)
    threads = min(torch.get_num_threads(), len(flat), slots // _SLOTS_A_THREAD) if planner.task.compiled else 1
    if threads > 1:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(run, planner.blocks(at_least=2 * threads)))
    else:
        list(map(run, planner.blocks()))

    report.amplification[planned & ~np.isfinite(value)] = np.inf

    def attempt(index: int, row: Row) -> None:
        if with_gradient:
            value[index], slopes = row.value_and_gradient()
            gradient[index] = torch.from_numpy(slopes)
        else:
            value[index] = row.solved().passes.log_likelihood

    if planner.untilted:
        rescue(report, rows_of(task, packed, None, np.flatnonzero(report.doubtful())), attempt)
    if (lost := ~np.isfinite(value) | report.swamped()).any():
        value[lost] = planner.fallback[lost]
        gradient[torch.from_numpy(lost).to(flat.device)] = 0.0
        gradient[torch.from_numpy(np.isnan(value)).to(flat.device)] = torch.nan
    report.announce()
    # Rounding can leave a certain event a hair above probability 1.
    batch = packed.free.shape[:-1]
    return torch.from_numpy(np.minimum(value, 0.0).reshape(batch)).to(flat.device), gradient.view(
        *batch, gradient.shape[1]
    )


def _differentiate(task: Task, packed: Packed, directions: list[Tensor]) -> Tensor:
    """The gradient of the derivative along each of `directions` in turn, by autograd through the inside pass."""
    planner = make_planner(replace(task, compiled=False), packed)
    flat = packed.free.detach().reshape(-1, packed.free.shape[-1])
    result = torch.zeros_like(flat)
    for plan in planner:
        rows = torch.from_numpy(plan.rows).to(flat.device)
        with torch.enable_grad():
            free = flat[rows].requires_grad_()
            rule = FourierRule(plan, free, taped=True)
            inside = passes.inside(rule, keep_trail=planner.untilted)
            total = rule.log_likelihood(inside).sum()
            if planner.untilted:
                rule.measure_rounding(inside, planner.report)
            for direction in directions:
                (gradient,) = torch.autograd.grad(total, free, create_graph=True)
                total = (gradient * direction.detach().reshape(flat.shape)[rows]).sum()
            result[rows] = torch.autograd.grad(total, free)[0]

    def attempt(index: int, row: Row) -> None:
        along = [direction.detach().reshape(flat.shape)[index].cpu().numpy() for direction in directions]
        result[index] = torch.from_numpy(derivative(row, along))

    if planner.untilted:
        rescue(planner.report, rows_of(task, packed, None, np.flatnonzero(planner.report.doubtful())), attempt)
    planner.report.announce()
    result[torch.from_numpy(np.isnan(planner.fallback)).to(flat.device)] = torch.nan
    return result.view(packed.free.shape)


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
        task, eager, *packed = inputs
        return _evaluate(task, Packed(*packed), with_gradient=eager)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.task, ctx.eager, *packed = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*packed, output[1])
        ctx.save_for_forward(*packed, output[1])

    @staticmethod
    def backward(ctx: Any, by_value: Tensor | None, by_gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        *packed, gradient = ctx.saved_tensors
        result = None
        if by_value is not None:
            result = by_value[..., None] * (gradient if ctx.eager else _Derivative.apply(ctx.task, *packed))
        if by_gradient is not None and ctx.eager:
            curvature = _Derivative.apply(ctx.task, *packed, by_gradient)
            result = curvature if result is None else result + curvature
        return None, None, result, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, Tensor]:
        *packed, gradient = ctx.saved_tensors
        if ctx.eager:
            return (gradient * tangents[2]).sum(-1), _Derivative.apply(ctx.task, *packed, tangents[2])
        return (_Derivative.apply(ctx.task, *packed) * tangents[2]).sum(-1), torch.zeros_like(gradient)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], task: Task, eager: bool, *tensors: Any) -> tuple[Any, Any]:
        return _Value.apply(task, eager, *_batch_first(info.batch_size, dims[2:], tensors)), (0, 0)


# Torch inspects `forward` at every call, which is a tenth of the time on a small tree unless the answer is at hand.
_Value.forward.__signature__ = inspect.signature(_Value.forward)  # type: ignore[attr-defined]


class _Derivative(torch.autograd.Function):
    """Takes a task, a `Packed` and some directions: the derivative of one more order, contracted with the directions.

    It is linear and symmetric in them.
    """

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        task, free, log_scale, weights, *directions = inputs
        packed = Packed(free, log_scale, weights)
        if directions:
            return _differentiate(task, packed, directions)
        return _evaluate(task, packed, with_gradient=True)[1]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.task = inputs[0]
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
    def vmap(info: Any, dims: tuple[int | None, ...], task: Task, *tensors: Any) -> tuple[Any, int]:
        return _Derivative.apply(task, *_batch_first(info.batch_size, dims[1:], tensors)), 0

    @staticmethod
    def along(ctx: Any, argument: int, direction: Tensor) -> Tensor:
        """Differentiating in the packed rows adds a direction; in a direction, it replaces that one."""
        kept = [saved for at, saved in enumerate(ctx.saved_tensors, start=1) if at != argument or at == 1]
        return _Derivative.apply(ctx.task, *kept, direction)
