"""Two traits that each follow a model of their own."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchthresh.histories.sources import Source
from torchthresh.inference.data import Data
from torchthresh.inference.ml.family import Family
from torchthresh.inference.models.record import Parameter, Values
from torchthresh.inference.pairs.ancestors import PairAncestors


def joined(first: Data, second: Data) -> Data:
    """One trait whose state is `first * second.num_states + second`, as weights."""
    return replace(first, y=(first.weights[:, :, None] * second.weights[:, None, :]).flatten(1))


@dataclass(frozen=True, eq=False)
class Independent(Family):
    """`data` is the two traits `joined`. The coordinates are the first trait's, and then the second's."""

    singles: tuple[Family, Family]

    @abstractmethod
    def name_of(self, which: int, name: str) -> str:
        """What the pair calls a parameter of one trait."""

    @abstractmethod
    def source(self, values: Values, root: str) -> Source | None:
        """What draws maps of both traits."""

    def _parameters(self) -> list[Parameter]:
        return [
            each._replace(name=self.name_of(which, each.name), value=partial(self._value, which, each))
            for which, part in enumerate(self.parts)
            for each in part.parameters
        ]

    @cached_property
    def parts(self) -> list[Family]:
        """The `singles`, holding whatever the pair holds."""
        return [replace(single, fixed=self.own(which, self.fixed)) for which, single in enumerate(self.singles)]

    def own(self, which: int, values: Any) -> dict[str, Any]:
        """One trait's values, by its own names."""
        names = {each.name: self.name_of(which, each.name) for each in self.singles[which].parameters}
        return {name: values[in_pair] for name, in_pair in names.items() if in_pair in values}

    def log_likelihood(self, point: Tensor) -> Tensor:
        return self._total(self.values(point))

    def doubts(self) -> list[str]:
        return [doubt for single in self.singles for doubt in single.doubts()]

    @torch.no_grad()
    def ancestral(self, values: Values, root: str) -> PairAncestors:
        first, second = (part.ancestral(self.own(which, values), root) for which, part in enumerate(self.parts))
        joint = first.state_probs[:, :, None] * second.state_probs[:, None, :]
        if not hasattr(first, "mean"):
            return PairAncestors(self._total(values), joint)._from(self.source(values, root))
        mean, variance = torch.stack([first.mean, second.mean]), torch.stack([first.variance, second.variance])
        return PairAncestors(self._total(values), joint, mean, variance, root)._from(self.source(values, root))

    def _total(self, values: Values) -> Tensor:
        first, second = (
            part.data.score(part.distribution(self.own(which, values), False)) for which, part in enumerate(self.parts)
        )
        return first + second

    def _value(self, which: int, parameter: Parameter, coordinate: Tensor, values: Values) -> Tensor:
        return parameter.value(coordinate, self.own(which, values))
