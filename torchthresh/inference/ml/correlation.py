"""The evolutionary correlation between a discrete and a continuous trait."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.distributions import PhyloNormal, PhyloThreshold
from torchthresh.inference.covariates import prepare
from torchthresh.inference.data import Data, as_trait
from torchthresh.inference.identical import check_identical_tips
from torchthresh.inference.ml.family import Null
from torchthresh.inference.ml.fitting import check_informative, family_of, fit_family
from torchthresh.inference.ml.liability import LiabilityFamily
from torchthresh.inference.ml.results import Fit
from torchthresh.inference.models import model_named
from torchthresh.inference.models.record import Parameter, Values
from torchthresh.inference.reports.predictions import state_probabilities
from torchthresh.messages import DataWarning, listed, warn
from torchthresh.processes import Brownian
from torchthresh.solvers.predictor import Predictor
from torchthresh.tree import Tree

_MOST = 0.9999
_FEW_VALUES = 5


@dataclass(frozen=True, eq=False)
class Correlated(LiabilityFamily):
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
        return PhyloThreshold(
            self.data.tree,
            Brownian(1 - values["correlation"] ** 2),
            root_mean=values["root_mean"],
            root_variance=values.get("root_variance", 0.0),
            thresholds=self.thresholds(values),
            offset=self._explained(values),
            validate_args=validate,
        )

    def nulls(self) -> dict[str, Null]:
        return {"correlation": Null(1, {"correlation": 0.0})}

    def spread(self, values: Values) -> float:
        return float(1 - values["correlation"] ** 2) * self.data.tree.height

    def predictor(self, values: Values, root: str) -> Predictor:
        """Here the model itself says that the explained part is a Brownian motion, and at what rate."""
        explained = self._explained(values).masked_fill(self.x.isnan(), math.nan)
        return Predictor.of(self.data.tree, explained, values["correlation"] ** 2, from_zero=root == "fitted")

    @property
    def predictors(self) -> Data:
        return replace(self.data, design=self.x.nan_to_num(0.0)[:, None], slopes=("x",), terms={"x": ("x",)})

    def predict(self, values: Values, design: Floats) -> Floats:
        slope = float(values["correlation"] / values["x_rate"].sqrt())
        centre = float(values["root_mean"]) + slope * (design[:, 0] - float(values["x_root_mean"]))
        cuts = np.array([float(each) for each in self.thresholds(values)])
        return state_probabilities(centre, cuts, math.sqrt(self.spread(values)))

    def recipe(self) -> dict[str, Any]:
        return {"data": self.data, "x": self.x}

    def limits(self, values: Values) -> list[tuple[float, tuple[str, ...]]]:
        density = float(self._continuous(values).log_prob(self.x)) if self.data.weighted else 0.0
        return [(value + density, names) for value, names in super().limits(values)]

    def log_likelihood(self, point: Tensor) -> Tensor:
        values = self.values(point)
        return super().log_likelihood(point) + self._continuous(values).log_prob(self.x)

    def _explained(self, values: Values) -> Tensor:
        """0 where the continuous trait is missing."""
        deviations = (self.x.nan_to_num(0.0) - values["x_root_mean"]) * ~self.x.isnan()
        return deviations * values["correlation"] / values["x_rate"].sqrt()

    def _continuous(self, values: Values) -> PhyloNormal:
        process = Brownian(values["x_rate"])
        return PhyloNormal(self.data.tree, process, root_mean=values["x_root_mean"], validate_args=False)


def correlate(tree: Tree, y: Any, x: Any) -> Fit:
    """Fit a liability and a continuous trait that evolve as correlated Brownian motions, by maximum likelihood.

    The likelihood is that of both traits, and is exact. `.interval("correlation")` gives the profile interval, and
    `.lr_tests()` the test for a correlation of 0.

    Args:
        y: A binary or ordered trait, as for `fit`. It is not used at tips where `x` is missing.
        x: `[num_tips]` The continuous trait.
    """
    data = prepare(tree, y, None, discrete=True)
    x = as_trait(tree, x, "x").to(data.y.device)
    measured = prepare(tree, x, None, discrete=False)
    check_informative(measured, model_named("bm"))
    check_identical_tips(measured, discrete=False)
    _warn_if_states(x)
    data = data.with_missing(x.isnan(), "The continuous trait is missing")
    check_informative(data, model_named("threshold"))
    return fit_family("correlation", Correlated(data, x))


def _warn_if_states(x: Tensor) -> None:
    seen = x[~x.isnan()]
    distinct = seen.unique()
    whole = bool((distinct % 1 == 0).all())
    if len(seen) > len(distinct) and (
        len(distinct) == 2 or (whole and len(distinct) <= min(_FEW_VALUES, len(seen) / 2))
    ):
        warn(
            f"x has only the values {listed(distinct.tolist())}, so it looks like a discrete trait, but correlate "
            "takes it as continuous: the correlation is not that of two liabilities. If x is the discrete trait, swap "
            "y and x. If both are discrete, use fit_pair.",
            DataWarning,
        )
