"""Expectation propagation in several dimensions, with a scalar site for each of a tip's bounds.

As for one liability, messages towards the root are a precision with a precision times a mean, and those away from it
are a covariance with a mean. Either is held as a `[D, D + 1]` array: the matrix, then the vector.
"""

from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats, Ints, compiled, leaf
from torchthresh.pruning.spectral.plan.tilt import truncated_moments
from torchthresh.pruning.topology import Topology

_MAX_SWEEPS, _UNDAMPED_SWEEPS = 400, 40
_SETTLED = 0.02
_MAX_LOG_RISE = 3.0


class Tilt(NamedTuple):
    """`[slots, D]` arrays."""

    pulls: Floats
    """At a tip, the slope along each row of its map."""
    slope: Floats
    """`shift = gain * shift[parent] + covariance @ slope`"""
    shift: Floats
    spread: Floats
    """About the posterior standard deviation."""


class _Tree(NamedTuple):
    parent: Ints
    left: Ints
    right: Ints
    covariance: Floats
    gain: Floats
    maps: Floats
    """`[slots, D, D]`"""
    lower: Floats
    upper: Floats


class _State(NamedTuple):
    sites: Floats
    """`[slots, D, 2]` A precision, and a precision times a mean."""
    own: Floats
    sent: Floats
    """Its extra row stays zero: it is what a child of index -1 sends."""
    cavity: Floats
    posterior: Floats
    scratch: Floats


def find_tilt(
    topology: Topology, covariance: Floats, gain: Floats, maps: Floats, lower: Floats, upper: Floats
) -> Tilt | None:
    """None if it does not settle."""
    count, size = lower.shape
    tree = _Tree(topology.parent, topology.left, topology.right, covariance, gain, maps, lower, upper)
    own, sent, cavity, posterior = np.zeros((4, count + 1, size, size + 1))
    state = _State(np.zeros((count, size, 2)), own, sent, cavity, posterior, np.zeros((3, size, size + 1)))
    last = np.full((count, size), np.inf)
    for sweep in range(_MAX_SWEEPS):
        _sweep(tree, state, 1.0 if sweep < _UNDAMPED_SWEEPS else 0.5)
        mean, spread = posterior[:count, :, -1], np.sqrt(np.abs(np.diagonal(posterior[:count], axis1=1, axis2=2)))
        if not np.isfinite(mean + spread).all():
            return None
        if (np.abs(mean - last) <= _SETTLED * spread + 1e-13 * np.abs(mean).max()).all():
            break
        last = mean.copy()
    else:
        return None
    # Sites that pull the wrong way are weak, but their tilt would grow across the whole window.
    while True:
        _sweep(tree, state, 0.0)
        _sweep(tree, state, 0.0)
        at = np.einsum("vij,vj->vi", maps, posterior[:count, :, -1])
        pulls = state.sites[..., 1] - state.sites[..., 0] * at
        wrong = (pulls != 0) & (np.abs(pulls) * np.where(pulls > 0, at - lower, upper - at) > _MAX_LOG_RISE)
        if not wrong.any():
            return Tilt(pulls, *_moved(tree, np.einsum("vij,vi->vj", maps, pulls)), spread)
        state.sites[wrong] = 0.0


@leaf
def _solve(first: Floats, second: Floats, vector: Floats, out: Floats, matrix: Floats) -> None:
    """`out = inverse(I + first @ second) @ [first, vector]`, for the matrices of `first` and `second`."""
    size = len(first)
    for i in range(size):
        out[i, size] = vector[i]
        for j in range(size):
            out[i, j], matrix[i, j] = first[i, j], 1.0 if i == j else 0.0
            for k in range(size):
                matrix[i, j] += first[i, k] * second[k, j]
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            pivot = i if abs(matrix[i, k]) > abs(matrix[pivot, k]) else pivot
        scale = 1 / matrix[pivot, k]
        for j in range(size + 1):
            matrix[pivot, j], matrix[k, j] = matrix[k, j], matrix[pivot, j] * scale
            out[pivot, j], out[k, j] = out[k, j], out[pivot, j] * scale
        for i in range(size):
            factor = matrix[i, k]
            for j in range(size + 1 if i != k else 0):
                matrix[i, j] -= factor * matrix[k, j]
                out[i, j] -= factor * out[k, j]


@leaf
def _combine(outside: Floats, inside: Floats, out: Floats, scratch: Floats) -> None:
    """The product of a message from above and one from below, in the form of the first."""
    size = len(outside)
    for i in range(size):
        scratch[1, 0, i] = outside[i, size]
        for k in range(size):
            scratch[1, 0, i] += outside[i, k] * inside[k, size]
    _solve(outside, inside, scratch[1, 0], out, scratch[0])


@leaf
def _gather_sites(maps: Floats, sites: Floats, skipped: int, out: Floats) -> None:
    size = len(maps)
    for i in range(size):
        for j in range(size + 1):
            out[i, j] = 0.0
            for row in range(size):
                if row != skipped:
                    out[i, j] += maps[row, i] * (sites[row, 0] * maps[row, j] if j < size else sites[row, 1])


@leaf
def _refit(tree: _Tree, state: _State, v: int, step: float) -> None:
    """Refit a tip's sites, each given the others, twice over."""
    size, others, maps = len(tree.maps[v]), state.scratch[2], tree.maps[v]
    for turn in range(2 * size):
        row = turn % size
        if tree.lower[v, row] == -np.inf and tree.upper[v, row] == np.inf:
            continue
        _gather_sites(maps, state.sites[v], row, state.own[v])
        _combine(state.cavity[v], state.own[v], others, state.scratch)
        mean = var = 0.0
        for i in range(size):
            mean += maps[row, i] * others[i, size]
            for j in range(size):
                var += maps[row, i] * others[i, j] * maps[row, j]
        new_mean, new_var = truncated_moments(mean, var, tree.lower[v, row], tree.upper[v, row])
        precision = pull = 0.0
        if new_var < var:
            precision = 1 / new_var - 1 / var
            pull = new_mean * precision + (new_mean - mean) / var
        state.sites[v, row, 0] += step * (precision - state.sites[v, row, 0])
        state.sites[v, row, 1] += step * (pull - state.sites[v, row, 1])


@compiled
def _sweep(tree: _Tree, state: _State, step: float) -> None:
    """Depth first, refitting each tip on arrival, so that the next already feels it. A step of 0 refits none."""
    origin, size = len(tree.parent) - 1, tree.lower.shape[1]
    for v in range(origin - 1, -1, -1):
        u, gain = tree.parent[v], tree.gain[v]
        _combine(state.cavity[u], state.sent[tree.left[u] + tree.right[u] - v], state.cavity[v], state.scratch)
        for i in range(size):
            state.cavity[v, i, size] *= gain
            for j in range(size):
                state.cavity[v, i, j] = gain * gain * state.cavity[v, i, j] + tree.covariance[v, i, j]
        if tree.left[v] >= 0:
            continue
        if step > 0:
            _refit(tree, state, v, step)
        _gather_sites(tree.maps[v], state.sites[v], -1, state.own[v])
        # A left child is visited last, so its parent is then complete.
        w = v
        while w != origin:
            for i in range(size if w != v else 0):
                for j in range(size + 1):
                    state.own[w, i, j] = state.sent[tree.left[w], i, j] + state.sent[tree.right[w], i, j]
            _combine(state.cavity[w], state.own[w], state.posterior[w], state.scratch)
            for i in range(size):
                state.scratch[1, 0, i] = state.own[w, i, size]
            _solve(state.own[w], tree.covariance[w], state.scratch[1, 0], state.sent[w], state.scratch[0])
            for i in range(size):
                for j in range(size + 1):
                    state.sent[w, i, j] *= tree.gain[w] ** 2 if j < size else tree.gain[w]
            if tree.left[tree.parent[w]] != w:
                break
            w = tree.parent[w]


@compiled
def _moved(tree: _Tree, slope: Floats) -> tuple[Floats, Floats]:
    """From the tips' slopes: every slot's, and the shifts that they make. These agree exactly, as they must."""
    count, size = slope.shape
    shift = np.zeros((count, size))
    for v in range(count - 2):
        for i in range(size):
            slope[tree.parent[v], i] += tree.gain[v] * slope[v, i]
    for v in range(count - 2, -1, -1):
        for i in range(size):
            shift[v, i] = tree.gain[v] * shift[tree.parent[v], i]
            for j in range(size):
                shift[v, i] += tree.covariance[v, i, j] * slope[v, j]
    return slope, shift
