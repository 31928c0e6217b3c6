"""Exact joint draws from the posterior, from the root down.

Given its parent, a slot's angle has a Gaussian density times the messages from below. The tilt makes those peak where
the posterior is, so rejection sampling from the Gaussian accepts within a few tries. Where there is no tilt to do
that, direct pruning draws instead.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats, Ints, compiled, inlined
from torchthresh.pruning.schedule import Kind
from torchthresh.pruning.spectral.jumps import Jumps
from torchthresh.pruning.spectral.likelihood import make_planner
from torchthresh.pruning.spectral.messages import host_messages
from torchthresh.pruning.spectral.plan.grids import Grids
from torchthresh.pruning.spectral.plan.windows import Layout
from torchthresh.pruning.spectral.problem import Problem, Task
from torchthresh.pruning.spectral.rescue import Row, rescue

_TIP, _FORK, _WIDEN, _NARROW = (int(kind) for kind in (Kind.TIP, Kind.FORK, Kind.WIDEN, Kind.NARROW))
_MAX_TRIES = 10**7
# A message that is used this far below its peak would have about as many proposals rejected.
_WORST_ODDS = 1e3


def joint_draws(task: Task, problem: Problem, count: int, jumps: Jumps | None = None) -> Tensor:
    """`[*batch, count, num_nodes]` Made on the host. NaN if a problem has no posterior."""
    packed, task = problem.pack(), replace(task, posterior=True)
    planner = make_planner(task, packed, jumps)
    report = planner.report
    generator = np.random.default_rng(torch.randint(2**62, (2,), device="cpu").tolist())
    draws = np.full((len(planner.fallback), count, len(task.topology.slot)), np.nan)
    for plan in planner:
        if jumps is not None:
            report.amplification[plan.rows] = np.inf
            continue
        if planner.untilted:
            host_messages(plan, report, "outside")
            report.amplification[plan.rows[~(report.amplification[plan.rows] < _WORST_ODDS)]] = np.inf
        layout, grids, stored = plan.layout, plan.grids, host_messages(plan, report, "inside")
        slots, swamped = layout.position[task.topology.slot], report.swamped()
        for b, row in enumerate(plan.rows):
            if not swamped[row]:
                angles = _draw(layout, layout.ratio, grids, b, stored.coefficients, stored.places[b], count, generator)
                draws[row] = grids.shift[b, slots] + angles[:, grids.anchor[b, slots]] / grids.unit[b, slots]
                report.amplification[row] = np.inf if np.isnan(angles).any() else report.amplification[row]

    def attempt(index: int, row: Row) -> None:
        passes = row.solved().passes
        if passes.log_likelihood > -np.inf:
            draws[index] = passes.draws(count, generator)[:, task.topology.slot]

    rescue(planner, packed, jumps, attempt)
    report.announce()
    report.warn_if_impossible()
    return torch.from_numpy(draws).view(*packed.free.shape[:-1], *draws.shape[1:]).to(packed.free.device)


@compiled
def _draw(
    layout: Layout,
    ratio: Floats,
    grids: Grids,
    b: int,
    messages: Floats,
    places: Ints,
    count: int,
    generator: np.random.Generator,
) -> Floats:
    """`[count, slots]` Angles for problem `b`, each on the window of the slot's outgoing message."""
    parent, left, right = layout.parent, layout.left, layout.right
    kind, anchor, extent = grids.kind[b], grids.anchor[b], grids.extent[b]
    slope, inputs, heights = grids.slope[b], grids.inputs[b], grids.heights[b]
    angles, origin = np.zeros((len(parent), count)), len(parent) - 1
    first = np.arange(len(parent))
    for v in range(origin):
        first[parent[v]] = min(first[parent[v]], first[v])
    for v in range(origin - 1, -1, -1):
        u, sd = parent[v], math.sqrt(inputs[0, v])
        start = angles[u] * (ratio[u] if kind[u] == _NARROW else 1 / ratio[u] if kind[u] == _WIDEN else 1.0)
        if sd == 0:
            angles[v] = start
            continue
        # Gather the smooth messages that meet here, each with the scale of its angle. Below a slot that is joined to a
        # tip by length 0, that takes following the path to the tip, whose own factor is known exactly.
        below = [(v, 1.0) for _ in range(0)]  # Empty, but numba can tell its type.
        w, scale = v, 1.0
        while kind[w] != _TIP:
            scale *= ratio[w] if kind[w] == _NARROW else 1 / ratio[w] if kind[w] == _WIDEN else 1.0
            onward = -1
            for child in (left[w], right[w]):
                if child >= 0 and anchor[v] != v and first[child] <= anchor[v] <= child:
                    onward = child
                elif child >= 0 and places[child, 1]:
                    below.append((child, scale))
            if onward < 0:
                break
            w = onward
        ceilings = [_ceiling(messages, places[child]) for child, _ in below]
        total, own_inputs, own_heights = sum(ceilings), inputs[:, w], heights[:, w]
        for draw in range(count):
            angles[v, draw] = np.nan
            for _ in range(_MAX_TRIES if math.isfinite(start[draw] + total) else 0):
                if kind[w] == _TIP:
                    x = _draw_tip(start[draw] * scale, sd * scale, slope[w], own_inputs, own_heights, generator) / scale
                    chance = 1.0
                elif extent[v] < sd:
                    # The posterior is far narrower than the Gaussian, so propose from where it lies.
                    x = extent[v] * (2 * generator.random() - 1)
                    nearest = max(abs(start[draw]) - extent[v], 0.0)
                    chance = math.exp((nearest**2 - (x - start[draw]) ** 2) / (2 * sd * sd))
                else:
                    x, chance = start[draw] + sd * generator.standard_normal(), 1.0
                needed = generator.random()
                for at, (child, child_scale) in enumerate(below):
                    if chance > needed:
                        inside = abs(x * child_scale) <= math.pi
                        value = _value(messages, places[child, 0], places[child, 1], places[child, 2], x * child_scale)
                        chance *= value / ceilings[at] if inside else 0.0
                if chance > needed:
                    angles[v, draw] = x
                    break
    return angles.T


@compiled
def _ceiling(messages: Floats, place: Ints) -> float:
    """A bound on a series."""
    start, gap, count = place
    return (
        2 * np.hypot(messages[start : start + count], messages[start + gap : start + gap + count]).sum()
        - messages[start]
    )


@inlined
def _value(messages: Floats, start: int, gap: int, count: int, angle: float) -> float:
    """Clenshaw's recurrence, over the even and the odd terms side by side, since each step waits for the last."""
    turn = complex(math.cos(angle), math.sin(angle))
    double = turn * turn
    factor, even, odd, last_even, last_odd = 2 * double.real, 0j, 0j, 0j, 0j
    for k in range(start + (count - 1) // 2 * 2, start - 1, -2):
        term = complex(messages[k + 1], messages[k + gap + 1]) if k + 1 < start + count else 0j
        odd, last_odd = term - last_odd + complex(factor * odd.real, factor * odd.imag), odd
        term = complex(messages[k], messages[k + gap])
        even, last_even = term - last_even + complex(factor * even.real, factor * even.imag), even
    back = double.conjugate()
    return 2 * (even - back * last_even + turn * (odd - back * last_odd)).real - messages[start]


@inlined
def _draw_tip(
    start: float, sd: float, slope: float, inputs: Floats, heights: Floats, generator: np.random.Generator
) -> float:
    """From a Gaussian times a tip's pieces: choose a piece by its mass, then draw from a truncated Gaussian."""
    mean, best, chosen = start - slope * sd * sd, -np.inf, 0
    for piece in range(len(heights) if len(heights) > 1 else 0):
        lower, upper = inputs[1 + 2 * piece], inputs[2 + 2 * piece]
        score = (
            math.log(heights[piece])
            + slope * (lower if slope > 0 else upper)
            - math.log(generator.standard_exponential())
        )
        score += _log_mass((lower - mean) / sd, (upper - mean) / sd)
        if score > best:
            best, chosen = score, piece
    lower, upper = inputs[1 + 2 * chosen], inputs[2 + 2 * chosen]
    near, edge, sign = (
        ((lower - mean) / sd, lower, 1.0) if lower + upper > 2 * mean else ((mean - upper) / sd, upper, -1.0)
    )
    width = (upper - lower) / sd
    while True:
        if near < 0 and width > 2:
            depth = generator.standard_normal() - near
            if 0 < depth < width:
                return edge + sign * sd * depth
        else:
            # An exponential that follows the density at the near edge.
            rate = max(near, 1e-9) if width <= 2 else (near + math.hypot(near, 2.0)) / 2
            depth = -math.log1p(generator.random() * math.expm1(-rate * width)) / rate
            if not generator.standard_exponential() < (depth - (rate - near)) ** 2 / 2:
                return edge + sign * sd * depth


@compiled
def _log_mass(lower: float, upper: float) -> float:
    """The log probability of an interval under the standard normal."""
    if lower + upper < 0:
        lower, upper = -upper, -lower
    if lower < 30:
        return math.log((math.erfc(lower / math.sqrt(2)) - math.erfc(upper / math.sqrt(2))) / 2)
    tail = -lower * lower / 2 - math.log((lower + 1 / lower - 2 / lower**3) * math.sqrt(2 * math.pi))
    return tail + math.log(-math.expm1((lower - upper) * (lower + upper) / 2 + math.log(lower / upper)))
