"""A model's parameter: its range, its coordinate in a search, its starts and its prior. This does not import torch."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from torchthresh.remedies import Message

if TYPE_CHECKING:
    from torch import Tensor

Values: TypeAlias = "dict[str, Tensor]"
"""Parameters by name. They may have batch dimensions."""
Number: TypeAlias = "Tensor | float"
Range: TypeAlias = tuple[float, float]

REAL, POSITIVE, SHARE = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)


class Link(NamedTuple):
    """An increasing function."""

    forward: "Callable[[Tensor], Tensor]"
    inverse: "Callable[[Tensor], Tensor]"
    log_derivative: "Callable[[Tensor], Tensor]"


IDENTITY = Link(lambda u: u, lambda x: x, lambda u: 0 * u)
EXP = Link(lambda u: u.exp(), lambda x: x.log(), lambda u: u)
EXPM1 = Link(lambda u: u.expm1(), lambda x: x.log1p(), lambda u: u)
SQUARE = Link(lambda u: u**2, lambda x: x.sqrt(), lambda u: (2 * u).log())
TANH = Link(lambda u: u.tanh(), lambda x: x.atanh(), lambda u: -2 * u.cosh().log())
SIGMOID = Link(lambda u: u.sigmoid(), lambda x: x.logit(), lambda u: (u.sigmoid() * (-u).sigmoid()).log())


class Bijection(NamedTuple):
    """`value = shift + scale * link(coordinate)`, with a positive scale. None stands for a scale of 1, or no shift."""

    link: Link = IDENTITY
    scale: "Number | None" = None
    shift: "Number | None" = None

    def __call__(self, coordinate: "Tensor") -> "Tensor":
        value = self.link.forward(coordinate)
        if self.scale is not None:
            value = value * self.scale
        return value if self.shift is None else self.shift + value

    def inverse(self, value: "Tensor") -> "Tensor":
        if self.shift is not None:
            value = value - self.shift
        return self.link.inverse(value if self.scale is None else value / self.scale)

    def log_jacobian(self, coordinate: "Tensor") -> "Tensor":
        """The logarithm of the derivative of the value in the coordinate."""
        log_derivative = self.link.log_derivative(coordinate)
        if self.scale is None:
            return log_derivative
        return log_derivative + (math.log(self.scale) if isinstance(self.scale, float | int) else self.scale.log())


class Prior(NamedTuple):
    """A default prior: the distribution of `pyro.distributions` that is called `family`, with these `arguments`."""

    family: str
    arguments: tuple[Number, ...]
    site: str | None = None
    """The name of what has this distribution, if that may be something other than the parameter."""
    to_parameter: Bijection | None = None
    """From the site's value, if the two differ."""
    words: str = ""
    """The prior in words, for when its arguments depend on other parameters."""


class NullValue(NamedTuple):
    """An end of a parameter's range at which the model becomes a simpler one."""

    value: float
    meaning: str
    held: float
    """The nearest value at which the likelihood can be computed."""
    bounding_df: int = 0
    """If the test's statistic is not half a chi-squared: the degrees of freedom of one whose tail lies above it."""

    @property
    def no_signal(self) -> bool:
        return self.meaning == "no signal"


@dataclass(frozen=True)
class Parameter:
    name: str
    bijection: Callable[[Values], Bijection]
    """From a coordinate of order 1 to the value, given the values of the parameters before this one."""
    prior: Callable[[Values], Prior]
    """Given those same values. It must be proper, and must not depend on the unit of the branch lengths."""
    _: KW_ONLY
    starts: tuple[float, ...] = (0.0,)
    """Coordinates. If there are several, the likelihood is first profiled at each. The last is a moderate value."""
    probes: tuple[float, ...] = ()
    """Further coordinates, close enough together to show every peak. They are tried where that costs little."""
    sharp: bool = False
    """Whether the likelihood may change ever more sharply towards the upper bound, as it does when noise vanishes."""
    bounds: Range = REAL
    """The range of the coordinate in a search."""
    limits: Range = REAL
    """The range of the value in a search."""
    domain: Range = REAL
    """The values for which the model is defined."""
    interval_reaches_domain: bool = False
    """Whether an interval that passes a limit ends at the domain's end, rather than at that limit."""
    max_step: float = 1.0
    """The furthest that one step may move the coordinate, when the likelihood is expensive."""
    null_values: tuple[NullValue, ...] = ()
    label: Message | None = None
    """For a table, if the name holds numbers of states: "absent -> present"."""
    description: Message | None = None
    """The same for a sentence: "the rate from 'absent' to 'present'"."""
    on_bound: Callable[[float], Message] | None = None
    """What an estimate on a bound means, if there is more to say than that it is."""

    @property
    def in_words(self) -> Message:
        return self.description or Message(repr(self.name))


def share(name: str, starts: tuple[float, ...], bounds: Range, null_values: tuple[NullValue, ...]) -> Parameter:
    """A share of the variance, which is its own coordinate, with a uniform prior. At 1, the tips have no noise."""
    near_one = [1 - 10 ** (-power / 2) for power in range(2, 17)]
    probes = [value for value in (0.0, 0.1, 0.25, 0.45, 0.65, 0.8, *near_one) if value < bounds[1]] + [bounds[1]]
    return Parameter(
        name,
        lambda _: Bijection(),
        lambda _: Prior("Uniform", (0.0, bounds[1])),
        starts=starts,
        probes=tuple(max(value, bounds[0]) for value in probes),
        sharp=bounds[1] == 1,
        bounds=bounds,
        limits=bounds,
        domain=SHARE,
        null_values=null_values,
    )


def correlation(limit: float, start: float = 0.0, reaches_one: bool = True) -> Parameter:
    """A correlation that a search takes no further from 0 than `limit`."""
    furthest = math.atanh(limit) if limit < 1 else 20.0  # Whose tanh rounds to 1.
    return Parameter(
        "correlation",
        lambda _: Bijection(TANH),
        lambda _: Prior("Uniform", (-1.0, 1.0)),
        starts=(math.atanh(start),),
        bounds=(-furthest, furthest),
        limits=(-limit, limit),
        domain=(-1.0, 1.0),
        interval_reaches_domain=reaches_one,
    )
