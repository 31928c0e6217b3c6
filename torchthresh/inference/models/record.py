"""What is known of a named model before there are any data."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from torch import Tensor

Values = dict[str, "Tensor"]


class End(NamedTuple):
    """An end of a parameter's range that is worth testing."""

    value: float
    meaning: str
    held: float
    """The nearest value at which the likelihood can be computed."""
    bounding_df: int = 0
    """If half a chi-squared is not the statistic's law, the degrees of freedom of one whose tail lies above it."""

    @property
    def no_signal(self) -> bool:
        return self.meaning == "no signal"


class Parameter(NamedTuple):
    name: str
    value: Callable[["Tensor", Values], "Tensor"]
    """From its coordinate in the search, and the values of the parameters before it."""
    starts: tuple[float, ...] = (0.0,)
    """If there are several, the likelihood is first profiled at each. The last is a moderate value."""
    bounds: tuple[float, float] = (-math.inf, math.inf)
    """The range of its coordinate."""
    limits: tuple[float, float] = (-math.inf, math.inf)
    """The range of its value."""
    extremes: tuple[float, float] | None = None
    """The ends of its true range, if the likelihood cannot be computed so far. An interval that passes a limit ends
    there."""
    ends: tuple[End, ...] = ()


@dataclass(frozen=True)
class Model:
    name: str
    help: str
    _: KW_ONLY
    discrete: bool = True
    """Whether its data are states or weights. If not, they are values."""
    ordered: bool = False
    """Whether the order of the states matters to it."""
    binary: bool = False
    """Whether it takes only two states."""
    takes_weights: bool = True
    """Whether it can use an ambiguous tip."""
    compared: bool = False
    """Whether `compare` fits it by default."""
    with_two_states: str | None = None
    """The model that it then is."""
    most_states: int = 50
    """With more, `compare` fits it only by name."""

    @property
    def options(self) -> set[str]:
        """The arguments of `fit` that it takes."""
        raise NotImplementedError
