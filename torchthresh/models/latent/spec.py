"""A trait on the real line, with covariates and noise, seen through any response."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from torchthresh.compiled import Flags, Floats
from torchthresh.distributions import AncestralValues
from torchthresh.models.data import Data
from torchthresh.models.identical import conflicting_tips, identical_tips, ways_with_noise
from torchthresh.models.latent import ancestors, concentrated, residuals
from torchthresh.models.latent.processes import DiffusionSpec
from torchthresh.models.latent.restricted import RestrictedLeastSquares
from torchthresh.models.parameters import (
    EXP,
    IDENTITY,
    POSITIVE,
    SQUARE,
    Bijection,
    NullValue,
    Parameter,
    Prior,
    Values,
    share,
)
from torchthresh.models.regression import Regression, Residuals
from torchthresh.models.responses import (
    PRIOR_WIDTH,
    LatentTrait,
    NewSpecies,
    TraitDistribution,
    TraitResponse,
    thresholds_in,
)
from torchthresh.models.shortcuts import Concentrated, SearchHints
from torchthresh.models.spec import Asymptote, ModelSpec, NormalPrior
from torchthresh.pruning.methods import Method, Spectral
from torchthresh.solvers.gaussian import SINGULAR
from torchthresh.solvers.predictor import Predictor

_FORGOTTEN = 0.02
_LEAST_HERITABILITY = 1e-6
# The standard deviation of the default prior for the logarithm of a rate.
RATE_WIDTH = 3.0


@dataclass(frozen=True, eq=False)
class LatentSpec(ModelSpec, Regression):
    """The parameters are the process's shape, any `heritability`, any `rate`, slopes, `root_mean`, and the response's.

    If the data say nothing of the trait's scale, as states do not, its rate is 1 on the tree as given.
    """

    process: DiffusionSpec
    response: TraitResponse
    _: KW_ONLY
    residual: bool = False
    tip_variance: Tensor | float = 0.0
    method: Method | None = None
    root_variance: Tensor | float = 0.0
    """That of a normal prior about `root_mean`, which is then integrated out."""
    scale_from_noise: bool = False
    """Whether a liability has a `rate` after all, since `tip_variance` sets its scale."""
    without_jumps: bool = False
    """Whether to take the likelihood of Brownian motion, which is the same at less cost if there are no jumps."""

    def list_parameters(self) -> list[Parameter]:
        parameters = self.process.parameters(self.data)
        if self.residual:
            null_values = NullValue(0.0, "no signal", _LEAST_HERITABILITY), NullValue(1.0, "no noise", 1.0)
            parameters.append(share("heritability", (1.0, 0.3, 0.8), (_LEAST_HERITABILITY, 1.0), null_values))
        if self._data_spread is not None or self.scale_from_noise:
            parameters.append(self._rate())
        return parameters + self._coefficients() + self.response.parameters(self.data, self.unit, self.fixed)

    def trait(self, values: Values) -> LatentTrait:
        rate, noise = values.get("rate", self.process.brownian_share(values)), self.tip_variance
        if self.residual:
            noise = noise + ((1 - values["heritability"]) * rate * self._unit_variance(values))[..., None]
            rate = rate * values["heritability"]
        process = DiffusionSpec() if self.without_jumps else self.process
        offset = self.design.offset(values)
        return LatentTrait(
            process.process(values, rate), values["root_mean"], self.root_variance, offset, noise, self.method
        )

    def distribution(self, values: Values, validate: bool | None = None) -> TraitDistribution:
        return self.response.distribution(self.data, self.trait(values), values, validate)

    def ancestors(
        self, values: Values, root: str | None = None, states: Sequence[str] | None = None
    ) -> AncestralValues:
        return ancestors.at_values(self, values, root, states)

    def linear_predictor(self, values: Values, root: str | None) -> Predictor | None:
        """At every node."""
        return Predictor.of(self.data.tree, self.design.known_offset(values)) if self.design.terms else None

    def unit(self, values: Values) -> Tensor | float:
        """About the trait's standard deviation at the tips. In this unit, coefficients are of order 1."""
        if self._data_spread is not None:
            return self._data_spread
        return (self.tip_spread(values) if self.scale_from_noise else self._unit_variance(values)) ** 0.5

    def holding(self, held: Mapping[str, float]) -> Self:
        return replace(self, fixed=held, without_jumps=held.get("jump_share") == 0)

    def with_root_integrated(self, values: Values, priors: Mapping[str, NormalPrior]) -> tuple[Self, Values]:
        """A root that is also the optimum moves the whole process."""
        if self.process.root_is_optimum or "root_mean" not in priors:
            return self, values
        mean, variance, _ = priors["root_mean"]
        return replace(self, root_variance=variance), values | {"root_mean": mean + 0 * values["root_mean"]}

    def for_draws(self, kept: Tensor) -> Self:
        variance = self.root_variance
        return replace(self, root_variance=variance[kept]) if isinstance(variance, Tensor) and variance.dim() else self

    def forgets_root(self, values: Values) -> Tensor:
        return torch.as_tensor(self.process.memory_of_root(values, self.data.tree.height) < _FORGOTTEN)

    def regression(self) -> Regression:
        return self

    @property
    def predictors(self) -> Data:
        return self.data

    def predict(self, values: Values, rows: Floats) -> Floats:
        mean = values["root_mean"][..., None] + replace(self.design, matrix=self.data.y.new_tensor(rows)).offset(values)
        weights, shares = self.process.mixture(values, self.data.tree.height)
        variances = shares * self._process_variance(values)[..., None] + self._mean_noise
        parts = (part.detach().cpu().numpy() for part in (mean.expand(*mean.shape[:-1], len(rows)), weights, variances))
        return self.response.predict(self.data, NewSpecies(*parts), values)

    def tip_spread(self, values: Values) -> Tensor:
        return self._process_variance(values) + self._mean_noise

    def total_rate(self, values: Values) -> Tensor | float:
        """With that of any jumps."""
        return values["rate"] / self.process.brownian_share(values) if "rate" in values else 1.0

    def residuals(self, values: Values) -> Residuals:
        return residuals.residuals(self, values)

    def r_squared(self, values: Values) -> float:
        return residuals.r_squared(self, values)

    @property
    def scale_is_free(self) -> bool:
        return self.response.is_normal and not bool(torch.as_tensor(self.tip_variance).any())

    @property
    def shapes(self) -> tuple[str, ...]:
        """Beside known noise, the rate is one too."""
        rate = ["rate"] if self.response.is_normal and not self.scale_is_free else []
        return *self._own_shapes, *rate

    def residual_df(self, held: Collection[str]) -> int | None:
        """Exact with no shape and no known noise. A fitted shape costs one more, which holds a test near its level."""
        if not (self.response.is_normal and set(held) <= set(self.coefficient_names)):
            return None
        return max(1, int(self.data.observed.sum()) - len(self.coefficient_names) - len(self._own_shapes))

    def log_likelihood_with(self, values: Values, offset: Tensor, used: Tensor | None) -> Tensor:
        trait = self.trait(values)
        distribution = self.response.distribution(
            self.data, trait._replace(offset=trait.offset + offset), values, False
        )
        return self.data.score(distribution, used)

    @property
    def is_least_squares(self) -> bool:
        return self.response.is_normal and self.process.is_gaussian

    def whitened(self, values: Values, columns: Floats, used: Flags) -> Floats:
        return concentrated.whitened(self, values, columns, used)

    @property
    def hints(self) -> SearchHints:
        """Under jumps, outliers magnify rounding; and with very few jumps, or small ones, they need direct pruning."""
        held_by_a_tip = self.response.has_states and self.data.weights_at_root() is not None
        smooth = not self.data.weighted and not held_by_a_tip and self._is_spectral
        return SearchHints(use_quasi_newton=smooth, noisy_gradient=not self.process.is_gaussian)

    def concentrated(self) -> Concentrated | None:
        if not self.data.y.is_cpu:
            return None
        if self.is_least_squares:
            shape = self.parameters.names[: self.parameters.names.index("rate")]
            if set(self.fixed) <= set(shape):
                return concentrated.LeastSquares(self)
            return None if "rate" in self.fixed else RestrictedLeastSquares(self)
        if self.parameters.names == ["root_mean"] and self._is_spectral and not (self.data.weighted or self.fixed):
            return concentrated.RootAlone(self)
        return None

    def with_tolerance(self, tolerance: float) -> Self:
        return replace(self, method=Spectral(tolerance)) if self.method is None and not self.is_least_squares else self

    def cheaper_at(self, start: Floats) -> Self:
        """With the least share of jumps, the likelihood is Brownian motion's, or more if a jump explains an outlier."""
        at_first_start = start[0] == next(iter(self.parameters)).starts[0]
        return replace(self, without_jumps=True) if at_first_start and not self.process.is_gaussian else self

    def asymptotes(self, values: Values) -> list[Asymptote]:
        """Far enough out, a liability's own variance is nothing, and each tip's state is certain."""
        data = self.data
        if not data.weighted:
            return []
        found = [Asymptote(level, ("root_mean",)) for level in data.log_weights_of_extremes()]
        if self.design.terms:
            liability = values["root_mean"] + self.design.known_offset(values).nan_to_num(0.0)
            states = sum((liability > threshold).long() for threshold in thresholds_in(values, data.num_states))
            level = float(data.y.gather(1, torch.as_tensor(states)[:, None]).log().sum())
            found.append(Asymptote(level, self.design.slopes))
        return found

    def why_impossible(self) -> str:
        has_states = self.response.has_states
        noisy_model = "threshold-lambda" if has_states else "lambda"
        takes_residual = "residual" in self.process.options(self.response)
        ways = ways_with_noise(takes_residual, None if self.process.has_noise else noisy_model)
        if message := identical_tips(self.data, has_states, ways):
            return message
        return (conflicting_tips(self.data) or super().why_impossible()) if has_states else SINGULAR

    def recipe(self) -> dict[str, Any]:
        return {"data": self.data, "residual": self.residual, "tip_variance": self.tip_variance, "method": self.method}

    @property
    def _is_spectral(self) -> bool:
        return isinstance(self.method, Spectral | None)

    @cached_property
    def _data_spread(self) -> float | None:
        return self.response.centre_and_spread(self.data)[1]

    @property
    def _own_shapes(self) -> list[str]:
        return [each.name for each in self.process.parameters(self.data)] + (["heritability"] if self.residual else [])

    @property
    def _mean_noise(self) -> Tensor:
        """The known noise of a typical tip that has data."""
        return self.data.y.new_zeros(len(self.data.y)).add(self.tip_variance)[self.data.observed].mean()

    def _unit_variance(self, values: Values) -> Tensor | float:
        return self.process.unit_variance(values, self.data.tree.height)

    def _process_variance(self, values: Values) -> Tensor:
        """At the highest tip, with fitted noise but not known noise."""
        return self.data.y.new_tensor(1.0) * self.total_rate(values) * self._unit_variance(values)

    def _rate(self) -> Parameter:
        spread = self._data_spread

        def typical(values: Values) -> Tensor | float:
            """The rate that would give the tips their variance."""
            if spread is None:
                return 1.0
            return spread**2 * self.process.brownian_share(values) / self._unit_variance(values)

        def prior(values: Values) -> Prior:
            if spread is None:
                return Prior("HalfNormal", (1.0,), "sd", Bijection(SQUARE))
            log_rate = rate.log() if isinstance(rate := typical(values), Tensor) else math.log(rate)
            words = f"LogNormal(log of the rate that gives the tips a variance of {spread**2:.3g}, {RATE_WIDTH:g})"
            return Prior("LogNormal", (log_rate, RATE_WIDTH), words=words)

        return Parameter(
            "rate",
            lambda values: Bijection(EXP, typical(values)),
            prior,
            bounds=(-30, 30),
            limits=POSITIVE,
            domain=POSITIVE,
        )

    def _coefficients(self) -> list[Parameter]:
        """The slopes and then the root. Its coordinate, and its prior, are for the covariates at their means."""
        slopes, centre = self.design.slopes, self.response.centre_and_spread(self.data)[0]
        means, scales = (part.tolist() for part in self.design.centre_and_scale(self.data.observed))

        def slope_bijection(scale: float, values: Values) -> Bijection:
            return Bijection(IDENTITY, self.unit(values) / scale)

        def slope_prior(scale: float, values: Values) -> Prior:
            words = f"Normal(0, {PRIOR_WIDTH / scale:.3g} sd)"
            return Prior("Normal", (0.0, PRIOR_WIDTH * self.unit(values) / scale), words=words)

        def at_means(values: Values) -> Tensor | float:
            return sum(values[name] * mean for name, mean in zip(slopes, means, strict=True))

        def root_bijection(values: Values) -> Bijection:
            return Bijection(IDENTITY, self.unit(values), centre - at_means(values))

        def root_prior(values: Values) -> Prior:
            to_root = Bijection(shift=-at_means(values)) if slopes else None
            words = f"Normal({centre:.3g}, {PRIOR_WIDTH} sd)"
            return Prior("Normal", (centre, PRIOR_WIDTH * self.unit(values)), "intercept", to_root, words)

        tips_are_exact = not (slopes or self.residual or torch.as_tensor(self.tip_variance).any())
        start, bounds, limits = self.response.root_search(self.data, tips_are_exact)
        parameters = [
            Parameter(name, partial(slope_bijection, scale), partial(slope_prior, scale))
            for name, scale in zip(slopes, scales, strict=True)
        ]
        root = Parameter("root_mean", root_bijection, root_prior, starts=(start,), bounds=bounds, limits=limits)
        return [*parameters, root]
