"""Markov chains. To add a model, write a function that names each rate, and list it in `MARKOV`.

This does not import torch when it loads, so that --help can list the models.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchthresh.models.named import NamedModel, ProcessSpec
from torchthresh.models.parameters import EXP, POSITIVE, Bijection, Parameter, Prior
from torchthresh.remedies import Message, State, joined

if TYPE_CHECKING:
    from torchthresh.io.ancestors import HiddenStates
    from torchthresh.models.data import Data
    from torchthresh.models.responses import ResponseSpec

Cell = tuple[int, int]
RateName = Callable[[int, int], str | None]
"""From two different states of a chain, to the parameter that is the rate from one to the other, if any."""

# The range of a rate, times the tree's height.
_SLOWEST, _FASTEST = 1e-9, 1e5
# The standard deviation of the default prior for the logarithm of a rate.
_PRIOR_WIDTH = 2.0
_MOST_NAMED = 3


@dataclass(frozen=True)
class ChainSpec(ProcessSpec):
    rate: RateName
    """Not a lambda, since a fit must pickle."""
    hidden: "HiddenStates" = ()
    ordered: bool = False

    has_rate_matrix = True

    def parameters(self, data: "Data") -> list[Parameter]:
        """By default, a lineage is expected to change about once between the root and a tip."""
        height, num_states = data.tree.height, data.num_states
        cells_of: dict[str, list[Cell]] = {}
        for cell, name in self.cells(num_states).items():
            cells_of.setdefault(name, []).append(cell)
        prior = Prior("LogNormal", (-math.log((num_states - 1) * height), _PRIOR_WIDTH))
        parameters = []
        for name, cells in cells_of.items():
            label, description = self.wording(cells, num_states, only_rate=len(cells_of) == 1)
            parameters.append(
                Parameter(
                    name,
                    lambda _: Bijection(EXP, 1 / height),
                    lambda _: prior,
                    bounds=(math.log(_SLOWEST), math.log(_FASTEST)),
                    limits=(_SLOWEST / height, _FASTEST / height),
                    domain=POSITIVE,
                    label=label,
                    description=description if "[" in name else None,
                )
            )
        return parameters

    def options(self, response: "ResponseSpec") -> set[str]:
        return {"root"}

    def hidden_states(self, num_states: int) -> "HiddenStates":
        return self.hidden

    def seen_as(self, num_states: int) -> tuple[int, ...]:
        """The state that each of the chain's own is seen as."""
        return tuple(seen for seen, _ in self.hidden_states(num_states)) or tuple(range(num_states))

    def cells(self, num_states: int) -> dict[Cell, str]:
        """The parameter in each cell of the rate matrix."""
        pairs = itertools.permutations(range(len(self.seen_as(num_states))), 2)
        return {pair: name for pair in pairs if (name := self.rate(*pair)) is not None}

    def wording(self, cells: list[Cell], num_states: int, only_rate: bool) -> tuple[Message | None, Message]:
        """The `label` and the `description` of the parameter in these cells."""
        names = [Message(State(seen), f" ({kind})" if kind else "") for seen, kind in self.hidden_states(num_states)]
        names = names or [Message(State(state)) for state in range(num_states)]
        labels, phrases = [], []
        for start, end in cells:
            if (end, start) not in cells:
                labels.append(Message(names[start], " -> ", names[end]))
                phrases.append(Message("from ", names[start], " to ", names[end]))
            elif start < end:
                labels.append(Message(names[start], " <-> ", names[end]))
                phrases.append(Message("between ", names[start], " and ", names[end]))
        if only_rate and len(labels) > _MOST_NAMED:
            return Message("any change"), Message("the rate of change")
        return joined(", ", labels), Message("the rate ", joined(" and ", phrases))


@dataclass(frozen=True)
class HiddenRatesSpec(ChainSpec):
    """`rate` holds in each of two classes. The chain's states are the slow class's, and then the fast one's."""

    def hidden_states(self, num_states: int) -> "HiddenStates":
        return tuple((state, speed) for speed in ("slow", "fast") for state in range(num_states))

    def cells(self, num_states: int) -> dict[Cell, str]:
        cells = {}
        for shift, speed in (0, "slow"), (num_states, "fast"):
            for start, end in itertools.permutations(range(num_states), 2):
                cells[start + shift, end + shift] = f"{speed}_{self.rate(start, end)}"
        for state in range(num_states):
            cells[state, state + num_states] = "slow_to_fast"
            cells[state + num_states, state] = "fast_to_slow"
        return cells


@dataclass(frozen=True)
class CustomChainSpec(ChainSpec):
    pattern: tuple[tuple[int, ...], ...] = ()
    """Cells with the same number share a rate, and 0 forbids a change."""

    def options(self, response: "ResponseSpec") -> set[str]:
        return {"root", "rates"}

    def cells(self, num_states: int) -> dict[Cell, str]:
        """A rate is named after its first cell."""
        names: dict[int, str] = {}
        allowed = {cell: name for cell, name in super().cells(num_states).items() if self.pattern[cell[0]][cell[1]]}
        return {(i, j): names.setdefault(self.pattern[i][j], name) for (i, j), name in allowed.items()}


def _equal(start: int, end: int) -> str:
    return "rate"


def _all_different(start: int, end: int) -> str:
    return f"rate[{start},{end}]"


def _symmetric(start: int, end: int) -> str:
    return _all_different(min(start, end), max(start, end))


def _steps(start: int, end: int) -> str | None:
    return _all_different(start, end) if abs(start - end) == 1 else None


def _symmetric_steps(start: int, end: int) -> str | None:
    return _symmetric(start, end) if abs(start - end) == 1 else None


def _one_step_rate(start: int, end: int) -> str | None:
    return "rate" if abs(start - end) == 1 else None


def _two_step_rates(start: int, end: int) -> str | None:
    return {(0, 1): "precursor_rate", (1, 2): "trait_rate"}.get((min(start, end), max(start, end)))


def _markov(name: str, help: str, chain: ChainSpec, **facts: Any) -> NamedModel:
    return NamedModel(name, help, chain, "states", ordered=chain.ordered, **facts)


def _precursor(name: str, help: str, rate: RateName) -> NamedModel:
    chain = ChainSpec(rate, ((0, "no precursor"), (0, "precursor"), (1, "")), ordered=True)
    return _markov(name, help, chain, binary=True, compared=True)


MARKOV = [
    _markov("mk-er", "A Markov chain with equal rates.", ChainSpec(_equal), compared=True),
    _markov("mk-ard", "A Markov chain with all rates different.", ChainSpec(_all_different), compared=True),
    _markov(
        "mk-hidden",
        "The same, in a slow and a fast class that lineages switch between.",
        HiddenRatesSpec(_all_different),
        most_states=4,
    ),
    _markov(
        "mk-sym", "A rate for each pair of states, the same both ways.", ChainSpec(_symmetric), with_two_states="mk-er"
    ),
    _markov(
        "mk-ordered",
        "Steps between neighbouring states only.",
        ChainSpec(_steps, ordered=True),
        with_two_states="mk-ard",
    ),
    _markov(
        "mk-ordered-sym",
        "The same, with equal rates up and down.",
        ChainSpec(_symmetric_steps, ordered=True),
        with_two_states="mk-er",
    ),
    _markov("mk-custom", "Only the changes that you allow with --rates.", CustomChainSpec(_all_different)),
    _precursor("precursor-1", "A trait that needs a hidden precursor, with one rate.", _one_step_rate),
    _precursor("precursor-2", "The same, with a rate for the precursor and one for the trait.", _two_step_rates),
]
