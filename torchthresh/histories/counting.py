"""Which events of a path count as changes. None depends on tips with no data, or on nodes with one child."""

import numpy as np
from numpy.typing import NDArray

from torchthresh.compiled import Floats, Ints
from torchthresh.histories.maps import EVENT, Maps
from torchthresh.histories.skeleton import Skeleton
from torchthresh.tree import Tree

# A liability's change is kept from each end of its branch by the less of these shares: a quarter of a slice.
_MARGIN_OF_BRANCH, _MARGIN_OF_HEIGHT = 1 / 32, 1 / 512


def chain_maps(tree: Tree, skeleton: Skeleton, states: Ints, path: NDArray[np.void]) -> Maps:
    """Every event on the skeleton is a change."""
    held, count = skeleton.branch[path["node"]] >= 0, len(states)
    changes = path if held.all() else path[held]
    undone = _undone(skeleton, changes, count)
    return Maps(tree, skeleton, states.astype(np.int16), changes, path, np.zeros(count, bool), np.zeros(count), undone)


def liability_maps(
    tree: Tree, skeleton: Skeleton, states: Ints, path: NDArray[np.void], true: Ints, inherited: Ints
) -> Maps:
    """A change is a branch of the skeleton whose ends differ. It comes after the time spent in the upper end's state.

    Args:
        true: `[maps, num_nodes]` The states without what is added only at the tips, such as an error of measurement.
        inherited: The same, and without each species' own noise.
    """
    maps, branches = np.nonzero(states[:, skeleton.top] != states[:, skeleton.bottom])
    top, bottom, count = skeleton.top[branches], skeleton.bottom[branches], len(states)
    nodes, at = _dated(tree, skeleton, branches, _time_unchanged(tree, skeleton, states, path)[maps, branches])
    at_tip = true[maps, top] == true[maps, bottom]
    columns = maps, np.where(at_tip, bottom, nodes), np.where(at_tip, 1.0, at), states[maps, top], states[maps, bottom]
    changes = np.rec.fromarrays(columns, dtype=EVENT).view(np.ndarray)
    noise = np.bincount(maps[inherited[maps, top] == inherited[maps, bottom]], minlength=count).astype(np.float64)
    return Maps(tree, skeleton, states.astype(np.int16), changes, path, np.ones(count, bool), noise, np.zeros(count))


def _undone(skeleton: Skeleton, changes: NDArray[np.void], count: int) -> Floats:
    """`[maps]` The changes that pair off with an opposite one on the same branch."""
    if not len(changes):
        return np.zeros(count)
    size, start, end = skeleton.likeliest.shape[1], changes["start"], changes["end"]
    cells = changes["map"].astype(np.int64) * len(skeleton.bottom) + skeleton.branch[changes["node"]]
    cells = (cells * size + np.minimum(start, end)) * size + np.maximum(start, end)
    cells, upwards = np.divmod(np.sort(2 * cells + (start < end)), 2)
    first = np.flatnonzero(np.diff(cells, prepend=-1))
    gains, both = np.add.reduceat(upwards, first), np.diff(first, append=len(cells))
    maps = cells[first] // (len(skeleton.bottom) * size**2)
    return np.bincount(maps, 2.0 * np.minimum(gains, both - gains), count).astype(np.float64)


def _time_unchanged(tree: Tree, skeleton: Skeleton, states: Ints, path: NDArray[np.void]) -> Floats:
    """`[maps, branches]` The time that each branch of the skeleton spends in the state of its upper end."""
    pieces, lengths = skeleton.pieces, tree.branch_lengths
    if not len(pieces):
        return np.zeros((len(states), 0))
    begins_so = states[:, tree.parents[pieces]] == states[:, skeleton.top[skeleton.branch[pieces]]]
    times = np.add.reduceat(begins_so * lengths[pieces], skeleton.starts[:-1], axis=1)
    path = path[skeleton.branch[path["node"]] >= 0]
    branches = skeleton.branch[path["node"]]
    upper = states[path["map"], skeleton.top[branches]]
    sign = (path["end"] == upper).astype(np.float64) - (path["start"] == upper)
    np.add.at(times, (path["map"], branches), sign * (1 - path["at"]) * lengths[path["node"]])
    return times


def _dated(tree: Tree, skeleton: Skeleton, branches: Ints, times: Floats) -> tuple[Ints, Floats]:
    """The piece that lies each time down a branch of the skeleton, and the share of the way down that piece."""
    lengths = tree.branch_lengths[skeleton.pieces]
    edges = np.append(0.0, lengths.cumsum())
    first, stop = skeleton.starts[branches], skeleton.starts[branches + 1]
    whole = edges[stop] - edges[first]
    margin = np.minimum(_MARGIN_OF_BRANCH * whole, _MARGIN_OF_HEIGHT * tree.height)
    places = edges[first] + times.clip(margin, whole - margin)
    piece = (np.searchsorted(edges, places, side="right") - 1).clip(first, stop - 1)
    at = np.divide(places - edges[piece], lengths[piece], out=np.ones(len(piece)), where=lengths[piece] > 0)
    return skeleton.pieces[piece], at.clip(0.0, 1.0)
