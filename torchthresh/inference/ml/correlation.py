"""The evolutionary correlation between a discrete and a continuous trait."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchthresh.distributions import PhyloNormal, PhyloThreshold
from torchthresh.inference.covariates import prepare
from torchthresh.inference.data import as_trait
from torchthresh.inference.ml.family import Family
from torchthresh.inference.ml.fitting import check_informative, family_of, fit_family
from torchthresh.inference.ml.results import Fit
from torchthresh.inference.models import model_named
from torchthresh.inference.models.record import Parameter, Values
from torchthresh.processes import Brownian
from torchthresh.tree import Tree

_MOST = 0.9999


@dataclass(frozen=True, eq=False)
class _Correlated(Family):
    x: Tensor

    def _parameters(self) -> list[Parameter]:
        seen, height = self.x[~self.x.isnan()], self.data.tree.height
        middle, spread = float(seen.mean()), float(seen.std())
        return [
            Parameter(
                "correlation", lambda u, _: u.tanh(), (0.0,), (-math.atanh(_MOST), math.atanh(_MOST)), (-_MOST, _MOST)
            ),
            *family_of(model_named("threshold"), self.data).parameters,
            Parameter("x_root_mean", lambda u, _: middle + spread * u),
            Parameter("x_rate", lambda u, _: spread**2 / height * u.exp(), (0.0,), (-30, 30), (0, math.inf)),
        ]

    def distribution(self, values: Values, validate: bool | None) -> PhyloThreshold:
        """Given the continuous trait, the liability is the part that it explains plus a Brownian motion of its own."""
        r = values["correlation"]
        offset = (self.x.nan_to_num(0.0) - values["x_root_mean"]) * ~self.x.isnan() * r / values["x_rate"].sqrt()
        thresholds = (0.0, *(value for name, value in values.items() if name.startswith("thresholds")))
        return PhyloThreshold(
            self.data.tree,
            Brownian(1 - r**2),
            root_mean=values["root_mean"],
            thresholds=thresholds,
            offset=offset,
            validate_args=validate,
        )

    def log_likelihood(self, point: Tensor) -> Tensor:
        values = self.values(point)
        continuous = PhyloNormal(
            self.data.tree, Brownian(values["x_rate"]), root_mean=values["x_root_mean"], validate_args=False
        )
        return super().log_likelihood(point) + continuous.log_prob(self.x)


def correlate(tree: Tree, y: Any, x: Any) -> Fit:
    """Fit a liability and a continuous trait that evolve as correlated Brownian motions, by maximum likelihood.

    The likelihood is that of both traits, and is exact. `.interval("correlation")` gives the profile interval.

    Args:
        y: A binary or ordered trait, as for `fit`. It is not used at tips where `x` is missing.
        x: `[num_tips]` The continuous trait.
    """
    data = prepare(tree, y, None, discrete=True)
    x = as_trait(tree, x, "x").to(data.y.device)
    check_informative(prepare(tree, x, None, discrete=False), model_named("bm"))
    data = data.with_missing(x.isnan(), "The continuous trait is missing")
    check_informative(data, model_named("threshold"))
    return fit_family("correlation", _Correlated(data, x))
