"""Markov models. Each says which parameter, if any, is the rate from one state to another."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

from torchthresh.inference.models.record import Model


@dataclass(frozen=True)
class MarkovModel(Model):
    rate: Callable[[int, int], str | None]
    """From two different states of the chain. Not a lambda, since a fit must pickle."""
    observed_as: tuple[int, ...] | None = None
    """The state that each of the chain's is seen as, if some are hidden."""
    kinds: tuple[str, ...] = ()
    """Then, a word for each that tells it from the others that are seen alike."""

    @property
    def options(self) -> set[str]:
        return {"root"}

    def seen_as(self, num_states: int) -> tuple[int, ...]:
        return self.observed_as or tuple(range(num_states))

    def own_states(self, num_states: int) -> tuple[tuple[int, str], ...]:
        """For each of the chain's states, that which is seen, and its word if it needs one."""
        return tuple(itertools.zip_longest(self.seen_as(num_states), self.kinds, fillvalue=""))  # type: ignore[arg-type]

    def cells(self, num_states: int) -> dict[tuple[int, int], str]:
        """The parameter in each cell of the rate matrix."""
        pairs = itertools.permutations(range(len(self.seen_as(num_states))), 2)
        return {pair: name for pair in pairs if (name := self.rate(*pair)) is not None}


@dataclass(frozen=True)
class HiddenRatesModel(MarkovModel):
    """`rate` holds in each of two classes. The chain's states are the slow class's, and then the fast one's."""

    def seen_as(self, num_states: int) -> tuple[int, ...]:
        return 2 * tuple(range(num_states))

    def own_states(self, num_states: int) -> tuple[tuple[int, str], ...]:
        return tuple((state, speed) for speed in ("slow", "fast") for state in range(num_states))

    def cells(self, num_states: int) -> dict[tuple[int, int], str]:
        cells = {}
        for shift, speed in (0, "slow"), (num_states, "fast"):
            for start, end in itertools.permutations(range(num_states), 2):
                cells[start + shift, end + shift] = f"{speed}_{self.rate(start, end)}"
        for state in range(num_states):
            cells[state, state + num_states] = "slow_to_fast"
            cells[state + num_states, state] = "fast_to_slow"
        return cells


@dataclass(frozen=True)
class CustomModel(MarkovModel):
    pattern: tuple[tuple[int, ...], ...] = ()
    """Cells with the same number share a rate, and 0 forbids a change."""

    @property
    def options(self) -> set[str]:
        return {"root", "rates"}

    def cells(self, num_states: int) -> dict[tuple[int, int], str]:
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


def _precursor(name: str, help: str, rate: Callable[[int, int], str | None]) -> MarkovModel:
    """The chain's states are absent, precursor and present."""
    return MarkovModel(
        name, help, rate, (0, 0, 1), ("no precursor", "precursor", ""), ordered=True, binary=True, compared=True
    )


MARKOV = [
    MarkovModel("mk-er", "A Markov chain with equal rates.", _equal, compared=True),
    MarkovModel("mk-ard", "A Markov chain with all rates different.", _all_different, compared=True),
    HiddenRatesModel(
        "mk-hidden", "The same, in a slow and a fast class that lineages switch between.", _all_different, most_states=4
    ),
    MarkovModel("mk-sym", "A rate for each pair of states, the same both ways.", _symmetric, with_two_states="mk-er"),
    MarkovModel(
        "mk-ordered", "Steps between neighbouring states only.", _steps, ordered=True, with_two_states="mk-ard"
    ),
    MarkovModel(
        "mk-ordered-sym",
        "The same, with equal rates up and down.",
        _symmetric_steps,
        ordered=True,
        with_two_states="mk-er",
    ),
    CustomModel("mk-custom", "Only the changes that you allow with --rates.", _all_different),
    _precursor("precursor-1", "A trait that needs a hidden precursor, with one rate.", _one_step_rate),
    _precursor("precursor-2", "The same, with a rate for the precursor and one for the trait.", _two_step_rates),
]
