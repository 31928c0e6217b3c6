"""A model together with its data: the function that a search climbs."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchthresh.inference.data import Data
from torchthresh.inference.models.record import Parameter, Values
from torchthresh.inference.optimisers.bounded import Search


class Null(NamedTuple):
    """A model within a family, with `df` fewer parameters."""

    df: int
    held: dict[str, float] | None = None
    log_likelihood: float | None = None
    """Its optimum, if that is known without a search."""


@dataclass(frozen=True, eq=False)
class Family(ABC):
    data: Data
    fixed: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    """Parameters that are held at a value."""

    @abstractmethod
    def _parameters(self) -> list[Parameter]: ...

    @abstractmethod
    def distribution(self, values: Values, validate: bool | None) -> Any: ...

    @cached_property
    def parameters(self) -> list[Parameter]:
        return self._parameters()

    @property
    def bounds(self) -> np.ndarray:
        """As for `Search`."""
        bounds = [(0.0, 0.0) if each.name in self.fixed else each.bounds for each in self.parameters]
        return np.array(bounds, dtype=np.float64)

    @property
    def has_gentle_peaks(self) -> bool:
        """Whether a few quasi-Newton steps from each start are likely to do, and each step is dear."""
        return False

    def search(self) -> Search:
        return Search(self.log_likelihood, self.bounds, self.data.y.device)

    def holding(self, held: dict[str, float]) -> Self:
        return replace(self, fixed=held)

    def nulls(self) -> dict[str, Null]:
        """What `Fit.lr_tests` tests."""
        return {term: Null(len(slopes), dict.fromkeys(slopes, 0.0)) for term, slopes in self.data.terms.items()}

    @property
    def discrete(self) -> bool:
        return True

    def recipe(self) -> dict[str, Any]:
        """What a saved fit keeps, for `load_fit` to make this again."""
        return {"data": self.data}

    def simulate(self, values: Values, count: int) -> Tensor:
        """`[count, num_tips]` Traits that are coded as `data` is."""
        return self.distribution(values, False).sample((count,))

    def labels(self, states: Sequence[str] | None) -> dict[str, str]:
        """What those parameters mean whose names hold the numbers of states."""
        return {}

    def agreement(self) -> tuple[int, int] | None:
        """The number of starts, and how many of them led to the optimum, if there were many."""
        return None

    def doubts(self) -> list[str]:
        """Reasons to think that the search missed the highest peak."""
        return []

    def why_on_bound(self, values: Values, name: str) -> str | None:
        """What it means that this parameter's optimum is on a bound, if there is more to say than that."""
        return None

    def grouped(self, flat: dict[str, float]) -> dict[str, Any]:
        """Values as `Fit.params` has them: the root mean first, and the thresholds as one list."""
        thresholds = [value for name, value in flat.items() if name.startswith("thresholds[")]
        others = sorted(
            (item for item in flat.items() if not item[0].startswith("thresholds[")),
            key=lambda item: item[0] != "root_mean",
        )
        return dict[str, Any](others) | ({"thresholds": [0.0, *thresholds]} if thresholds else {})

    def same_at(self, start: np.ndarray) -> "Family":
        """A family with the same parameters and, for the shape at this start, the same likelihood at less cost."""
        return self

    def error_estimate(self, distribution: Any) -> float:
        """How far refinement moves the log-likelihood, if that needs checking."""
        return 0.0

    def ancestral(self, values: Values, root: str) -> Any:
        """The posterior at every node. `root` is as for `Fit.ancestral`, if the model has a value for it."""
        return self.data.ancestral(self.distribution(values, None))

    def limits(self, values: Values) -> list[tuple[float, tuple[str, ...]]]:
        """Log-likelihoods that are known to be approached as some parameters grow without end, with their names."""
        return []

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "parameters"}

    def values(self, point: Tensor) -> Values:
        values: Values = {}
        for parameter, coordinate in zip(self.parameters, point.unbind(-1), strict=True):
            held = self.fixed.get(parameter.name)
            values[parameter.name] = parameter.value(coordinate, values) if held is None else held + 0 * coordinate
        return values

    def point_of(self, wanted: Sequence[float]) -> np.ndarray:
        """The inverse of `values`. Each value rises with its own coordinate, given those before it."""
        from scipy.optimize import brentq

        point = np.zeros(len(self.parameters))

        def excess(coordinate: float, at: int) -> float:
            point[at] = coordinate
            return float(self.values(self.data.y.new_tensor(point))[self.parameters[at].name]) - wanted[at]

        for at, (low, high) in enumerate(self.bounds.clip(-1e9, 1e9)):
            ends = [end for end in (low, high) if abs(excess(end, at)) <= 1e-14 * abs(wanted[at])]
            point[at] = ends[0] if ends else brentq(excess, low, high, (at,), xtol=1e-15, maxiter=500)
        return point

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """Of the values in the coordinates. The map is cheap and smooth, so differences serve."""
        middle, steps = self.data.y.new_tensor(point), self.data.y.new_tensor(1e-6 * np.eye(len(point)))
        ahead, behind = (torch.stack(list(self.values(middle + side).values())) for side in (steps, -steps))
        return (ahead - behind).cpu().numpy() / 2e-6

    def log_likelihood(self, point: Tensor) -> Tensor:
        return self.data.score(self.distribution(self.values(point), False))

    def starts(self) -> list[np.ndarray]:
        return [np.array(start) for start in itertools.product(*(parameter.starts for parameter in self.parameters))]
