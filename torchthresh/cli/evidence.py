"""The options that add to a trait: known ancestors, noise at the tips, and the changes that can happen."""

import math
import re
from collections.abc import Sequence

import torch
from torch import Tensor

from torchthresh.api.columns import Column
from torchthresh.api.known import with_values
from torchthresh.io import Traits
from torchthresh.io.tables.cells import number
from torchthresh.messages import listed, suggestion
from torchthresh.models.data import observed_tips


def known_nodes(given: Sequence[str] | None) -> list[tuple[str, str]]:
    """The tips and the state of each `--known`."""
    parts = [text.rpartition("=") for text in given or ()]
    if bad := ["".join(each) for each in parts if not (each[0].strip() and each[2].strip())]:
        raise ValueError(f"--known takes TIP,TIP=STATE, such as Homo,Pan=present, not {bad[0]!r}.")
    return [(tips, state.strip()) for tips, _, state in parts]


def with_known(column: Column, states: Sequence[str]) -> Column:
    values = [
        _measurement(each) if column.states is None else _state("--known", each, column.states) for each in states
    ]
    noise = column.tip_variance
    noise = None if noise is None else torch.cat([noise, noise.new_zeros(len(values))])
    return column._replace(y=with_values(column.y, values), tip_variance=noise)


def with_noise(column: Column, table: Traits, std_error: str | None, tip_variance: str | None) -> Column:
    """It takes the place of the errors that several rows for a tip would give."""
    if std_error is not None and tip_variance is not None:
        raise ValueError("Give --std-error or --tip-variance, not both.")
    if std_error is not None and column.states is not None:
        raise ValueError("--std-error is for a continuous trait. For doubt about states, give --probabilities.")
    if std_error is not None:
        return column._replace(tip_variance=_per_tip("--std-error", std_error, table, column.y) ** 2)
    if tip_variance is not None:
        return column._replace(tip_variance=_per_tip("--tip-variance", tip_variance, table, column.y))
    return column


def rate_pattern(given: Sequence[str], states: Sequence[str] | None) -> list[list[int]]:
    """As `fit` takes it, from text such as "a:b=b:a,b:c"."""
    if states is None:
        raise ValueError("--rates is for a discrete trait.")
    pattern = [[0] * len(states) for _ in states]
    for rate, tied in enumerate(filter(str.strip, ",".join(given).split(",")), start=1):
        for change in tied.split("="):
            start, end = _change(change, states)
            if pattern[start][end] or start == end:
                raise ValueError(f"--rates gives {change.strip()!r} twice, or from a state to itself. Leave it out.")
            pattern[start][end] = rate
    return pattern


def _change(text: str, states: Sequence[str]) -> tuple[int, int]:
    """A state's name may itself hold the mark between the two."""
    splits = [(text[: at.start()].strip(), text[at.end() :].strip()) for at in re.finditer(r":|->|>", text)]
    if not splits:
        raise ValueError(f"--rates takes changes as FROM:TO, such as {states[0]}:{states[-1]}, not {text.strip()!r}.")
    start, end = next((pair for pair in splits if set(pair) <= set(states)), splits[0])
    return _state("--rates", start, states), _state("--rates", end, states)


def _state(option: str, name: str, states: Sequence[str]) -> int:
    if name not in states:
        raise ValueError(f"{option} names no state: {name!r}.{suggestion(name, states)} They are {listed(states, 20)}.")
    return states.index(name)


def _measurement(text: str) -> float:
    if (value := number(text)) is None or not math.isfinite(value):
        raise ValueError(f"--known must give a number for a continuous trait, not {text!r}.")
    return value


def _per_tip(option: str, text: str, table: Traits, y: Tensor) -> Tensor:
    one = None if text in table.columns else number(text)
    values = table.continuous(text) if one is None else torch.full((len(y),), one, dtype=torch.float64)
    usable = (values >= 0) & values.isfinite()
    if tips := table.tips_where(observed_tips(y) & ~usable):
        raise ValueError(
            f"{option} {text} must be a number of at least 0 at each tip that has the trait, but is not at "
            f"{listed(tips)}. Fill those in, with 0 for no error, or --drop them."
        )
    return values.where(usable, 0.0)
