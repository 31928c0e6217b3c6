"""What the compiled sampler is given, and the state of a chain."""

from typing import NamedTuple

from torchthresh.compiled import Flags, Floats, Ints

ORDERED, CONTINUOUS, UNORDERED = range(3)
PRIOR_SD = 2.5
"""Of a liability's root, and of the width of an ordered state."""


class Model(NamedTuple):
    """What stays fixed. Rows are liabilities."""

    kind: Ints
    first: Ints
    """The first row of the same trait."""
    num_states: Ints
    allowed: Flags
    """`[rows, tips, states]` The states that a tip may have. For a continuous trait, state 0 means that it is seen."""
    residual: bool
    concentration: float


class Branches(NamedTuple):
    parents: Ints
    lengths: Floats
    place: Ints
    """`[nodes]` The highest node at distance 0."""


class State(NamedTuple):
    """Where a chain is. The parts are the tree's and, if there is noise, the noise's."""

    values: Floats
    """`[rows, tips]`"""
    root: Floats
    cuts: Floats
    """`[rows, states + 1]` The ends of the ordered states: minus infinity, 0, and so on."""
    deviations: Floats
    """`[parts, rows, tips]` Each part of `values - root`, divided by its scale."""
    scales: Floats
    """`[parts, rows]`"""
    correlation: Floats
    """`[parts, rows, rows]`"""
