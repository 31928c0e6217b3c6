"""Derivatives by finite differences. On a large tree they cost less time and memory than second derivatives do."""

from collections.abc import Callable

import numpy as np

from torchthresh.compiled import Floats, Ints


def jacobian(
    function: Callable[[Floats], Floats],
    point: Floats,
    steps: Floats | float,
    *,
    at_point: Floats | None = None,
    along: Ints | None = None,
    bounds: Floats | None = None,
) -> Floats:
    """`[..., along, outputs]` The derivatives at `[..., coordinates]` points, from one call of the function.

    Args:
        function: From `[moves, ..., coordinates]` points to `[moves, ..., outputs]` values.
        steps: `[..., coordinates]` They may be negative.
        at_point: The function's value at the point. With it, the differences are to one side; without, to both.
        along: The coordinates to move. By default, all.
        bounds: `[coordinates, 2]` Steps are cut short at these. A coordinate that cannot move gets derivatives of 0.
    """
    axes = np.eye(point.shape[-1]) if along is None else np.eye(point.shape[-1])[along]
    moves = axes.reshape(len(axes), *[1] * (point.ndim - 1), -1) * np.broadcast_to(steps, point.shape)
    ahead, behind = point + moves, point - moves if at_point is None else point + 0 * moves
    if bounds is not None:
        ahead, behind = ahead.clip(*bounds.T), behind.clip(*bounds.T)
    if at_point is None:
        rises = np.subtract(*np.split(function(np.concatenate([ahead, behind])), 2))
    else:
        rises = function(ahead) - at_point
    widths = (ahead - behind).sum(-1, keepdims=True)
    return np.moveaxis(rises / np.where(widths == 0, np.inf, widths), 0, -2)


def curvature_from(gradient_jacobian: Floats) -> Floats:
    """Minus the Hessian, from the `jacobian` of a gradient."""
    return -(gradient_jacobian + gradient_jacobian.swapaxes(-1, -2)) / 2
