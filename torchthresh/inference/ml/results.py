"""A maximum-likelihood fit, and what can be asked of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from torchthresh.arguments import check_count, check_level
from torchthresh.inference.data import Data
from torchthresh.inference.ml.costly import CostlyFamily
from torchthresh.inference.ml.family import Family
from torchthresh.inference.ml.liability import LiabilityFamily
from torchthresh.inference.ml.markov import Markov
from torchthresh.inference.models.record import Values
from torchthresh.inference.optimisers.frugal import crossing
from torchthresh.inference.reports.boundaries import Test, boundary_tests
from torchthresh.inference.reports.checks import check
from torchthresh.inference.reports.predictions import Predicting, with_intervals
from torchthresh.inference.reports.saving import fit_text
from torchthresh.io.ancestors import state_names
from torchthresh.io.output import write_atomically
from torchthresh.io.text import PathLike
from torchthresh.messages import AccuracyWarning, FitWarning, collected, counted, listed, suggestion, warn
from torchthresh.shown import Block, Shown

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Predicting, Shown):
    """What `fit` and `fit_pair` return. Printing it shows a summary.

    Attributes:
        params: The estimates. For an ordered trait, `thresholds` is a list that starts with the fixed 0. For an
            unordered one, so is `root_mean`. For a pair, each is a list with an entry for each trait.
        std_errors: From the curvature of the log-likelihood. NaN on a bound, or where the data cannot tell parameters
            apart.
        num_observed: The tips with data, which is the sample size in `aicc` and `bic`.
        converged: False if the search failed, or if the likelihood has no finite optimum. A warning says which.
        on_bound: Parameters whose optimum is at the end of their range.
        distribution: The model at the estimates.
        num_starts, num_agreeing: For a Markov model with more than two rates, how many climbs the search made, and how
            many of them reached this optimum.
        states: The states' names, if the fit was saved with them. They are then the default of each method's `states`.
    """

    model: str
    params: dict[str, Any]
    std_errors: dict[str, Any]
    log_likelihood: float
    num_params: int
    num_observed: int
    converged: bool
    on_bound: tuple[str, ...]
    distribution: Any
    _family: Family
    _point: np.ndarray
    _covariance: np.ndarray
    """Of the free parameters' values."""
    _warnings: tuple[tuple[str, str], ...]
    num_starts: int | None = None
    num_agreeing: int | None = None
    states: tuple[str, ...] | None = None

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
        starts = {"num_starts": self.num_starts, "num_agreeing": self.num_agreeing} if self.num_starts else {}
        return {name: getattr(self, name) for name in names} | {"on_bound": list(self.on_bound)} | starts

    def to_pandas(self, states: Sequence[str] | None = None) -> "pd.DataFrame":
        """A row for each free `parameter`: its `estimate`, its `std_error`, and a `note` of its states or its bound."""
        import pandas as pd

        notes = self._notes(states)
        rows = [[name, *pair, notes[name]] for name, pair in self.estimates().items()]
        return pd.DataFrame(rows, columns=["parameter", "estimate", "std_error", "note"]).set_index("parameter")

    def __repr__(self) -> str:
        return f"Fit(model={self.model!r}, log_likelihood={self.log_likelihood:.5f}, params={self.params})"

    def save(self, path: PathLike, states: Sequence[str] | None = None) -> None:
        """Write the fit, with its tree and data, as JSON that `load_fit` reads."""
        family, values = self._family, self._values()
        states = self.states if states is None else tuple(state_names(states, family.data.num_states))
        free = {"names": list(values), "values": list(values.values()), "covariance": self._covariance}
        result = self.to_dict() | {"states": states, "warnings": self._warnings, "free": free}
        write_atomically(path, fit_text(result, family.data.tree, family.recipe()))

    def rate_matrix(self, states: Sequence[str] | None = None) -> "pd.DataFrame":
        """Of a Markov model: the rate from each row's state to each column's, hidden ones too. Rows sum to 0."""
        import pandas as pd

        if not isinstance(family := self._family, Markov):
            raise ValueError(f"rate_matrix is for one Markov chain, which {self.model!r} is not.")
        names = family.own_names(states or self.states)
        rates = np.array([[float(rate) for rate in row] for row in family.rates(self._values())])
        rates -= np.diag(rates.sum(1))
        return pd.DataFrame(rates, pd.Index(names, name="from"), pd.Index(names, name="to"))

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
        return self._family.ancestral(self._values(), root)._on(self._family.data.tree, self.states)

    def check(self, num_simulations: int = 1000, *, states: Sequence[str] | None = None) -> "pd.DataFrame":
        """Set statistics of the data against those of traits simulated from the fit. It follows `torch.manual_seed`.

        The columns are `observed`; the simulations' mean, `expected`, and central 95%, from `lower` to `upper`; and a
        two-sided `p_value`. The rows are:

        - `parsimony`, the fewest changes; and `prevalence[state]`. A continuous trait has its `sd` in their place.
        - `disagreement[k]`: how often tips differ across the forks of class `k`, from the closest relatives up, whose
          mean `distance` is given. For a continuous trait, their mean squared difference.
        - `close_share`: the share of all that disagreement which falls in the closest two fifths of the forks. The
          simulations' shares are scaled to vary as they would with the data's number of changes.
        - `overall`: a p-value for the least of the others, which allows for their number.
        """
        family, values = self._family, self._values()
        simulate = partial(family.simulate, values)
        return check(family.data, family.discrete, simulate, num_simulations, states or self.states)

    def profile(self, name: str, values: Sequence[float]) -> np.ndarray:
        """The greatest log-likelihood with one parameter held at each of `values`."""
        self._index(name)
        return np.array([self._holding({name: float(value)}) for value in values])

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval. An end is the parameter's own limit if the data do not rule that out."""
        from scipy.optimize import brentq
        from scipy.special import ndtri

        check_level(level)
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

    def signal_tests(self, num_simulations: int = 0) -> "pd.DataFrame":
        """Likelihood-ratio tests for the model's `lambda`, `heritability`, `alpha`, `beta` or `jump_share`.

        Each row holds a `parameter` at a `null` value, which has a `meaning`. Those values are ends of a range, and
        `p_value` allows for that. `method` says how: by "half chi-squared"; or by an "upper bound", which is safe but
        may miss a real effect.

        Args:
            num_simulations: If above 0, p-values come instead from refitting at most this many traits that are
                simulated under each null. It follows `torch.manual_seed`.
        """
        import pandas as pd

        check_count("num_simulations", num_simulations, 0)
        tests = boundary_tests(self._family, self._point, self.log_likelihood, num_simulations)
        return pd.DataFrame(tests, columns=Test._fields)

    def blocks(self) -> list[Block]:
        table = self.to_pandas().reset_index()
        blocks: list[Block] = [
            f"Model {self.model}, fitted by maximum likelihood to {counted(self.num_observed, 'tip')}.",
            table if any(table["note"]) else table.drop(columns="note"),
            f"Log-likelihood {self.log_likelihood:.3f}, with {counted(self.num_params, 'parameter')}. "
            f"AIC {self.aic:.2f}, AICc {self.aicc:.2f}, BIC {self.bic:.2f}.",
        ]
        if self.num_starts:
            blocks.append(f"{self.num_agreeing} of {self.num_starts} starts reached this optimum.")
        return blocks + [f"Warning: {text}" for _, text in self._warnings]

    def _notes(self, states: Sequence[str] | None) -> dict[str, str]:
        """For each parameter, the states that it is about, and whether it is on a bound."""
        labels = self._family.labels(states or self.states)
        return {
            name: "; ".join(filter(None, [labels.get(name), "on a bound" if name in self.on_bound else None]))
            for name in self.estimates()
        }

    def _values(self) -> Values:
        return self._family.values(self._family.data.y.new_tensor(self._point))

    @property
    def _discrete(self) -> bool:
        return self._family.discrete

    @property
    def _predictors(self) -> Data:
        if not isinstance(self._family, LiabilityFamily):
            raise ValueError(f"Model {self.model!r} takes no covariates, so it predicts only tips: use ancestral.")
        return self._family.predictors

    def _predict(self, design: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
        family, values = cast(LiabilityFamily, self._family), self._values()

        def at(free: np.ndarray) -> np.ndarray:
            return family.predict(dict(zip(values, family.data.y.new_tensor(free), strict=True)), design)

        estimates = np.array([float(value) for value in values.values()])
        middle, lower, upper = with_intervals(at, estimates, self._covariance, level, family.discrete)
        if family.discrete:
            return middle, lower, upper
        half = np.sqrt((upper - middle) ** 2 + NormalDist().inv_cdf(check_level(level)) ** 2 * family.spread(values))
        return middle, lower, upper, middle - half, middle + half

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


def _flattened(name: str, value: Any) -> dict[str, float]:
    if not isinstance(value, list):
        return {name: value}
    return {key: entry for k, each in enumerate(value) for key, entry in _flattened(f"{name}[{k}]", each).items()}
