"""Threshold models of two traits. Each liability has rate 1 and a first threshold of 0, as it does alone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.distributions import PhyloMultiThreshold
from torchthresh.histories.sources import Source
from torchthresh.io.nodes import Context
from torchthresh.models.latent.joint import JointSpec
from torchthresh.models.pairs.ancestors import PairAncestors
from torchthresh.models.pairs.edges import Edge, can_share_a_liability
from torchthresh.models.pairs.independent import PairSpec
from torchthresh.models.pairs.shared import SharedLiability
from torchthresh.models.parameters import Parameter, Values, correlation
from torchthresh.models.responses import thresholds_in
from torchthresh.models.shortcuts import SearchHints
from torchthresh.models.spec import ModelSpec, Submodel
from torchthresh.pruning.methods import Spectral
from torchthresh.remedies import Argument, Message, Option, Remedy

# The likelihood's cost grows as 1 / (1 - r²).
STAGES = 0.98, 0.995, 0.999
SAMPLER = Remedy(Option("--bayes"), otherwise=Remedy(Argument("correlations"), otherwise=Remedy("a sampler")))


@dataclass(frozen=True, eq=False)
class _Liabilities(JointSpec, PairSpec):
    def name_of(self, which: int, name: str) -> str:
        stem, bracket, index = name.partition("[")
        return f"{stem}[{which}]{bracket}{index}"

    def distribution(
        self, values: Values, validate: bool | None = None, root_variance: float = 0.0
    ) -> PhyloMultiThreshold:
        root_mean = torch.stack([values["root_mean[0]"], values["root_mean[1]"]])
        same = torch.eye(2, dtype=root_mean.dtype, device=root_mean.device)
        thresholds = [
            thresholds_in(self.own(which, values), single.data.num_states) for which, single in enumerate(self.singles)
        ]
        if "correlation" in values and (values["correlation"].abs() == 1).all():
            sign = values["correlation"].item()
            return SharedLiability(self.data.tree, sign, root_mean, root_variance, thresholds, validate)
        return PhyloMultiThreshold(
            self.data.tree,
            correlation=same + values.get("correlation", 0.0) * (1 - same),
            root_mean=root_mean,
            root_variance=root_variance,
            thresholds=thresholds,
            method=Spectral(self.tolerance),
            validate_args=validate,
        )

    @property
    def states(self) -> Tensor:
        return torch.stack([single.data.y for single in self.singles])

    def simulate(self, values: Values, count: int) -> Tensor:
        first, second = self.distribution(values, False).sample((count,)).unbind(-2)
        return first * self.singles[1].data.num_states + second

    def grouped(self, flat: Mapping[str, float]) -> dict[str, Any]:
        each = [single.grouped(self.own(which, flat)) for which, single in enumerate(self.singles)]
        found: dict[str, Any] = {"correlation": flat["correlation"]} if "correlation" in flat else {}
        found["root_mean"] = [own["root_mean"] for own in each]
        if any("thresholds" in own for own in each):
            found["thresholds"] = [own.get("thresholds", [0.0]) for own in each]
        return found


@dataclass(frozen=True, eq=False)
class IndependentLiabilities(_Liabilities):
    def log_likelihood(self, values: Values, validate: bool = False) -> Tensor:
        return PairSpec.log_likelihood(self, values, validate)

    @property
    def hints(self) -> SearchHints:
        return SearchHints()

    def map_source(self, values: Values, root: str | None) -> Source | None:
        """The joint model takes no weights."""
        return None if any(single.data.weighted for single in self.singles) else super().map_source(values, root)


@dataclass(frozen=True, eq=False)
class CorrelatedLiabilities(_Liabilities):
    """The last coordinate is the correlation's."""

    most: float = field(default=STAGES[0], kw_only=True)
    """How far from 0 the correlation may go. It is 1 for a fit that ended there."""

    def list_parameters(self) -> list[Parameter]:
        # A step of 0.5 in the correlation's coordinate at most triples the cost.
        return [*super().list_parameters(), replace(correlation(self.most), max_step=0.5, on_bound=self._on_bound)]

    @property
    def factors(self) -> tuple[ModelSpec, ...]:
        return ()

    def submodels(self) -> list[Submodel]:
        def starts(point: Floats) -> list[Floats]:
            return [np.append(point, 0.0)]

        return [Submodel("independence", factors=self.singles, starts=starts, test="correlation")]

    def with_bounds_excluding(self, refused: Floats, reached: Floats) -> Self:
        return replace(self, most=math.tanh(abs(reached[-1]))) if 0 < abs(reached[-1]) < abs(refused[-1]) else self

    def stages(self) -> list[Self]:
        first = self.most if self.most < 1 else STAGES[0]
        return [replace(self, most=most) for most in (first, *(most for most in STAGES if most > first))]

    def edges(self) -> list[Edge]:
        names = [
            [self.name_of(which, name) for name in single.parameters.names] for which, single in enumerate(self.singles)
        ]
        return [
            Edge(self.data.tree, self.states, sign, names, self.fixed)
            for sign in (1.0, -1.0)
            if self.fixed.get("correlation", sign) == sign and can_share_a_liability(self.states, sign)
        ]

    def with_edges(self) -> Self:
        return replace(self, most=1.0)

    @torch.no_grad()
    def ancestors(self, values: Values, root: str | None = None, states: Sequence[str] | None = None) -> PairAncestors:
        fitted, context = self.distribution(values), Context(self.data.tree, states, root)
        if isinstance(shared := self.distribution(values, False, self.root_variance(root)), SharedLiability):
            return shared.pair_ancestors(self.states, fitted.log_prob(self.states), context)
        found = self.posteriors(values, root)
        joint = found.probabilities.unflatten(-1, fitted.num_states)
        mean = found.mean + torch.stack([values["root_mean[0]"], values["root_mean[1]"]])
        source = self.map_source(values, root)
        return PairAncestors(fitted.log_prob(self.states), joint, mean.T, found.variance.T, context, source)

    def recipe(self) -> dict[str, Any]:
        return super().recipe() | {"most": self.most, "tolerance": self.tolerance}

    def _on_bound(self, value: float) -> Message:
        if abs(value) == 1:
            return Message(
                f"The likelihood is still rising as the correlation reaches {value:.0f}, where the two traits share "
                "one liability, so that estimate has no standard error. This is usual when some combination of states "
                "is never seen, and does not show that the correlation is perfect. Report the interval, or sample the "
                "posterior with ",
                SAMPLER,
                ".",
            )
        return Message(
            f"The likelihood is still rising at a correlation of {value:.3g}, but a stronger one needs too large a "
            f"grid on this tree. Its peak lies between there and {math.copysign(1, value):.0f}, so that is no "
            "estimate, and the log-likelihood and AIC understate the model's fit. Use ",
            SAMPLER,
            ".",
        )
