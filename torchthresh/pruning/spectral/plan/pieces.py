"""Cut the interval of a weighted tip, or of a tip joined to some by length 0, into pieces of constant weight."""

import math
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats, Ints, compiled
from torchthresh.pruning.spectral.plan.boxes import Boxes
from torchthresh.pruning.spectral.problem import Columns
from torchthresh.pruning.topology import Topology


class TipPieces(NamedTuple):
    """The fields of `Grids` that describe the tips' pieces."""

    inputs: Floats
    columns: Ints
    rates: Floats
    heights: Floats


def split_weighted_tips(
    topology: Topology,
    boxes: Boxes,
    position: Ints,
    whole: TipPieces,
    slope: Floats,
    anchor: Ints,
    unit: Floats,
    shift: Floats,
) -> tuple[TipPieces, Floats]:
    """The pieces, from those with each tip `whole`; and what to add to the `log_peaks` of `Grids`."""
    slots = position[topology.tips]
    holders = np.where(boxes.weighted, anchor[:, slots], -1)
    angles = _angles(boxes, slots, unit, shift)
    most_members = max((np.bincount(row[row >= 0]).max(initial=0) for row in holders), default=0)
    most_pieces = 1 + angles.shape[2] * most_members
    room = [(0, 0), (0, 2 * (most_pieces - 1)), (0, 0)]
    inputs, columns, rates = np.pad(whole.inputs, room), np.pad(whole.columns, room), np.pad(whole.rates, room)
    inputs[:, 3::2], inputs[:, 4::2] = -math.pi, math.pi
    heights, taken = np.zeros((len(slope), most_pieces, slope.shape[1])), np.zeros(slope.shape)
    heights[:, 0] = 1.0
    first_column = len(topology.slot) + 2 * len(slots)
    for b, row in enumerate(holders):
        by_holder = np.argsort(row)[np.count_nonzero(row < 0) :]
        tips = by_holder, row[by_holder], angles[b], boxes.weights[b], unit[b, slots]
        _split(*tips, first_column, slope[b], inputs[b], columns[b], rates[b], heights[b], taken[b])
    used = 1 + int(np.flatnonzero(heights.any(axis=(0, 2))).max(initial=0))
    ends = slice(1 + 2 * used)
    pieces = TipPieces(inputs[:, ends].copy(), columns[:, ends].copy(), rates[:, ends].copy(), heights[:, :used].copy())
    return pieces, taken


def weight_sources(
    topology: Topology, boxes: Boxes, slots: Ints, inputs: Floats, anchor: Ints, unit: Floats, shift: Floats
) -> tuple[Ints, Floats]:
    """The `weight_columns` and `weight_rates` of `Grids`, for tips at `slots` that are all weighted."""
    count, num_tips, num_states = boxes.weights.shape
    holders, rows = anchor[:, slots], np.arange(count)[:, None]
    by_holder = np.argsort(holders, axis=1, kind="stable")
    ranks = np.empty_like(holders)
    for b, in_order in enumerate(np.take_along_axis(holders, by_holder, axis=1)):
        ranks[b, by_holder[b]] = np.arange(num_tips) - np.searchsorted(in_order, in_order)
    angles = _angles(boxes, slots, unit, shift)
    states = (angles[:, :, None] <= inputs[rows, 1::2, holders][..., None]).sum(-1)
    at_origin = holders == anchor.shape[1] - 1
    states[at_origin] = (angles[at_origin] < 0).sum(-1, keepdims=True)
    first = Columns.of(topology, boxes.weights.reshape(count, -1)).weights.start
    shape = count, ranks.max() + 1, states.shape[2], anchor.shape[1]
    columns, rates = np.zeros(shape, dtype=np.int64), np.zeros(shape)
    columns[rows, ranks, :, holders] = first + num_states * np.arange(num_tips)[:, None] + states
    rates[rows, ranks, :, holders] = 1 / np.take_along_axis(boxes.weights, states, axis=2)
    return columns, rates


def _angles(boxes: Boxes, slots: Ints, unit: Floats, shift: Floats) -> Floats:
    """The tips' cuts, on their windows."""
    return (boxes.cuts * boxes.unit[:, None, None] - shift[:, slots, None]) * unit[:, slots, None]


@compiled
def _split(
    tips: Ints,
    holders: Ints,
    angles: Floats,
    weights: Floats,
    units: Floats,
    first_column: int,
    slope: Floats,
    inputs: Floats,
    columns: Ints,
    rates: Floats,
    heights: Floats,
    taken: Floats,
) -> None:
    """Weighted `tips` come sorted by the slot that holds their interval."""
    start, num_cuts = 0, angles.shape[1]
    while start < len(tips):
        v, stop = holders[start], start + 1
        while stop < len(tips) and holders[stop] == v:
            stop += 1
        members, start = tips[start:stop], stop
        if v == len(slope) - 1:
            taken[v] = _log_weight(members, angles, weights, 0.0, False)
            continue
        whole = [(inputs[side, v], columns[side, v], rates[side, v]) for side in (1, 2)]
        ends = [whole[0]]
        for tip in members:
            for cut in range(num_cuts):
                if whole[0][0] < angles[tip, cut] < whole[1][0]:
                    at = len(ends)
                    while ends[at - 1][0] > angles[tip, cut]:
                        at -= 1
                    ends.insert(at, (angles[tip, cut], first_column + tip * num_cuts + cut, units[tip]))
        ends.append(whole[1])
        count, highest, side = 0, -np.inf, 0 if slope[v] > 0 else 1
        for at in range(len(ends) - 1):
            log_height = _log_weight(members, angles, weights, ends[at][0], True) - slope[v] * (
                ends[at + side][0] - whole[side][0]
            )
            if ends[at][0] < ends[at + 1][0] and log_height > -np.inf:
                for end in range(2):
                    row = 1 + 2 * count + end
                    inputs[row, v], columns[row, v], rates[row, v] = ends[at + end]
                heights[count, v], highest, count = log_height, max(highest, log_height), count + 1
        for piece in range(count):
            heights[piece, v] = math.exp(heights[piece, v] - highest)
        taken[v] = highest


@compiled
def _log_weight(members: Ints, angles: Floats, weights: Floats, angle: float, just_above: bool) -> float:
    result = 0.0
    for tip in members:
        state = 0
        for cut in angles[tip]:
            state += cut < angle or (just_above and cut == angle)
        result += math.log(weights[tip, state])
    return result
