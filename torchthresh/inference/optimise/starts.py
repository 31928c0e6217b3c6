"""Finding the highest of many peaks, in the logarithms of rates. Most starts end on a low one."""

from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.inference.optimise.local import climb
from torchthresh.inference.optimise.objective import Objective

_FEWEST, _MOST, _AGREEING = 60, 240, 4
# Fewer starts are made for each so many rates, whose climbs are long.
_MANY_RATES = 40
# Climbs that end within this of each other have found the same height.
_SAME = 0.02
# The peaks are only starts for a closer search.
_ROUGH = 1e-6
# How far a peak may rise above the nearest point of a line that passes it.
_RISE = 0.5


class Agreement(NamedTuple):
    model: str
    tried: int
    agreeing: int
    """How many starts led as high as the best."""


def peaks_on_a_grid(objective: Objective) -> list[Floats]:
    """The highest few. Along the grid, more than two rates are all equal."""
    count = len(objective.bounds)
    axis = np.linspace(-4, 7, 12 if count == 2 else 23)
    if count == 2:
        grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    else:
        grid = axis[:, None, None].repeat(count, axis=2)
    heights = np.array([[objective.value(point) for point in row] for row in grid]).clip(min=-1e300)
    # Between grid points a peak can rise by a share of the whole, but not from the level of a far plateau.
    return [grid[place] for place in grid_peaks(heights) if heights[place] > 1.15 * heights.max() - 5][:4]


def peaks_along_the_ridge(objective: Objective, point: Floats, value: float) -> list[Floats]:
    """Other peaks with all the rates multiplied alike. Tips on very short branches can make one at very high rates."""
    low, high = objective.bounds.T
    free = point > low
    shifts = np.arange(-3 - point.max(), high.max() - point.max() + 0.5, 0.75)
    line = [np.where(free, point + shift, point).clip(low, high) for shift in shifts]
    heights = np.array([objective.value(each) for each in line]).clip(min=-1e300)
    return [line[at] for (at,) in grid_peaks(heights) if heights[at] > value - _RISE and abs(shifts[at]) > 0.75][:2]


def grid_peaks(heights: Floats) -> list[tuple[int, ...]]:
    """The places that are as high as their neighbours, highest first.

    Neighbours along a diagonal are left out, since a narrow ridge between grid points may hold a peak of its own.
    """
    from scipy.ndimage import generate_binary_structure, maximum_filter

    around = maximum_filter(heights, footprint=generate_binary_structure(heights.ndim, 1), mode="nearest")
    places = np.argwhere(heights >= around)
    return [tuple(place) for place in places[np.argsort(-heights[tuple(places.T)], kind="stable")].tolist()]


def peaks_around(objective: Objective, centres: list[Floats], model: str) -> tuple[list[Floats], Agreement]:
    """Climb from each centre, and from random points, most around them, until several agree. Gives the best two."""
    generator = np.random.default_rng(0)
    found = [climb(objective, centre, _ROUGH) for centre in centres]
    while True:
        best = max(value for _, value in found)
        agreeing = sum(value >= best - _SAME for _, value in found)
        wanted = (_FEWEST if agreeing >= _AGREEING else _MOST) // (1 + len(centres[0]) // _MANY_RATES)
        if len(found) >= max(wanted, 2 * _AGREEING):
            break
        centre = centres[generator.integers(len(centres))].clip(-2, 5)
        near, anywhere = (
            generator.normal(centre, generator.choice([1.0, 2.0, 3.0])),
            generator.uniform(-3, 7, len(centre)),
        )
        found.append(climb(objective, near if len(found) % 3 else anywhere, _ROUGH))
    found.sort(key=lambda each: -each[1])
    return [point for point, _ in found[:2]], Agreement(model, len(found), agreeing)
