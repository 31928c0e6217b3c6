"""A maximum-likelihood fit, and what can be asked of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from torchthresh.arguments import check_count, check_level
from torchthresh.compiled import Floats
from torchthresh.inference.checks import check
from torchthresh.inference.diagnose import Estimate
from torchthresh.inference.higher import refitted
from torchthresh.inference.hypotheses import BoundaryTest, RatioTest, boundary_tests, ratio_tests
from torchthresh.inference.intervals.coefficients import Coefficient, coefficients, parameter_interval
from torchthresh.inference.intervals.predictions import predict_with_intervals
from torchthresh.inference.noise import NoiseTest
from torchthresh.inference.optimise.starts import Agreement
from torchthresh.inference.profile import profile
from torchthresh.inference.sureness import overconfidence
from torchthresh.io.ancestors import state_names
from torchthresh.io.output import write_atomically
from torchthresh.io.text import PathLike
from torchthresh.messages import FitWarning, collected, counted, pass_on, warn, warn_again
from torchthresh.models.spec import Ancestors, Distribution, ModelSpec, ungrouped
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.results.predictions import Predicting
from torchthresh.results.saving import fit_text
from torchthresh.shown import Block, Shown

if TYPE_CHECKING:
    import pandas as pd

_Answer = TypeVar("_Answer")
_MOST_REFITS = 5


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
        noise_tests: From `correlate`: for each `trait` alone, its `heritability`, and the `statistic` and `p_value` of
            the test that it has no noise at the tips.
    """

    model: str
    params: dict[str, Any]
    std_errors: dict[str, Any]
    log_likelihood: float
    num_params: int
    num_observed: int
    converged: bool
    on_bound: tuple[str, ...]
    distribution: Distribution
    mle: Estimate
    warnings: tuple[tuple[str, str], ...] = ()
    num_starts: int | None = None
    num_agreeing: int | None = None
    states: tuple[str, ...] | None = None
    noise_tests: tuple[NoiseTest, ...] = ()
    _refits: list["Fit"] = field(default_factory=list, init=False)

    @classmethod
    def of(
        cls,
        mle: Estimate,
        warnings: Sequence[Warning] = (),
        agreements: Sequence[Agreement] = (),
        states: Sequence[str] | None = None,
    ) -> "Fit":
        spec, values = mle.spec, mle.values()
        least = min(agreements, key=lambda each: each.agreeing, default=None)
        return cls(
            model=spec.name,
            params=spec.grouped({name: float(value) for name, value in values.items()}),
            std_errors=spec.grouped(mle.std_errors()),
            log_likelihood=mle.log_likelihood,
            num_params=len(values),
            num_observed=int(spec.data.observed.sum()),
            converged=mle.converged,
            on_bound=mle.on_bound,
            distribution=spec.distribution(values),
            mle=mle,
            warnings=tuple((type(note).__name__, Message(note)) for note in warnings),
            num_starts=None if least is None else least.tried,
            num_agreeing=None if least is None else least.agreeing,
            states=None if states is None else tuple(states),
        )

    @property
    def spec(self) -> ModelSpec:
        return self.mle.spec

    @property
    def improved(self) -> "Fit":
        """The better fit, if a test or an interval has found one, as a warning then says. Otherwise this one."""
        return self._refits[-1].improved if self._refits else self

    @property
    def r_squared(self) -> float:
        """The share of the trait's variation that the covariates explain. It is 0 if there are none.

        For a continuous trait it is that of generalised least squares, against an intercept alone under the same
        covariance. For a discrete one it is McKelvey and Zavoina's: the share of the liability's variance at the tips.
        """
        model = self.spec.linear_model()
        return self._at_best(lambda mle: model.r_squared(mle.values()))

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
        noise = {"noise_tests": list(self.noise_tests)} if self.noise_tests else {}
        return {name: getattr(self, name) for name in names} | {"on_bound": list(self.on_bound)} | starts | noise

    def to_pandas(self, states: Sequence[str] | None = None) -> "pd.DataFrame":
        """A row for each free `parameter`: its `estimate`, its `std_error`, and a `note` of its states or its bound."""
        import pandas as pd

        notes = self.parameter_notes(states)
        rows = [[name, *pair, notes[name]] for name, pair in self.estimates().items()]
        return pd.DataFrame(rows, columns=["parameter", "estimate", "std_error", "note"]).set_index("parameter")

    def __repr__(self) -> str:
        return f"Fit(model={self.model!r}, log_likelihood={self.log_likelihood:.5f}, params={self.params})"

    def save(self, path: PathLike, states: Sequence[str] | None = None) -> None:
        """Write the fit, with its tree and data, as JSON that `load_fit` reads."""
        states = self.states if states is None else tuple(state_names(states, self.spec.data.num_states))
        warnings = [(category, Message(text).with_states(states)) for category, text in self.warnings]
        write_atomically(path, fit_text(self.to_dict() | {"states": states, "warnings": warnings}, self.mle))

    def rate_matrix(self, states: Sequence[str] | None = None) -> "pd.DataFrame":
        """Of a Markov model: the rate from each row's state to each column's, hidden ones too. Rows sum to 0."""
        import pandas as pd

        rates, names = self.spec.rate_matrix(self.mle.values(), states or self.states)
        return pd.DataFrame(rates, pd.Index(names, name="from"), pd.Index(names, name="to"))

    def estimates(self) -> dict[str, tuple[float, float]]:
        """Each free parameter's estimate and standard error, by the name that `profile` and `interval` take."""
        free, errors = set(self.spec.parameters.names), ungrouped(self.std_errors)
        return {name: (value, errors[name]) for name, value in ungrouped(self.params).items() if name in free}

    def ancestral(self, root: str = "fitted") -> Ancestors:
        """The posterior at every node, at the estimates. With covariates, it includes their linear predictor.

        It warns if taking the other parameters as known makes some nodes look far too sure. `posterior` and
        `reconstruct` average over them.

        Args:
            root: "fitted" takes `root_mean` as known, as Hiscott et al. do, so the root's state is certain.
                "integrated" averages over it, under a flat prior, and is the one to report. The result's
                `log_likelihood` and `loo_log_probs` stay those at the estimates. A Markov model always averages over
                the root's state, and gives the same for both.
        """
        if not isinstance(root, str) or root not in ("fitted", "integrated"):
            raise ValueError(f"root must be 'fitted' or 'integrated', not {root!r}.")
        if (root == "integrated" or not self.spec.process.has_root_mean) and self._overconfidence is not None:
            warn(self._overconfidence, FitWarning)
        return self.spec.ancestors(self.mle.values(), root, self.states)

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
        return check(self.spec, self.mle.values(), num_simulations, states or self.states)

    def profile(self, name: str, values: Sequence[float]) -> np.ndarray:
        """The greatest log-likelihood with one parameter held at each of `values`."""
        name = self.spec.parameters[name].name
        held = [{name: float(value)} for value in values]
        return self._at_best(lambda mle: np.array([profile(mle, each) for each in held]))

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval. An end is the parameter's own limit if the data do not rule that out.

        For the root or a slope of a continuous trait it is Student's t interval, as in `coefficients`. With a fitted
        shape, such as lambda, the root's is wider than its profile gives, as those of `predict` are.
        """
        check_level(level)
        return self._at_best(lambda mle: parameter_interval(mle, name, level))

    def coefficients(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for the intercept, `root_mean`, and then for each slope.

        The columns are `estimate`, `std_error`, the `interval` from `lower` to `upper`, and the `statistic` and
        `p_value` of a test for 0. For a continuous trait in Brownian motion, all are those of generalised least
        squares, with Student's t. Otherwise the interval and the test allow for any fitted shape, such as lambda, and
        `statistic` is the t or z that has the p-value of `lr_tests`.

        Unlike `std_errors`, `std_error` allows for the degrees of freedom of a continuous trait. Where a shape is on a
        bound, it is widened to match the 95% interval.
        """
        import pandas as pd

        check_level(level)
        rows = self._at_best(lambda mle: coefficients(mle, level))
        return pd.DataFrame(rows, columns=Coefficient._fields).set_index("coefficient")

    def residuals(self) -> "pd.DataFrame":
        """A row for each `tip`, with NaN where it has no data.

        `raw` is the `observed` value less the `fitted` one, which the covariates predict. States count as 0, 1 and so
        on. `whitened` takes out what the tips earlier in the tree predict, and divides by the standard deviation that
        is left. If the model is right, those of a continuous trait are independent standard normals. For a discrete
        trait they are the liability's, averaged given the states, so they vary less.
        """
        import pandas as pd

        model = self.spec.linear_model()
        found = self._at_best(lambda mle: model.residuals(mle.values()))
        return pd.DataFrame(found._asdict(), pd.Index(self.spec.data.tree.tip_names, name="tip"))

    def lr_tests(self) -> "pd.DataFrame":
        """Likelihood-ratio tests, with `statistic`, `df` and `p_value`.

        There is a row for dropping each covariate; for a `correlation` of 0; or for Pagel's `dependence`. Where
        every trait is continuous, `p_value` is that of the F test, and otherwise it is from chi-squared.
        """
        import pandas as pd

        rows = self._at_best(ratio_tests)
        label = "term" if rows and not self.spec.design.terms else "covariate"
        return pd.DataFrame(rows, columns=[label, *RatioTest._fields[1:]]).set_index(label)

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
        rows = self._at_best(lambda mle: boundary_tests(mle, num_simulations))
        return pd.DataFrame(rows, columns=BoundaryTest._fields)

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
        return blocks + [f"Warning: {text}" for _, text in self.warnings]

    def parameter_notes(self, states: Sequence[str] | None) -> dict[str, str]:
        """Internal: for each parameter, the states that it is about, and whether it is on a bound."""
        labels = self.spec.labels(states or self.states)
        return {
            name: "; ".join(filter(None, [labels.get(name), "on a bound" if name in self.on_bound else None]))
            for name in self.estimates()
        }

    @cached_property
    def _overconfidence(self) -> Message | None:
        return overconfidence(self.mle)

    def predict_rows(self, rows: Floats, level: float) -> tuple[Floats, ...]:
        return self._at_best(lambda mle: predict_with_intervals(mle, rows, level))

    def _at_best(self, ask: Callable[[Estimate], _Answer]) -> _Answer:
        """If the answer turns up a higher likelihood, the search goes on from there, and it is asked again."""
        for remaining in reversed(range(_MOST_REFITS + 1)):
            best = self.improved
            with collected() as notes:
                answer = ask(best.mle)
            with collected() as of_refit:
                higher = refitted(best.mle, notes) if remaining else None
            if higher is None:
                break
            named = [type(note)(Message(note).with_states(self.states)) for note in of_refit]
            best._refits.append(Fit.of(higher, named, states=self.states))
        if best is not self:
            estimates = ", ".join(f"{name} = {value:.5g}" for name, (value, _) in best.estimates().items())
            message = Message(
                f"The fit of {self.model} missed the optimum. The log-likelihood is {best.log_likelihood:.4f}, not "
                f"{self.log_likelihood:.4f}, at {estimates}. This result is from that better fit.",
                Remedy(" Use ", Argument("Fit.improved"), " in place of this one."),
            )
            warn(message, FitWarning)
            warn_again(best.warnings)
        pass_on(notes)
        return answer
