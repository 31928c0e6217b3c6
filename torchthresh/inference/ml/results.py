"""A maximum-likelihood fit, and what can be asked of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchthresh.inference.ml.costly import CostlyFamily
from torchthresh.inference.ml.family import Family
from torchthresh.inference.ml.frugal import crossing
from torchthresh.inference.ml.optimise import Optimum
from torchthresh.inference.ml.search import without_end
from torchthresh.messages import AccuracyWarning, FitWarning, collected, listed, suggestion, warn

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Fit:
    """What `fit` and `fit_pair` return.

    Attributes:
        params: The estimates. For an ordered trait, `thresholds` is a list that starts with the fixed 0. For an
            unordered one, so is `root_mean`. For a pair, each is a list with an entry for each trait.
        std_errors: From the curvature of the log-likelihood. NaN on a bound, or where the data cannot tell parameters
            apart.
        num_observed: The tips with data, which is the sample size in `aicc` and `bic`.
        converged: False if the search failed, or if the likelihood has no finite optimum. A warning says which.
        on_bound: Parameters whose optimum is at the end of their range.
        distribution: The model at the estimates.
    """

    model: str
    params: dict[str, Any]
    std_errors: dict[str, Any]
    log_likelihood: float
    num_params: int
    num_observed: int
    converged: bool
    on_bound: tuple[str, ...]
    distribution: Any = field(repr=False)
    _family: Family = field(repr=False)
    _point: np.ndarray = field(repr=False)

    @property
    def aic(self) -> float:
        return 2 * self.num_params - 2 * self.log_likelihood

    @property
    def aicc(self) -> float:
        """Infinite if there are too few tips."""
        spare = self.num_observed - self.num_params - 1
        return self.aic + 2 * self.num_params * (self.num_params + 1) / spare if spare > 0 else math.inf

    @property
    def bic(self) -> float:
        return self.num_params * math.log(self.num_observed) - 2 * self.log_likelihood

    def to_dict(self) -> dict[str, Any]:
        """Everything but the distribution, as plain values."""
        names = (
            "model",
            "params",
            "std_errors",
            "log_likelihood",
            "num_params",
            "num_observed",
            "aic",
            "aicc",
            "bic",
            "converged",
        )
        return {name: getattr(self, name) for name in names} | {"on_bound": list(self.on_bound)}

    def estimates(self) -> dict[str, tuple[float, float]]:
        """Each free parameter's estimate and standard error, by the name that `profile` and `interval` take."""
        free = {each.name for each in self._family.parameters}
        found: dict[str, tuple[float, float]] = {}
        for group, values in self.params.items():
            errors = _flattened(group, self.std_errors[group])
            found |= {name: (value, errors[name]) for name, value in _flattened(group, values).items() if name in free}
        return found

    def ancestral(self, root: str = "fitted") -> Any:
        """The posterior at every node, at the estimates. With covariates, it includes their linear predictor.

        Args:
            root: "fitted" takes `root_mean` as known, as Hiscott et al. do, so the root's state is certain.
                "integrated" averages over it, under a flat prior, and is the one to report. The result's
                `log_likelihood` and `loo_log_probs` stay those at the estimates. A Markov model always averages over
                the root's state, and gives the same for both.
        """
        if not isinstance(root, str) or root not in ("fitted", "integrated"):
            raise ValueError(f"root must be 'fitted' or 'integrated', not {root!r}.")
        return self._family.ancestral(self._family.values(self._family.data.y.new_tensor(self._point)), root)

    def profile(self, name: str, values: Sequence[float]) -> np.ndarray:
        """The greatest log-likelihood with one parameter held at each of `values`."""
        self._index(name)
        return np.array([self._holding({name: float(value)}) for value in values])

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval. An end is the parameter's own limit if the data do not rule that out."""
        from scipy.optimize import brentq
        from scipy.special import ndtri

        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, not {level!r}.")
        parameter, z = self._family.parameters[self._index(name)], ndtri((1 + level) / 2)
        limits, extremes = parameter.limits, parameter.extremes or parameter.limits
        (estimate, error), span = self.estimates()[name], limits[1] - limits[0]
        step = z * error if 0 < error < math.inf else span / 256 if span < math.inf else abs(estimate) / 20 or 1.0

        def excess(value: float) -> float:
            drop = self.log_likelihood - self._holding({name: value}, only_near=z * z)
            return math.sqrt(2 * min(max(drop, 0.0), 1e6)) - z

        def end(limit: float, extreme: float, direction: int) -> float:
            if isinstance(self._family, CostlyFamily):
                return self._costly_end(name, z, limit, extreme, direction)
            inner = estimate
            for doubling in range(14):
                outer = float(np.clip(estimate + direction * step * 1.1 * 2**doubling, *limits))
                if outer != inner and excess(outer) > 0:
                    return brentq(excess, inner, outer, xtol=1e-4 * min(step, abs(outer - inner)))
                inner = outer
            return extreme

        return end(limits[0], extremes[0], -1), end(limits[1], extremes[1], 1)

    def lr_tests(self) -> "pd.DataFrame":
        """Likelihood-ratio tests, with `statistic`, `df` and `p_value`.

        There is a row for dropping each covariate; for a `correlation` of 0; or for Pagel's `dependence`.
        """
        import pandas as pd
        from scipy.special import chdtrc

        rows = []
        for term, null in self._family.nulls().items():
            without = self._holding(null.held or {}) if null.log_likelihood is None else null.log_likelihood
            statistic = max(0.0, 2 * (self.log_likelihood - without))
            rows.append((term, statistic, null.df, chdtrc(null.df, statistic)))
        label = "term" if rows and not self._family.data.terms else "covariate"
        return pd.DataFrame(rows, columns=[label, "statistic", "df", "p_value"]).set_index(label)

    def _costly_end(self, name: str, z: float, limit: float, extreme: float, direction: int) -> float:
        """One end of an interval. A correlation is walked in its inverse tanh, where its profile is nearly normal."""
        (estimate, error), is_correlation = self.estimates()[name], name == "correlation"
        there, back = (math.atanh, math.tanh) if is_correlation else (float, float)
        if (furthest := abs(there(limit) - there(estimate))) < 1e-9:
            return extreme
        guess = z * error if 0 < error < math.inf else abs(estimate) / 2 or 1.0
        if is_correlation:
            guess = min(guess / (1 - estimate**2), 0.7)

        def at(distance: float) -> float:
            return back(there(estimate) + direction * distance)

        def rise(distance: float) -> float:
            with collected():
                return math.sqrt(2 * max(self.log_likelihood - self._holding({name: at(distance)}), 0.0))

        if (distance := crossing(rise, z, guess, furthest)) is None:
            warn(
                f"The likelihood could not be computed as far as the interval of {name} reaches, so that end is given "
                f"as {extreme:g}, which may be too far. correlations (--bayes) gives a posterior interval.",
                AccuracyWarning,
            )
        return extreme if distance is None or distance == math.inf else at(distance)

    def _index(self, name: str) -> int:
        names = [each.name for each in self._family.parameters]
        if name not in names:
            raise ValueError(
                f"The model has no parameter {name!r}.{suggestion(name, names)} It has {listed(names, 20)}."
            )
        return names.index(name)

    def _holding(self, held: dict[str, float], only_near: float = math.inf) -> float:
        """The profile log-likelihood, with any warning about it, unless it is more than `only_near` below the fit."""
        family = self._family.holding(held)
        search = family.search()
        with collected() as notes:
            point, value = search.climb(self._point)
            if value == -math.inf:
                point, value = search.climb(family.starts()[0])
        # The search's warnings are about places that it passed through. Those about where it ended must be heard.
        matters = value == -math.inf or self.log_likelihood - value <= only_near
        if matters and any(isinstance(note, AccuracyWarning) for note in notes):
            search.value(point)
        if value > self.log_likelihood + (5e-3 if isinstance(family, CostlyFamily) else 1e-3):
            warn(f"The likelihood is higher at {held} than at the fit, which is therefore not the optimum.", FitWarning)
        return value


def summarise(model: str, family: Family, optimum: Optimum, errors_matter: bool = True) -> Fit:
    """Turn coordinates into parameters, check the value, and say what is amiss."""
    point, data = family.data.y.new_tensor(optimum.point), family.data
    values = family.values(point)
    # The map from coordinates is cheap and smooth, so its Jacobian can come from differences.
    steps = 1e-6 * torch.eye(len(point), dtype=point.dtype, device=point.device)
    ahead, behind = (torch.stack(list(family.values(point + side).values())).cpu().numpy() for side in (steps, -steps))
    jacobian = (ahead - behind) / 2e-6
    errors = np.where(
        optimum.on_bound, np.nan, np.sqrt(np.einsum("ij,jk,ik->i", jacobian, optimum.covariance, jacobian))
    )
    on_bound = tuple(name for name, bound in zip(values, optimum.on_bound, strict=True) if bound)
    log_likelihood, converged = float(family.log_likelihood(point)), optimum.converged
    distribution = family.distribution(values, None)
    if not (error := family.error_estimate(distribution)) < 1e-3:
        warn(f"The log-likelihood of {model} has not converged: refining it moves it by {error:.1g}.", FitWarning)
        converged = False
    if endless := without_end(family, optimum._replace(value=log_likelihood)):
        warn(
            f"The likelihood of {model} has no finite optimum: it is as high, or higher, as {listed(endless)} grows or "
            "falls without end. The estimates are only where the search stopped. Check that each state is seen more "
            "often than the weights' rate of error explains, or use regress, whose priors keep them finite.",
            FitWarning,
        )
        converged, errors = False, np.full_like(errors, np.nan)
    elif not optimum.converged:
        warn(
            f"The search for the optimum of {model} did not converge. The data may say little about a parameter.",
            FitWarning,
        )
    for doubt in family.doubts():
        warn(doubt, FitWarning)
    reasons = {name: family.why_on_bound(values, name) for name in on_bound}
    for reason in filter(None, reasons.values()):
        warn(reason, FitWarning)
    if errors_matter and (unexplained := [name for name, reason in reasons.items() if reason is None]):
        warn(
            f"The optimum of {model} is on a bound for {listed(unexplained)}, so no standard error applies there.",
            FitWarning,
        )
    elif errors_matter and not on_bound and optimum.converged and not endless and np.isnan(errors).any():
        warn(f"These data cannot tell the parameters of {model} apart, so they have no standard errors.", FitWarning)
    params = family.grouped({name: float(value) for name, value in values.items()})
    std_errors = family.grouped(dict(zip(values, errors.tolist(), strict=True)))
    return Fit(
        model,
        params,
        std_errors,
        log_likelihood,
        len(values),
        int(data.observed.sum()),
        converged,
        on_bound,
        distribution,
        family,
        optimum.point,
    )


def _flattened(name: str, value: Any) -> dict[str, float]:
    if not isinstance(value, list):
        return {name: value}
    return {key: entry for k, each in enumerate(value) for key, entry in _flattened(f"{name}[{k}]", each).items()}
