"""Climbs from many starts, to find the highest of a likelihood's peaks.

Models with many rates have many peaks, and most starts end on a low one.
"""

from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.inference.optimisers.bounded import Search

_FEWEST, _MOST, _AGREEING = 60, 240, 4
# Fewer starts are made for each so many rates, whose climbs are long.
_MANY_RATES = 40
# Climbs that end within this of each other have found the same height.
_SAME = 0.02
# The peaks are only starts for a closer search.
_ROUGH = 1e-6


class Peaks(NamedTuple):
    points: list[Floats]
    """The highest few, best first."""
    agreeing: int
    """How many starts led as high as the best."""
    tried: int


def find_peaks(search: Search, centres: list[Floats]) -> Peaks:
    """Climb from each centre, and from random points around them until several agree on the best."""
    generator = np.random.default_rng(0)
    found = [search.climb(centre, _ROUGH)[::-1] for centre in centres]
    while True:
        best = max(value for value, _ in found)
        agreeing = sum(value >= best - _SAME for value, _ in found)
        wanted = (_FEWEST if agreeing >= _AGREEING else _MOST) // (1 + len(centres[0]) // _MANY_RATES)
        if len(found) >= max(wanted, 2 * _AGREEING):
            break
        centre = centres[generator.integers(len(centres))].clip(-2, 5)
        found.append(search.climb(generator.normal(centre, generator.choice([1.0, 2.0, 3.0])), _ROUGH)[::-1])
    found.sort(key=lambda each: -each[0])
    return Peaks([point for _, point in found[:2]], agreeing, len(found))
