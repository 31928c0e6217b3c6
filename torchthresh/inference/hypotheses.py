"""Likelihood-ratio tests: of the models that a spec contains, and of a parameter at an end of its range."""

from dataclasses import replace
from typing import NamedTuple

import torch

from torchthresh.compiled import Floats
from torchthresh.inference.diagnose import Estimate
from torchthresh.inference.higher import warn_if_higher
from torchthresh.inference.intervals.reference import Reference
from torchthresh.inference.optimise.concentrated import concentrated_peak
from torchthresh.inference.optimise.escape import climb_and_escape
from torchthresh.inference.optimise.local import climb, highest
from torchthresh.inference.optimise.maximise import maximise, of_factors
from torchthresh.inference.optimise.objective import Objective
from torchthresh.inference.profile import profile
from torchthresh.messages import collected
from torchthresh.models.parameters import NullValue, Parameter
from torchthresh.models.spec import ModelSpec, Submodel
from torchthresh.progress import progress_bar
from torchthresh.remedies import Message, Option, Remedy

# A statistic below this is 0, to the accuracy of the searches.
_NONE = 1e-4
# Simulation stops once this many statistics are as large as the data's, as in Besag and Clifford (1991).
_ENOUGH = 20
_MOST_TRIES = 1000


class RatioTest(NamedTuple):
    term: str
    statistic: float
    df: int
    p_value: float


class BoundaryTest(NamedTuple):
    parameter: str
    null: float
    meaning: str
    statistic: float
    p_value: float
    method: str


def ratio_tests(estimate: Estimate) -> list[RatioTest]:
    tests = []
    for submodel in estimate.spec.submodels():
        if submodel.test is None:
            continue
        if submodel.held is not None:
            df, value = len(submodel.held), profile(estimate, submodel.held)
        else:
            df = len(estimate.point) - sum(len(factor.parameters) for factor in submodel.factors)
            known = estimate.submodels.get(submodel.name)
            value = known if known is not None and known <= estimate.log_likelihood else _refitted(estimate, submodel)
        statistic = max(0.0, 2 * (estimate.log_likelihood - value))
        reference = Reference.of(estimate.spec, submodel.held or estimate.spec.parameters.names)
        tests.append(RatioTest(submodel.test, statistic, df, reference.p_value(statistic, df)))
    return tests


def _refitted(estimate: Estimate, submodel: Submodel) -> float:
    """The greatest log-likelihood of independent factors."""
    peak = of_factors(submodel.factors)[0]
    if submodel.starts is not None and peak.value > estimate.log_likelihood:
        with collected():
            start = max(submodel.starts(peak.point), key=Objective.of(estimate.spec).value)
        warn_if_higher(estimate, estimate.spec, start, peak.value)
    return peak.value


def boundary_tests(estimate: Estimate, num_simulations: int) -> list[BoundaryTest]:
    spec, tests = estimate.spec, []
    for parameter in spec.parameters:
        for null_value in parameter.null_values:
            null = spec.holding({parameter.name: null_value.held})
            with collected():
                null_point, value = _null_optimum(null, estimate.point)
                statistic = 2 * (estimate.log_likelihood - value)
                if statistic < _NONE:
                    statistic, p_value, method = 0.0, 1.0, "at the null"
                elif num_simulations:
                    p_value, method = _by_simulation(null, null_point, statistic, num_simulations), "simulation"
                else:
                    p_value, method = _by_formula(spec, parameter, null_value, statistic)
            warn_if_higher(estimate, null, null_point, value)
            tests.append(BoundaryTest(parameter.name, null_value.value, null_value.meaning, statistic, p_value, method))
    return tests


def _null_optimum(null: ModelSpec, near: Floats) -> tuple[Floats, float]:
    if peak := concentrated_peak(null):
        return peak.point, peak.value
    objective, starts = Objective.of(null), null.parameters.starts()
    return climb_and_escape(objective, highest([climb(objective, start) for start in (near, starts[0], starts[-1])])[0])


def _by_formula(spec: ModelSpec, parameter: Parameter, null_value: NullValue, statistic: float) -> tuple[float, str]:
    from scipy.special import chdtrc

    df = null_value.bounding_df
    others = sum(bool(each.null_values) for each in spec.parameters if each is not parameter)
    if not df and null_value.no_signal and others:
        df = 1 + others  # With no signal, the parameters of the shape mean nothing, and each adds a degree of freedom.
    if df:
        return float(chdtrc(df, statistic)), "upper bound"
    return float(chdtrc(1, statistic)) / 2, "half chi-squared"


def _by_simulation(null: ModelSpec, point: Floats, statistic: float, most: int) -> float:
    as_large = 0
    with progress_bar("Simulating", most) as tick:
        for done in range(1, most + 1):
            again = _with_simulated_data(null, point)
            best = maximise(again.holding({})).peak
            as_large += 2 * (best.value - _null_optimum(again, best.point)[1]) >= statistic
            if as_large == _ENOUGH:
                return as_large / done
            tick(1)
    return (as_large + 1) / (most + 1)


def _with_simulated_data(null: ModelSpec, point: Floats) -> ModelSpec:
    """The same tips are missing, and every state is seen, as it must be for a fit."""
    data, values = null.data, null.parameters.values(point)
    for _ in range(_MOST_TRIES):
        y = null.simulate(values, 1)[0].where(data.observed, torch.nan)
        if not null.response.has_states or len(y[data.observed].unique()) == data.num_states:
            return replace(null, data=replace(data, y=y))
    remedy = Remedy(" Leave out ", Option("--bootstrap"), ".", otherwise=Remedy(" Use num_simulations=0."))
    raise ValueError(Message("Traits that are simulated under the null hardly ever show every state.", remedy))
