"""A liability and a continuous trait that evolve as correlated Brownian motions."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.distributions import PhyloNormal
from torchthresh.models.covariates.design import Design
from torchthresh.models.data import Data
from torchthresh.models.latent.spec import LatentSpec
from torchthresh.models.pairs.continuous import root_and_rate
from torchthresh.models.parameters import Parameter, Values, correlation
from torchthresh.models.responses import LatentTrait, NewSpecies
from torchthresh.models.shortcuts import SearchHints
from torchthresh.models.spec import Asymptote, Submodel
from torchthresh.processes import Brownian
from torchthresh.solvers.predictor import Predictor

_MOST = 0.9999


@dataclass(frozen=True, eq=False)
class MixedPair(LatentSpec):
    """`data` is the discrete trait. The likelihood is that of both."""

    x: Tensor = field(kw_only=True)

    def list_parameters(self) -> list[Parameter]:
        seen, height = self.x[~self.x.isnan()], self.data.tree.height
        of_x = root_and_rate("x_root_mean", "x_rate", float(seen.mean()), float(seen.var()) / height, height)
        return [correlation(_MOST, reaches_one=False), *super().list_parameters(), *of_x]

    def trait(self, values: Values) -> LatentTrait:
        """Given the continuous trait, the liability is the part that it explains plus a Brownian motion of its own."""
        process = Brownian(1 - values["correlation"] ** 2)
        return LatentTrait(process, values["root_mean"], offset=self._explained(values))

    def log_likelihood(self, values: Values, validate: bool = False) -> Tensor:
        return super().log_likelihood(values, validate) + self._log_density_of_x(values)

    def linear_predictor(self, values: Values, root: str | None) -> Predictor:
        """Here the model itself says that the explained part is a Brownian motion, and at what rate."""
        explained = self._explained(values).masked_fill(self.x.isnan(), math.nan)
        return Predictor.of(self.data.tree, explained, values["correlation"] ** 2, from_zero=root != "integrated")

    def submodels(self) -> list[Submodel]:
        return [Submodel("independence", {"correlation": 0.0}, test="correlation")]

    @property
    def hints(self) -> SearchHints:
        return SearchHints()

    @property
    def predictors(self) -> Data:
        return replace(self.data, design=Design.of_columns(self.x.nan_to_num(0.0)[:, None], ["x"]))

    def predict(self, values: Values, rows: Floats) -> Floats:
        mean = values["root_mean"][..., None] + self._explained_at(values, self.x.new_tensor(rows[:, 0]))
        variance = self.tip_spread(values)[..., None]
        parts = (part.cpu().numpy() for part in (mean, variance.new_ones(1), variance))
        return self.response.predict(self.data, NewSpecies(*parts), values)

    def tip_spread(self, values: Values) -> Tensor:
        return (1 - values["correlation"] ** 2) * self.data.tree.height

    def asymptotes(self, values: Values) -> list[Asymptote]:
        found = super().asymptotes(values)
        density = float(self._log_density_of_x(values)) if found else 0.0
        return [Asymptote(value + density, names) for value, names in found]

    def recipe(self) -> dict[str, Any]:
        return {"data": self.data, "x": self.x}

    def _explained(self, values: Values) -> Tensor:
        """0 where the continuous trait is missing."""
        return self._explained_at(values, self.x.nan_to_num(0.0)) * ~self.x.isnan()

    def _explained_at(self, values: Values, x: Tensor) -> Tensor:
        slope = values["correlation"] / values["x_rate"].sqrt()
        return (x - values["x_root_mean"][..., None]) * slope[..., None]

    def _log_density_of_x(self, values: Values) -> Tensor:
        process = Brownian(values["x_rate"])
        return PhyloNormal(self.data.tree, process, root_mean=values["x_root_mean"], validate_args=False).log_prob(
            self.x
        )
