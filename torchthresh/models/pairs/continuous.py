"""Two continuous traits that evolve as correlated Brownian motions. The optimum has a closed form."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchthresh.distributions import AncestralValues, PhyloNormal
from torchthresh.io.nodes import Context
from torchthresh.models.identical import identical_tips
from torchthresh.models.latent.spec import RATE_WIDTH
from torchthresh.models.parameters import EXP, IDENTITY, POSITIVE, Bijection, Parameter, Prior, Values, correlation
from torchthresh.models.responses import PRIOR_WIDTH
from torchthresh.models.spec import ModelSpec, Submodel
from torchthresh.processes import Brownian
from torchthresh.solvers.gaussian import SINGULAR

_MOST = 1 - 1e-8


def root_and_rate(root_name: str, rate_name: str, root: float, rate: float, height: float) -> list[Parameter]:
    """The parameters of a Brownian motion, whose coordinates are 0 at these values."""
    spread = math.sqrt(rate * height)
    return [
        Parameter(
            root_name,
            lambda _: Bijection(IDENTITY, spread, root),
            lambda _: Prior("Normal", (root, PRIOR_WIDTH * spread)),
        ),
        Parameter(
            rate_name,
            lambda _: Bijection(EXP, rate),
            lambda _: Prior("LogNormal", (math.log(rate), RATE_WIDTH)),
            bounds=(-30, 30),
            limits=POSITIVE,
            domain=POSITIVE,
        ),
    ]


@dataclass(frozen=True, eq=False)
class ContinuousPair(ModelSpec):
    """`data` is the second trait. The coordinates are 0 at the optimum, but for the correlation's."""

    first: Tensor = field(kw_only=True)

    def list_parameters(self) -> list[Parameter]:
        (roots, rates, best), height = self._optimum, self.data.tree.height
        first, second = (root_and_rate(f"root_mean[{k}]", f"rate[{k}]", roots[k], rates[k], height) for k in (0, 1))
        return [correlation(_MOST, start=best), first[0], second[0], first[1], second[1]]

    def distribution(self, values: Values, validate: bool | None = None) -> PhyloNormal:
        """Of the second trait, given the first."""
        slope = values["correlation"] * (values["rate[1]"] / values["rate[0]"]).sqrt()
        return PhyloNormal(
            self.data.tree,
            Brownian(values["rate[1]"] * (1 - values["correlation"] ** 2)),
            root_mean=values["root_mean[1]"],
            offset=slope[..., None] * (self.first.nan_to_num(0.0) - values["root_mean[0]"][..., None]),
            validate_args=validate,
        )

    def log_likelihood(self, values: Values, validate: bool = False) -> Tensor:
        process = Brownian(values["rate[0]"])
        alone = PhyloNormal(self.data.tree, process, root_mean=values["root_mean[0]"], validate_args=validate)
        return alone.log_prob(self.first) + super().log_likelihood(values, validate)

    def ancestors(
        self, values: Values, root: str | None = None, states: Sequence[str] | None = None
    ) -> AncestralValues:
        return self.distribution(values).conditioned(self.data.y).ancestors(Context(self.data.tree))

    def submodels(self) -> list[Submodel]:
        return [Submodel("independence", {"correlation": 0.0}, test="correlation")]

    def residual_df(self, held: Collection[str]) -> int | None:
        return max(1, int(self.data.observed.sum()) - 2) if set(held) == {"correlation"} else None

    def grouped(self, flat: Mapping[str, float]) -> dict[str, Any]:
        lists = {name: [flat[f"{name}[0]"], flat[f"{name}[1]"]] for name in ("root_mean", "rate")}
        return {"correlation": flat["correlation"], **lists}

    def recipe(self) -> dict[str, Any]:
        return {"data": self.data, "x": self.first}

    @cached_property
    def _optimum(self) -> tuple[list[float], list[float], float]:
        """The roots, the rates and the correlation, by generalised least squares."""
        tree, observed = self.data.tree, self.data.observed
        both = torch.stack([self.first, self.data.y])
        centre, scale = both[:, observed].mean(1), both[:, observed].std(1)
        columns = torch.cat([(both - centre[:, None]) / scale[:, None], both[:1] * 0 + 1])
        # The log density is a quadratic form, so its values at sums and differences give each product of two columns.
        density = PhyloNormal(tree, Brownian(1 / tree.height), validate_args=False).log_prob
        products = (density(columns[:, None] - columns) - density(columns[:, None] + columns)) / 2
        if not products.isfinite().all():
            raise ValueError(identical_tips(self.data, has_states=False) or SINGULAR)
        roots = products[2, :2] / products[2, 2]
        covariance = (products[:2, :2] - roots[:, None] * products[2, :2]) / observed.sum()
        best = float(covariance[0, 1] / covariance.diagonal().prod().sqrt())
        rates = covariance.diagonal() * scale**2 / tree.height
        return (centre + scale * roots).tolist(), rates.tolist(), max(-_MOST, min(best, _MOST))
