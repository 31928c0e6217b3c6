"""What a model can tell a search about its likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from torchthresh.compiled import Floats

Evaluate: TypeAlias = Callable[[Floats, bool], tuple[float, Floats]]
"""From a point, and whether the gradient is wanted, to the log-likelihood and its gradient."""

EXACT, CLOSE, ROUGH = 1e-4, 1e-3, 1e-2
"""The tolerances of an expensive likelihood: for a fit, for its profiles and ancestors, and for most of its search."""


class SearchHints(NamedTuple):
    use_quasi_newton: bool = False
    """Whether a few quasi-Newton steps from each start are likely to do."""
    noisy_gradient: bool = False
    """Whether the gradient has more than the usual rounding, and a far bound may be slow to compute."""
    many_peaks: bool = False
    """Whether it needs many starts. The coordinates are then logarithms of rates, in units of the tree's height."""
    tolerance: float | None = None
    """That of a likelihood which takes so long that it is computed only to a tolerance."""

    @property
    def expensive(self) -> bool:
        return self.tolerance is not None


class Solution(NamedTuple):
    """The maximum over the coordinates that have a closed form."""

    value: float
    """NaN if it should be computed afresh."""
    coordinates: Floats
    covariance: Floats
    """Theirs, with the other coordinates held."""
    checked: bool = False
    """Whether `value` is known to need no warning."""


class Concentrated(ABC):
    """A likelihood that needs a search only in its first `num_searched` coordinates."""

    num_searched: int = 0

    @abstractmethod
    def solve(self, points: Floats) -> list[Solution]:
        """At `[rows, num_searched]` points. Where that fails, the value is minus infinity."""

    def starts(self) -> Floats:
        """`[rows, num_searched]`"""
        raise NotImplementedError
