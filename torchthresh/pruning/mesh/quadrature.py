"""Product integration: the weights that integrate a piecewise polynomial exactly against any density.

A mesh's *points* are the Gauss points of its panels, then its two ends, which stand for everything beyond them. Each
integral is cut at the mesh's edges and at others that follow the density, so the density may be far narrower than a
panel, or far wider.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats, compiled
from torchthresh.pruning.panels import gauss, legendre, locate, to_legendre
from torchthresh.twins import are_plain

LogDensity = Callable[[Tensor, Tensor], Tensor]
"""Takes `[rows, columns]` values of `z`, and for each row the index of its density."""


def screened(order: int) -> float:
    """How far below 0 the logarithm of a density must be for it to be left out."""
    return 10.0 + 10.0 * order


def mesh_points(edges: Tensor, order: int) -> Tensor:
    return torch.cat([gauss(edges, order)[0].flatten(-2), edges[..., [0, -1]]], dim=-1)


def interpolation_weights(edges: Tensor, order: int, z: Tensor) -> Tensor:
    """`[..., points]` The weights that give a function's value at each `z`, on one mesh."""
    panel, u = locate(edges[None], z.reshape(1, -1))
    columns = panel[0, :, None] * order + torch.arange(order, device=z.device)
    weights = z.new_zeros((z.numel(), (len(edges) - 1) * order + 2))
    return weights.scatter(1, columns, legendre(u[0], order) @ to_legendre(z, order)).view(*z.shape, -1)


def following(centre: Tensor, width: Tensor, fineness: float) -> Tensor:
    """`[..., cuts]` Edges for a density: close across its bulk, and then spreading fast, for heavy tails."""
    count = round(7 * fineness)
    steps = torch.arange(-count, count + 1, dtype=centre.dtype, device=centre.device) / fineness
    return centre[..., None] + 2 * width[..., None] * torch.sinh(0.62 * steps + 0.008 * steps**3)


def product_weights(edges: Tensor, order: int, cuts: Tensor, log_density: LogDensity, screen: bool) -> Tensor:
    """`[meshes, densities, panels * order]` for `[meshes, panels + 1]` edges and `[meshes, densities, cuts]`.

    With `screen`, stretches where a density is negligible at both ends are left out. What counts as negligible depends
    on the order, so that two orders disagree if it was not.
    """
    negligible = screened(order)
    meshes, count, panels = *cuts.shape[:2], edges.shape[1] - 1
    all_edges = edges[:, None].expand(-1, count, -1)
    ends = (
        torch.cat([all_edges, cuts.clamp(all_edges[..., :1], all_edges[..., -1:])], dim=-1).sort().values.flatten(0, 1)
    )
    which = torch.arange(len(ends), device=ends.device)
    wanted = torch.ones_like(ends[:, 1:], dtype=torch.bool)
    if screen:
        with torch.no_grad():
            heights = log_density(ends, which).nan_to_num(-torch.inf)
            tall = heights > heights.amax(1, keepdim=True).clamp(max=0.0) - negligible
            wanted = (tall[:, 1:] | tall[:, :-1]) & (ends.diff() > 0)
    row, stretch = wanted.nonzero(as_tuple=True)
    low, high = ends[row, stretch], ends[row, stretch + 1]
    z, weights = (part[:, 0] for part in gauss(torch.stack([low, high], dim=1), order))
    masses = torch.exp(log_density(z, row).clamp(min=-500.0 - negligible)) * weights

    middles = ((ends[:, 1:] + ends[:, :-1]) / 2).view(meshes, -1)
    panel, mesh = locate(edges, middles)[0].view(len(ends), -1)[row, stretch], row // count
    start, width = edges[mesh, panel, None], edges.diff()[mesh, panel, None]
    u = (2 * (z - start) / width.where(width > 0, 1.0) - 1).clamp(-1.0, 1.0)
    moments = _legendre_moments(masses, u, order)
    totals = moments.new_zeros((len(ends) * panels, order)).index_add(0, row * panels + panel, moments)
    return (totals @ to_legendre(totals, order)).view(meshes, count, -1)


def _legendre_moments(masses: Tensor, u: Tensor, count: int) -> Tensor:
    """`[rows, count]` The sums of the masses times each Legendre polynomial, which is never stored."""
    if len(u) and are_plain(masses, u) and not u.requires_grad:
        return _Moments.apply(masses, u.contiguous().numpy(), count, False)
    before, last = masses, masses * u
    moments = [before.sum(1), last.sum(1)]
    for n in range(1, count - 1):
        before, last = last, torch.addcmul(before * (-n / (n + 1)), u, last, value=(2 * n + 1) / (n + 1))
        moments.append(last.sum(1))
    return torch.stack(moments, dim=1)


class _Moments(torch.autograd.Function):
    """The same linear map, or its transpose, as one compiled pass."""

    @staticmethod
    def forward(ctx: Any, given: Tensor, u: Floats, count: int, transposed: bool) -> Tensor:
        ctx.arguments = u, count, not transposed
        result = np.empty((len(u), u.shape[1] if transposed else count))
        _project(given.detach().contiguous().numpy(), u, count, transposed, result)
        return torch.from_numpy(result)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if are_plain(gradient) and not torch._C._functorch.is_legacy_batchedtensor(gradient):
            return _Moments.apply(gradient, *ctx.arguments), None, None, None
        u, count, transposed = ctx.arguments
        table = legendre(torch.from_numpy(u), count)
        return (
            (table * gradient[:, None]).sum(2) if transposed else (table * gradient[..., None]).sum(1),
            None,
            None,
            None,
        )


@compiled
def _project(given: Floats, u: Floats, count: int, transposed: bool, result: Floats) -> None:
    width = u.shape[1]
    before, last = np.empty(width), np.empty(width)
    for row in range(len(u)):
        for j in range(width):
            before[j], last[j] = 0.0, 1.0
            if transposed:
                result[row, j] = 0.0
        for n in range(count):
            total, rising, falling = 0.0, (2 * n + 1) / (n + 1), n / (n + 1)
            for j in range(width):
                if transposed:
                    result[row, j] += given[row, n] * last[j]
                else:
                    total += given[row, j] * last[j]
                before[j], last[j] = last[j], rising * u[row, j] * last[j] - falling * before[j]
            if not transposed:
                result[row, n] = total


def with_tails(weights: Tensor, tails: Tensor) -> Tensor:
    """Add the weights of the mesh's two ends: each density's mass beyond them, as `[densities, 2]`.

    A large tail is known better as what is left of the total.
    """
    flat = weights.flatten(0, 1)
    larger = torch.stack([tails[:, 0] >= tails[:, 1], tails[:, 0] < tails[:, 1]], dim=1)
    left_over = (1 - flat.sum(1, keepdim=True) - tails.flip(1)).clamp(min=0.0)
    whole = torch.cat([flat, torch.where(larger & (tails > 1e-4), left_over, tails)], dim=1)
    # A total slightly off 1 would add up over the branches. One far off is left for refinement to expose.
    total = whole.sum(1, keepdim=True)
    return (whole / torch.where((total - 1).abs() < 0.01, total, 1.0)).unflatten(0, weights.shape[:2])
