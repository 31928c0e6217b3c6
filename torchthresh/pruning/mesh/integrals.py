"""Adaptive quadrature, in logarithms, of a curve times a density. The product may peak far from either's bulk."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchthresh.pruning.mesh.curves import EPSILON, Curve, Logs, ceiling
from torchthresh.pruning.mesh.quadrature import LogDensity
from torchthresh.pruning.panels import gauss, to_legendre

_ORDER, _MOST_ROUNDS, _MOST_STRETCHES = 16, 70, 400
_NEGLIGIBLE = 28.0
_STEPS = (2.5, 7.5, 30.0, 300.0, 1e4)


class Bulks(NamedTuple):
    """`[rows]` Where each row's density lies."""

    centre: Tensor
    """If it has a gradient, the cuts around it move with it."""
    width: Tensor
    hole: Tensor
    """The integral leaves out what is within this distance of the centre."""
    noise: Tensor
    """How much rounding may disturb its logarithm."""


class _Stretches(NamedTuple):
    row: Tensor
    panel: Tensor
    low: Tensor
    high: Tensor

    def take(self, chosen: Tensor) -> "_Stretches":
        return _Stretches(*(part[chosen] for part in self))


def integrate(curves: Curve, which: Tensor, log_density: LogDensity, bulks: Bulks, tolerance: float) -> Logs:
    """`[rows]` For each row, the integral of its density times the curve that `which` names."""

    def integrand(stretches: _Stretches) -> tuple[Tensor, Tensor, Tensor]:
        z, weights = (part[:, 0] for part in gauss(torch.stack([stretches.low, stretches.high], dim=1), _ORDER))
        return z, weights, log_density(z, stretches.row) + curves.within(which[stretches.row], stretches.panel, z)

    count, kept = len(which), []
    with torch.no_grad():
        stretches = _first_stretches(curves, which, log_density, bulks)
        settled = bulks.centre.new_full((count,), -torch.inf)
        spent = torch.zeros_like(which)
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            row, length = stretches.row, stretches.high - stretches.low
            z, weights, logs = integrand(stretches)
            # A density that is infinite at a bound of its support may be met exactly there.
            logs = logs.masked_fill(logs == torch.inf, -torch.inf)
            top, summit = logs.max(1)
            heights = (logs - top.clamp(min=-1e300)[:, None]).exp()
            mass = top + (heights * weights).sum(1).log()
            total = torch.logaddexp(settled, sum_by(row, mass, count))[row]
            rough = (heights @ to_legendre(heights, _ORDER)[-2:].T).abs().sum(1)
            # Gauss's rule is exact to twice the degree at which the series was cut off.
            error = torch.where(rough < 1e-2, mass + 1.6 * rough.log(), ceiling(logs) + length.log()) - total
            noise = bulks.noise[row] + 8 * EPSILON * top.abs()
            done = ~(error > (tolerance + 8 * EPSILON * total.abs()).log()) | (rough < noise.clamp(max=1e-2))
            done |= (length < 64 * EPSILON * stretches.high.abs()) | (spent[row] > _MOST_STRETCHES) | (rounds_left == 0)
            useful = done & ~(torch.maximum(mass - total, error) < -_NEGLIGIBLE) & (mass != -torch.inf)
            peak = z.gather(1, summit[:, None])[:, 0]
            kept.append([part[useful] for part in (*stretches, mass, error + total, peak)])
            if done.all():
                break
            settled = torch.logaddexp(settled, sum_by(row[done], mass[done], count))
            stretches = _divided(stretches.take(~done), z[~done], logs[~done])
            spent = spent + torch.bincount(stretches.row, minlength=count)
        *parts, mass, error, peak = (torch.cat(part) for part in zip(*kept, strict=True))
        stretches = _Stretches(*parts)
        row = stretches.row
        values = sum_by(row, mass, count)
        inherited = sum_by(row, mass - values[row] + curves.error_within(which[row], stretches.panel, peak), count)
        noise = torch.nn.functional.softplus(sum_by(row, error - values[row], count))
        noise = noise + Logs.exact(values).noise + torch.where(values.isfinite(), bulks.noise / 8, 0.0)
    if torch.is_grad_enabled():
        low, high = (curves.edges[which[row], stretches.panel + side] for side in (0, 1))
        shift = (bulks.centre - bulks.centre.detach())[row]
        moving = stretches._replace(
            low=torch.where(stretches.low == low, low, stretches.low.detach() + shift),
            high=torch.where(stretches.high == high, high, stretches.high.detach() + shift),
        )
        _, weights, logs = integrand(moving)
        shares = (logs.masked_fill(logs == torch.inf, -torch.inf) - values.detach()[row, None]).clamp(
            max=600.0
        ).exp() * weights
        totals = values.new_zeros(count).index_add(0, row, shares.sum(1))
        change = torch.where(totals > 0, totals, 1.0).log()
        values = values.detach() + (change - change.detach())
    return Logs(values, inherited.clamp(min=0.0) + noise, noise)


def sum_by(row: Tensor, logs: Tensor, count: int) -> Tensor:
    """`[count]` The log of the sum of each row's terms."""
    top = logs.new_full((count,), -1e300).scatter_reduce(0, row, logs.clamp(max=1e300), "amax")
    return top + torch.zeros_like(top).index_add(0, row, (logs - top[row]).exp()).log()


def total(*terms: Logs) -> Logs:
    """The sum of `[rows, terms]` terms. Each term's error counts by its share."""
    values, errors, noise = (torch.cat(part, dim=1) for part in zip(*terms, strict=True))
    dead = (values == -torch.inf).all(1)
    whole = values.masked_fill(dead[:, None], 0.0).logsumexp(1)
    shares = (values - whole[:, None]).detach()
    errors, noise = ((shares + part).logsumexp(1) - shares.logsumexp(1) for part in (errors, noise))
    rounding = Logs.exact(whole).noise
    return Logs(
        whole.masked_fill(dead, -torch.inf), *((part + rounding).masked_fill(dead, 0.0) for part in (errors, noise))
    )


def _first_stretches(curves: Curve, which: Tensor, log_density: LogDensity, bulks: Bulks) -> _Stretches:
    """Cut at the curve's edges and around the density's bulk. Keep what is high at an end, or may hide a peak."""
    edges, centre, hole = curves.edges[which], bulks.centre[:, None], bulks.hole[:, None]
    reach = torch.cat([hole, bulks.width[:, None] * edges.new_tensor(_STEPS)], dim=1)
    cuts = torch.cat([centre - reach, centre + reach], dim=1).clamp(edges[:, :1], edges[:, -1:])
    signs = (-1.0) ** torch.arange(curves.powers.shape[-1], device=edges.device, dtype=edges.dtype)
    left, right = (
        part.masked_fill(~curves.alive, -torch.inf) for part in (curves.powers @ signs, curves.powers.sum(-1))
    )
    pad = torch.nn.functional.pad
    at_edges = torch.maximum(pad(left, (0, 1), value=-torch.inf), pad(right, (1, 0), value=-torch.inf))
    ends, order = torch.cat([edges, cuts], dim=1).sort()
    heights = torch.cat([at_edges[which], curves.at(which, cuts).values], dim=1).gather(1, order)
    heights = heights + log_density(ends, torch.arange(len(ends), device=ends.device))
    # Ends that coincide must agree, or a peak beside them would be lost.
    first = torch.searchsorted(ends, ends)
    heights = heights.scatter_reduce(1, first, heights, "amax").gather(1, first)

    low, high, middle = ends[:, :-1], ends[:, 1:], (ends[:, :-1] + ends[:, 1:]) / 2
    panel = curves.locate(which, middle)
    real = (high > low) & curves.alive[which[:, None], panel] & ((middle - centre).abs() >= hole)
    log_length = (high - low).log().masked_fill(~real, -torch.inf)
    least = (torch.minimum(heights[:, 1:], heights[:, :-1]) + log_length).nan_to_num(-torch.inf).amax(1, keepdim=True)
    most = torch.maximum(heights[:, 1:], heights[:, :-1]) + log_length
    before = heights.gather(1, (first - 1).clamp(min=0))
    after = heights.gather(1, torch.searchsorted(ends, ends, right=True).clamp(max=ends.shape[1] - 1))
    summit = (heights >= before) & (heights >= after) & (heights > -torch.inf)
    row, place = (real & (~(most <= least - _NEGLIGIBLE) | summit[:, 1:] | summit[:, :-1])).nonzero(as_tuple=True)
    return _Stretches(row, panel[row, place], low[row, place], high[row, place])


def _divided(stretches: _Stretches, z: Tensor, logs: Tensor) -> _Stretches:
    """Each in three: evenly, or around its highest point if it is steep or highest at an end."""
    low, high = stretches.low[:, None], stretches.high[:, None]
    top, summit = logs.max(1, keepdim=True)
    around = z.gather(1, torch.cat([summit - 1, summit + 1], dim=1).clamp(0, _ORDER - 1))
    around = torch.where(summit == 0, z[:, [1, 5]], torch.where(summit == _ORDER - 1, z[:, [-6, -2]], around))
    drop = top - logs.topk(3, dim=1).values[:, 2:]
    cuts = torch.where(drop > 1, around, low + (high - low) * z.new_tensor([1 / 3, 2 / 3]))
    ends = torch.cat([low, cuts, high], dim=1)
    row, panel = stretches.row.repeat_interleave(3), stretches.panel.repeat_interleave(3)
    return _Stretches(row, panel, ends[:, :-1].flatten(), ends[:, 1:].flatten())
