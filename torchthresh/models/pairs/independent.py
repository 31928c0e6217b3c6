"""Two discrete traits that each follow a model of their own."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchthresh.histories.sources import Source
from torchthresh.io.nodes import Context
from torchthresh.models.data import Data
from torchthresh.models.pairs.ancestors import PairAncestors
from torchthresh.models.parameters import Parameter, Values
from torchthresh.models.spec import ModelSpec
from torchthresh.remedies import Message

ORDINALS = "first", "second"


def joined(first: Data, second: Data) -> Data:
    """One trait whose state is `first * second.num_states + second`, as weights."""
    return replace(first, y=(first.weights[:, :, None] * second.weights[:, None, :]).flatten(1))


@dataclass(frozen=True, eq=False)
class PairSpec(ModelSpec):
    """`data` is the two traits `joined`. The coordinates are the first trait's, and then the second's."""

    singles: tuple[ModelSpec, ...] = field(kw_only=True)

    @abstractmethod
    def name_of(self, which: int, name: str) -> str:
        """What the pair calls a parameter of one trait."""

    @abstractmethod
    def map_source(self, values: Values, root: str | None) -> Source | None:
        """What draws maps of both traits."""

    def list_parameters(self) -> list[Parameter]:
        return [self._renamed(which, each) for which, part in enumerate(self.parts) for each in part.parameters]

    @cached_property
    def parts(self) -> tuple[ModelSpec, ...]:
        """The `singles`, holding whatever the pair holds."""
        return tuple(single.holding(self.own(which, self.fixed)) for which, single in enumerate(self.singles))

    @property
    def factors(self) -> tuple[ModelSpec, ...]:
        return self.parts

    def own(self, which: int, values: Mapping[str, Any]) -> dict[str, Any]:
        """One trait's values, by its own names."""
        names = {name: self.name_of(which, name) for name in self.singles[which].parameters.names}
        return {name: values[in_pair] for name, in_pair in names.items() if in_pair in values}

    def log_likelihood(self, values: Values, validate: bool = False) -> Tensor:
        first, second = (
            part.log_likelihood(self.own(which, values), validate) for which, part in enumerate(self.parts)
        )
        return first + second

    @torch.no_grad()
    def ancestors(self, values: Values, root: str | None = None, states: Sequence[str] | None = None) -> PairAncestors:
        both: list[Any] = [part.ancestors(self.own(which, values), root) for which, part in enumerate(self.parts)]
        joint = both[0].state_probs[:, :, None] * both[1].state_probs[:, None, :]
        mean = variance = None
        if self.process.has_node_values:
            mean, variance = torch.stack([each.mean for each in both]), torch.stack([each.variance for each in both])
        context = Context(self.data.tree, states, both[0].root)
        return PairAncestors(self.log_likelihood(values), joint, mean, variance, context, self.map_source(values, root))

    def recipe(self) -> dict[str, Any]:
        return {"traits": [single.data for single in self.singles]}

    def _renamed(self, which: int, parameter: Parameter) -> Parameter:
        description = parameter.description
        if description is not None:
            description = Message(description.of_trait(which), f" in the {ORDINALS[which]} trait")
        return replace(
            parameter,
            name=self.name_of(which, parameter.name),
            bijection=lambda values: parameter.bijection(self.own(which, values)),
            prior=lambda values: parameter.prior(self.own(which, values)),
            label=None,
            description=description,
        )
