"""A tip's factor, and the gradient of the log-likelihood in what it is made of."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats, Ints
from torchthresh.pruning.direct.functions import Accuracy, LogFunction, tabulate
from torchthresh.pruning.direct.integrals import Quadrature


class Interval(NamedTuple):
    """One tip's data: its line cut into states, each with a weight."""

    cuts: Floats
    weights: Floats
    cut_columns: Ints
    """Where each cut's gradient goes."""
    weight_columns: Ints | None
    """Likewise; None if the weights have none."""


class Tip(ABC):
    @abstractmethod
    def factor(self, span: float, tolerance: float) -> LogFunction: ...

    @abstractmethod
    def furthest(self) -> float:
        """How far from 0 the data may draw the liability."""

    @abstractmethod
    def add_gradient(self, outside: LogFunction | None, posterior: Quadrature, gradient: Floats) -> None:
        """`outside` times the factor is the posterior, up to `posterior.log_total`. None is the point 0."""


class Steps(Tip):
    """Tips that are joined by length 0 share one liability, and so one factor."""

    def __init__(self, members: list[Interval]) -> None:
        self.members = members
        cuts = np.concatenate([each.cuts for each in members])
        owners = np.repeat(np.arange(len(members)), [len(each.cuts) for each in members])
        # Equal cuts keep an order, with a step of no width between them. Their gradients then add up rightly.
        order = np.argsort(cuts, kind="stable")
        self.cuts, self.columns = cuts[order], np.concatenate([each.cut_columns for each in members])[order]
        self.states = [np.append(0, np.cumsum(owners[order] == member)) for member in range(len(members))]
        self.log_weights = np.sum(
            [np.log(each.weights)[states] for each, states in zip(members, self.states, strict=True)], axis=0
        )

    def narrow(self, width: float) -> tuple[float, float] | None:
        """If it is one interval of at most this width: its middle, and the logarithm of its integral."""
        allowed = self.log_weights > -np.inf
        if len(self.cuts) != 2 or allowed[0] or allowed[2] or not 0 < self.cuts[1] - self.cuts[0] <= width:
            return None
        return float(self.cuts.mean()), math.log(self.cuts[1] - self.cuts[0]) + self.log_weights[1]

    def factor(self, span: float, tolerance: float) -> LogFunction:
        edges = np.concatenate([[-span], self.cuts.clip(-span, span), [span]])
        wide = np.diff(edges) > 0
        return LogFunction.of_steps(np.append(-span, edges[1:][wide]), self.log_weights[wide])

    def furthest(self) -> float:
        edges = np.concatenate([[-np.inf], self.cuts, [np.inf]])
        distances = np.abs(np.clip(0.0, edges[:-1], edges[1:]))
        return float(distances[self.log_weights > -np.inf].max(initial=0.0))

    def add_gradient(self, outside: LogFunction | None, posterior: Quadrature, gradient: Floats) -> None:
        if outside is not None:
            heights = outside.at(self.cuts) - posterior.log_total
            change = np.exp(heights + self.log_weights[:-1]) - np.exp(heights + self.log_weights[1:])
            np.add.at(gradient, self.columns, change)
        masses = np.bincount(
            np.searchsorted(self.cuts, (posterior.low + posterior.high) / 2),
            posterior.masses.sum(1),
            len(self.log_weights),
        )
        for member, states in zip(self.members, self.states, strict=True):
            if member.weight_columns is not None:
                np.add.at(gradient, member.weight_columns[states], masses / member.weights[states])


class Smooth(Tip):
    """Any smooth factor. Its gradient is in a shift that is added to the liability."""

    def __init__(self, log_factor: Callable[[Floats], Floats], peak: float, column: int) -> None:
        self.log_factor, self.peak, self.column = log_factor, peak, column

    def factor(self, span: float, tolerance: float) -> LogFunction:
        self.tabulated = tabulate(self.log_factor, np.array([-span, 0.0, span]), Accuracy(tolerance))
        return self.tabulated

    def furthest(self) -> float:
        return abs(self.peak)

    def add_gradient(self, outside: LogFunction | None, posterior: Quadrature, gradient: Floats) -> None:
        gradient[self.column] += posterior.masses.ravel() @ self.tabulated.at(posterior.points.ravel(), 1)
