"""Find the exponential tilt that moves every message's peak to where the posterior is.

Gaussian expectation propagation (EP) stands a Gaussian *site* in for each tip's interval. The mean of the resulting
Gaussian is the tilt. The likelihood is exact for any tilt, so EP only has to come near.

Down a branch, `X_child = gain * X_parent + Normal(0, variance)`. Messages towards the root are held as a precision and
a precision times a mean, since they may be flat; messages away from it as a mean and a variance, since they may be
points.
"""

import math
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Flags, Floats, Ints, compiled, leaf
from torchthresh.pruning.topology import Topology

_MAX_SWEEPS = 300
_UNDAMPED_SWEEPS = 40
# At the true posterior mean, a tip's tilted factor nowhere exceeds e times its value at that mean.
_MAX_LOG_RISE = 3.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_TABLE_REACH, _TABLE_STEPS = 6, 64


def _one_sided(bound: float) -> tuple[float, float]:
    """The mean and variance of a standard normal variable above a bound."""
    mean = math.sqrt(2 / math.pi) * math.exp(-bound * bound / 2) / math.erfc(bound / math.sqrt(2))
    return mean, 1 + mean * (bound - mean)


_ONE_SIDED = np.array(
    [_one_sided(at / _TABLE_STEPS - _TABLE_REACH) for at in range(2 * _TABLE_REACH * _TABLE_STEPS + 1)]
)


class Tilt(NamedTuple):
    """`[batch, slots]` arrays, but for `found`."""

    shift: Floats
    """About the posterior mean."""
    slope: Floats
    """The slope of the log message there: `shift = gain * shift[parent] + variance * slope`."""
    spread: Floats
    """About the posterior standard deviation."""
    found: Flags
    """`[batch]` Whether EP settled."""


def find_tilt(
    topology: Topology, variance: Floats, gain: Floats, lower: Floats, upper: Floats, cores: Floats, wanted: Flags
) -> Tilt:
    """`cores` is `[batch, slots, 4]` if any tip is weighted: where each is pulled to, and how hard at most from either
    side.
    """
    shift, slope, spread = np.zeros((3, *variance.shape))
    tilt = Tilt(shift, slope, spread, wanted.copy())
    _find_all(topology.parent, topology.left, topology.right, variance, gain, lower, upper, cores, *tilt)
    return tilt


@compiled
def _find_all(
    parent: Ints,
    left: Ints,
    right: Ints,
    variance: Floats,
    gain: Floats,
    lower: Floats,
    upper: Floats,
    cores: Floats,
    shift: Floats,
    slope: Floats,
    spread: Floats,
    found: Flags,
) -> None:
    count = len(parent)
    # The extra row of `sent` stays zero: it is what a child of index -1 sends.
    sites, sent, cavity = np.empty((count, 2)), np.empty((count + 1, 2)), np.zeros((count, 2))
    for b in range(len(variance)):
        t, g, low, high, mean, sd = variance[b], gain[b], lower[b], upper[b], shift[b], spread[b]
        sites[:], sent[:] = 0.0, 0.0
        goal, wanted, found[b] = 0.5, found[b], False
        for sweep in range(_MAX_SWEEPS if wanted else 0):
            last_mean, last_sd = mean.copy(), sd.copy()
            _sweep(
                parent,
                left,
                right,
                t,
                g,
                low,
                high,
                cores[b],
                sites,
                sent,
                cavity,
                1.0 if sweep < _UNDAMPED_SWEEPS else 0.5,
            )
            _solve(parent, t, g, sites, mean, slope[b], sd)
            moved = _distance(mean, sd, last_mean, last_sd)
            if math.isnan(moved):
                break
            # Weighted tips switch between pulling and not, and may never settle. Their results are checked afterwards.
            patience_over = len(cores[b]) > 0 and sweep >= _UNDAMPED_SWEEPS // 2
            if (moved < goal and sweep > 0) or patience_over:
                last_mean[:] = mean
                _release(parent, left, right, t, g, low, high, cores[b], sites.copy(), mean, slope[b], sd)
                if _distance(mean, sd, last_mean, sd) < 1.0 or patience_over:
                    found[b] = True
                    break
                mean[:] = last_mean
                goal /= 2


@leaf
def _sweep(
    parent: Ints,
    left: Ints,
    right: Ints,
    variance: Floats,
    gain: Floats,
    lower: Floats,
    upper: Floats,
    cores: Floats,
    sites: Floats,
    sent: Floats,
    cavity: Floats,
    step: float,
) -> None:
    """Go through the tree depth first, refitting each tip's site on arrival, so that the next tip already feels it."""
    origin = len(parent) - 1
    for v in range(origin - 1, -1, -1):
        u = parent[v]
        sibling = left[u] + right[u] - v
        shrink = gain[v] / (1 + cavity[u, 1] * sent[sibling, 0])
        mean = cavity[v, 0] = (cavity[u, 0] + cavity[u, 1] * sent[sibling, 1]) * shrink
        var = cavity[v, 1] = cavity[u, 1] * gain[v] * shrink + variance[v]
        if left[v] >= 0:
            continue
        new_mean, new_var = _tip_moments(mean, var, lower[v], upper[v])
        if len(cores):
            core_mean, core_var = truncated_moments(mean, var, cores[v, 0], cores[v, 1])
            if -cores[v, 3] * var <= core_mean - mean <= cores[v, 2] * var:
                new_mean, new_var = core_mean, core_var
        precision = pull = 0.0
        if new_var < var:
            precision = 1 / new_var - 1 / var
            pull = new_mean * precision + (new_mean - mean) / var
        sites[v, 0] = step * precision + (1 - step) * sites[v, 0]
        sites[v, 1] = step * pull + (1 - step) * sites[v, 1]
        # A left child is visited last, so its parent is then complete.
        w = v
        while w != origin:
            if w != v:
                sites[w, 0] = sent[left[w], 0] + sent[right[w], 0]
                sites[w, 1] = sent[left[w], 1] + sent[right[w], 1]
            shrink = gain[w] / (1 + sites[w, 0] * variance[w])
            sent[w, 0], sent[w, 1] = sites[w, 0] * gain[w] * shrink, sites[w, 1] * shrink
            if left[parent[w]] != w:
                break
            w = parent[w]


@leaf
def _solve(
    parent: Ints, variance: Floats, gain: Floats, sites: Floats, mean: Floats, slope: Floats, sd: Floats
) -> None:
    """The Gaussian posterior. At an inner slot, `sites` holds the product of the messages from below."""
    for v in range(len(parent) - 2, -1, -1):
        start, shrink = gain[v] * mean[parent[v]], 1 / (1 + sites[v, 0] * variance[v])
        slope[v] = (sites[v, 1] - sites[v, 0] * start) * shrink
        mean[v] = start + variance[v] * slope[v]
        sd[v] = (gain[v] * shrink) ** 2 * sd[parent[v]] + variance[v] * shrink
    for v in range(len(parent)):
        sd[v] = math.sqrt(sd[v])


@compiled
def _release(
    parent: Ints,
    left: Ints,
    right: Ints,
    variance: Floats,
    gain: Floats,
    lower: Floats,
    upper: Floats,
    cores: Floats,
    sites: Floats,
    mean: Floats,
    slope: Floats,
    sd: Floats,
) -> None:
    """Drop the sites that pull the wrong way. They are weak, but their tilt would grow across the whole window."""
    sent, unused = np.zeros((len(parent) + 1, 2)), np.zeros_like(sd)
    while True:
        dropped = False
        for v in range(len(parent) - 1):
            if left[v] >= 0:
                sites[v, 0] = sent[left[v], 0] + sent[right[v], 0]
                sites[v, 1] = sent[left[v], 1] + sent[right[v], 1]
            elif slope[v] != 0:
                side, sign = (0, 1.0) if slope[v] > 0 else (1, -1.0)
                room = _MAX_LOG_RISE / abs(slope[v]) + 1e-14 * (abs(mean[v]) + abs(gain[v] * mean[parent[v]]))
                if sign * (mean[v] - (upper[v] if side else lower[v])) > room:
                    gentle = (
                        len(cores) > 0
                        and sign * (mean[v] - cores[v, side]) <= room
                        and abs(slope[v]) <= cores[v, 2 + side]
                    )
                    if not gentle:
                        sites[v, 0], sites[v, 1], dropped = 0.0, 0.0, True
            shrink = gain[v] / (1 + sites[v, 0] * variance[v])
            sent[v, 0], sent[v, 1] = sites[v, 0] * gain[v] * shrink, sites[v, 1] * shrink
        if not dropped:
            break
        _solve(parent, variance, gain, sites, mean, slope, unused)
    # A stiff branch's slope is a difference of large numbers. Gradients need slopes to add up, so take it from the
    # others.
    for v in range(len(parent) - 2, -1, -1):
        stiff, other = (left[v], right[v]) if sent[left[v], 0] >= sent[right[v], 0] else (right[v], left[v])
        if sent[stiff, 0] > 0:
            slope[stiff] = (slope[v] - (gain[other] * slope[other] if other >= 0 else 0.0)) / gain[stiff]


@leaf
def _distance(mean: Floats, sd: Floats, other_mean: Floats, other_sd: Floats) -> float:
    """The largest change of a mean or a standard deviation, in standard deviations, beyond what rounding explains."""
    worst = rounding = 0.0
    for v in range(len(mean)):
        rounding = max(rounding, 1e-14 * abs(mean[v]))
    for v in range(len(mean)):
        change = max(abs(mean[v] - other_mean[v]) - rounding, abs(sd[v] - other_sd[v]))
        if not math.isfinite(mean[v] + sd[v]):
            return np.nan
        if change > worst * sd[v]:
            worst = change / sd[v]
    return worst


@leaf
def _tip_moments(mean: float, var: float, lower: float, upper: float) -> tuple[float, float]:
    """Most tips have one bound. Theirs come from a table, which is close enough for a tilt."""
    if (lower > -np.inf) == (upper < np.inf):
        return truncated_moments(mean, var, lower, upper)
    sd, sign = math.sqrt(var), 1.0 if lower > -np.inf else -1.0
    place = (sign * ((lower if sign > 0 else upper) - mean) / sd + _TABLE_REACH) * _TABLE_STEPS
    if not 0 <= place < len(_ONE_SIDED) - 1:
        return truncated_moments(mean, var, lower, upper)
    row = int(place)
    ahead = place - row
    shift = _ONE_SIDED[row, 0] + ahead * (_ONE_SIDED[row + 1, 0] - _ONE_SIDED[row, 0])
    return mean + sign * sd * shift, var * (_ONE_SIDED[row, 1] + ahead * (_ONE_SIDED[row + 1, 1] - _ONE_SIDED[row, 1]))


@leaf
def truncated_moments(mean: float, var: float, lower: float, upper: float) -> tuple[float, float]:
    """The mean and variance of a normal variable within an interval, however narrow or far out."""
    sd = math.sqrt(var)
    near, far, edge, sign = (lower - mean) / sd, (upper - mean) / sd, lower, 1.0
    if near + far < 0:
        near, far, edge, sign = -far, -near, upper, -1.0
    if near < -7:
        return mean, var
    width = (upper - lower) / sd
    if near < 6 and width > 0.05:
        mass, first = math.erfc(near / math.sqrt(2)), math.exp(-near * near / 2)
        second = near * first
        if far < 40:
            height = math.exp(-far * far / 2)
            mass = mass - math.erfc(far / math.sqrt(2))
            first = first - height
            second = second - far * height
        mass *= math.sqrt(math.pi / 2)
        return mean + sign * sd * first / mass, var * (1 + second / mass - (first / mass) ** 2)
    # The closed form cancels here, so integrate the distance from the near edge.
    width = min(width, 25 / max(near, 1.0))
    mass = first = second = 0.0
    for i in range(len(_NODES)):
        u = (1 + _NODES[i]) / 2
        weight = _WEIGHTS[i] * math.exp(-u * width * (near + u * width / 2))
        mass, first, second = mass + weight, first + weight * u, second + weight * u * u
    return edge + sign * sd * width * first / mass, var * width**2 * (second / mass - (first / mass) ** 2)
