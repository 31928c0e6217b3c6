"""Ancestors that are averaged over the posterior of the parameters, and perhaps over models."""

from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor

from torchthresh.arguments import Value
from torchthresh.distributions.ancestors import Nodes
from torchthresh.inference.ancestors import (
    Part,
    average,
    averaged_cdf,
    averaged_density,
    averaged_quantile,
    forgotten_root,
)
from torchthresh.messages import FitWarning, warn
from torchthresh.results.averages import AveragedAncestors

AVERAGED = "integrated"
"""The `root` of such a result."""


class PosteriorAncestors(AveragedAncestors):
    """`mean`, `variance` and `state_probs` at every node. A field is None if the model has no such thing."""

    hidden_probs: Tensor | None = None
    """`[num_nodes, num_hidden]` For a Markov chain's own states."""
    parts: tuple[Part, ...] = ()

    def __new__(
        cls, *fields: Any, hidden_probs: Tensor | None = None, parts: Sequence[Part] = (), **named: Any
    ) -> Self:
        result = super().__new__(cls, *fields, **named)
        result.hidden_probs, result.parts = hidden_probs, tuple(parts)
        return result


class PosteriorValues(PosteriorAncestors):
    """The same for a liability or a continuous trait, whose whole distribution can be asked for.

    The arguments are those of `AncestralValues`. Each call goes through all the draws again.
    """

    def density(self, points: Value, nodes: Nodes = None) -> Tensor:
        assert self.mean is not None
        assert self.variance is not None
        return averaged_density(self.parts, self.mean, self.variance, points, nodes)

    def cdf(self, points: Value, nodes: Nodes = None) -> Tensor:
        return averaged_cdf(self.parts, points, nodes)

    def quantile(self, probs: Value, nodes: Nodes = None) -> Tensor:
        return averaged_quantile(self.parts, probs, nodes)


def ancestors_over(parts: Sequence[Part], states: Sequence[str] | None) -> PosteriorAncestors:
    mean, variance, probs, hidden, context, source, parts = average(parts)
    if (doubt := forgotten_root(parts)) is not None:
        warn(doubt, FitWarning)
    has_root = any(part.spec.process.has_root_mean for part in parts)
    context = context._replace(states=states, root=AVERAGED if has_root else None)
    kind = PosteriorAncestors if mean is None else PosteriorValues
    return kind(mean, variance, probs, hidden_probs=hidden, parts=parts, context=context, map_source=source)
