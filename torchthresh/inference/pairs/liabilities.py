"""Threshold models of two traits. Each liability has rate 1 and a first threshold of 0, as it does alone."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchthresh.distributions import PhyloMultiThreshold
from torchthresh.histories.sources import Source
from torchthresh.inference.ml.costly import EXACT, CostlyFamily, with_root
from torchthresh.inference.ml.diffusion import Diffusion
from torchthresh.inference.ml.family import Null
from torchthresh.inference.models.record import Parameter, Values
from torchthresh.inference.pairs.ancestors import PairAncestors
from torchthresh.inference.pairs.independent import Independent
from torchthresh.pruning.methods import Spectral

# The likelihood's cost grows as 1 / (1 - r²).
MOST = 0.98


@dataclass(frozen=True, eq=False)
class IndependentLiabilities(Independent):
    singles: tuple[Diffusion, Diffusion]

    def name_of(self, which: int, name: str) -> str:
        stem, bracket, index = name.partition("[")
        return f"{stem}[{which}]{bracket}{index}"

    def distribution(self, values: Values, validate: bool | None, tolerance: float = EXACT) -> PhyloMultiThreshold:
        root_mean = torch.stack([values["root_mean[0]"], values["root_mean[1]"]])
        same = torch.eye(2, dtype=root_mean.dtype, device=root_mean.device)
        return PhyloMultiThreshold(
            self.data.tree,
            correlation=same + values.get("correlation", 0.0) * (1 - same),
            root_mean=root_mean,
            root_variance=values.get("root_variance", 0.0),
            thresholds=[single.thresholds(self.own(which, values)) for which, single in enumerate(self.singles)],
            method=Spectral(tolerance),
            validate_args=validate,
        )

    def simulate(self, values: Values, count: int) -> Tensor:
        first, second = self.distribution(values, False).sample((count,)).unbind(-2)
        return first * self.singles[1].data.num_states + second

    def source(self, values: Values, root: str) -> Source | None:
        """The joint model takes no weights."""
        if any(single.data.weighted for single in self.singles):
            return None
        states = torch.stack([single.data.y for single in self.singles])
        return self.distribution(with_root(self.data, values, root), False).map_source(states)

    def grouped(self, flat: dict[str, float]) -> dict[str, Any]:
        each = [single.grouped(self.own(which, flat)) for which, single in enumerate(self.singles)]
        found: dict[str, Any] = {"correlation": flat["correlation"]} if "correlation" in flat else {}
        found["root_mean"] = [own["root_mean"] for own in each]
        if any("thresholds" in own for own in each):
            found["thresholds"] = [own.get("thresholds", [0.0]) for own in each]
        return found


@dataclass(frozen=True, eq=False)
class CorrelatedLiabilities(CostlyFamily, IndependentLiabilities):
    """The last coordinate is the correlation's."""

    at_independence: float
    """The greatest log-likelihood with no correlation."""
    most: float = MOST
    """How far from 0 the correlation may go."""

    def _parameters(self) -> list[Parameter]:
        most, bounds = self.most, (-math.atanh(self.most), math.atanh(self.most))
        correlation = Parameter("correlation", lambda u, _: u.tanh(), (0.0,), bounds, (-most, most), (-1.0, 1.0))
        return [*IndependentLiabilities._parameters(self), correlation]

    @property
    def strides(self) -> np.ndarray:
        """A step of 0.5 in the correlation's coordinate at most triples the cost."""
        return np.append(super().strides[:-1], 0.5)

    def distribution(self, values: Values, validate: bool | None, tolerance: float = EXACT) -> PhyloMultiThreshold:
        return IndependentLiabilities.distribution(self, values, validate, self.tolerance)

    def short_of(self, reached: np.ndarray, refused: np.ndarray) -> Self:
        return replace(self, most=math.tanh(abs(reached[-1]))) if 0 < abs(reached[-1]) < abs(refused[-1]) else self

    def recipe(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("at_independence", "most", "tolerance")}
        return IndependentLiabilities.recipe(self) | own

    def nulls(self) -> dict[str, Null]:
        return {"correlation": Null(1, log_likelihood=self.at_independence)}

    def why_on_bound(self, values: Values, name: str) -> str | None:
        if name != "correlation":
            return None
        if self.most < MOST:
            return (
                f"The likelihood is still rising at a correlation of {float(values[name]):.2f}, but a stronger one "
                "needs too large a grid on this tree, so that is no estimate. Use correlations (--bayes)."
            )
        return (
            f"The likelihood is still rising at a correlation of {float(values[name]):.2f}, where the search ends, so "
            "that is no estimate and has no standard error. This is usual when some combination of states is never "
            "seen, or the traits changed only a few times. Report the interval, or sample the posterior with "
            "correlations (--bayes)."
        )

    @torch.no_grad()
    def ancestral(self, values: Values, root: str) -> PairAncestors:
        found, fitted = self.posteriors(values, root), self.distribution(values, None)
        joint = found.probabilities.unflatten(-1, fitted.num_states)
        mean = found.mean + torch.stack([values["root_mean[0]"], values["root_mean[1]"]])
        posterior = PairAncestors(fitted.log_prob(self.states), joint, mean.T, found.variance.T, root)
        return posterior._from(self.source(values, root))

    @property
    def states(self) -> Tensor:
        return torch.stack([single.data.y for single in self.singles])
