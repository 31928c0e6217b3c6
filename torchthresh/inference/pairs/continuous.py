"""The evolutionary correlation of two continuous traits, whose optimum has a closed form."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.distributions import PhyloNormal
from torchthresh.inference.covariates import prepare
from torchthresh.inference.identical import identical_tips
from torchthresh.inference.ml.family import Family, Null
from torchthresh.inference.ml.fitting import check_informative, fit_family
from torchthresh.inference.ml.results import Fit
from torchthresh.inference.models import model_named
from torchthresh.inference.models.record import Parameter, Values
from torchthresh.processes import Brownian
from torchthresh.solvers.gaussian import SINGULAR
from torchthresh.tree import Tree

_MOST = 1 - 1e-8
_FEWEST_TIPS = 4


@dataclass(frozen=True, eq=False)
class ContinuousPair(Family):
    """`data` is the second trait. The coordinates are 0 at the optimum, but for the correlation's."""

    first: Tensor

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
            raise ValueError(identical_tips(self.data, discrete=False) or SINGULAR)
        roots = products[2, :2] / products[2, 2]
        covariance = (products[:2, :2] - roots[:, None] * products[2, :2]) / observed.sum()
        correlation = float(covariance[0, 1] / covariance.diagonal().prod().sqrt())
        rates = covariance.diagonal() * scale**2 / tree.height
        return (centre + scale * roots).tolist(), rates.tolist(), max(-_MOST, min(correlation, _MOST))

    def _parameters(self) -> list[Parameter]:
        (roots, rates, correlation), height = self._optimum, self.data.tree.height
        start, bounds = (math.atanh(correlation),), (-math.atanh(_MOST), math.atanh(_MOST))

        def root(k: int) -> Parameter:
            return Parameter(f"root_mean[{k}]", lambda u, _: roots[k] + u * math.sqrt(rates[k] * height))

        def rate(k: int) -> Parameter:
            return Parameter(f"rate[{k}]", lambda u, _: rates[k] * u.exp(), (0.0,), (-30, 30), (0, math.inf))

        first = Parameter("correlation", lambda u, _: u.tanh(), start, bounds, (-_MOST, _MOST), (-1.0, 1.0))
        return [first, root(0), root(1), rate(0), rate(1)]

    def distribution(self, values: Values, validate: bool | None) -> PhyloNormal:
        """Of the second trait, given the first."""
        slope = values["correlation"] * (values["rate[1]"] / values["rate[0]"]).sqrt()
        return PhyloNormal(
            self.data.tree,
            Brownian(values["rate[1]"] * (1 - values["correlation"] ** 2)),
            root_mean=values["root_mean[1]"],
            offset=slope * (self.first.nan_to_num(0.0) - values["root_mean[0]"]),
            validate_args=validate,
        )

    def log_likelihood(self, point: Tensor) -> Tensor:
        values = self.values(point)
        process = Brownian(values["rate[0]"])
        alone = PhyloNormal(self.data.tree, process, root_mean=values["root_mean[0]"], validate_args=False)
        return alone.log_prob(self.first) + super().log_likelihood(point)

    @property
    def discrete(self) -> bool:
        return False

    def recipe(self) -> dict[str, Any]:
        return {"data": self.data, "x": self.first}

    def grouped(self, flat: dict[str, float]) -> dict[str, Any]:
        lists = {name: [flat[f"{name}[0]"], flat[f"{name}[1]"]] for name in ("root_mean", "rate")}
        return {"correlation": flat["correlation"], **lists}

    def nulls(self) -> dict[str, Null]:
        with torch.no_grad():
            value = self.log_likelihood(self.data.y.new_tensor(np.zeros(len(self.parameters))))
        return {"correlation": Null(1, log_likelihood=float(value))}


def correlate_continuous(tree: Tree, first: Tensor, second: Tensor) -> Fit:
    """Two correlated Brownian motions, from the tips that have both."""
    one, other = (prepare(tree, y, None, discrete=False) for y in (first, second))
    lacking = ~(one.observed & other.observed)
    one = one.with_missing(lacking, "The second trait is missing")
    other = other.with_missing(lacking, "The first trait is missing")
    if (~lacking).sum() < _FEWEST_TIPS:
        raise ValueError(f"A correlation needs at least {_FEWEST_TIPS} tips that have both traits.")
    for data in one, other:
        check_informative(data, model_named("bm"))
    return fit_family("bm-correlated", ContinuousPair(other, one.y))
