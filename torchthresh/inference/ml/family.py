"""A model together with its data: the function that a search climbs."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchthresh.inference.data import Data
from torchthresh.inference.models.record import Parameter, Values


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
    def by_differences(self) -> bool:
        """As for `Search`."""
        return False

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

    def log_likelihood(self, point: Tensor) -> Tensor:
        return self.data.score(self.distribution(self.values(point), False))

    def starts(self) -> list[np.ndarray]:
        return [np.array(start) for start in itertools.product(*(parameter.starts for parameter in self.parameters))]
