"""Likelihood-ratio tests of a parameter at an end of its range."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchthresh.inference.ml.family import Family
from torchthresh.inference.ml.least_squares import least_squares_optimum
from torchthresh.inference.ml.search import maximise
from torchthresh.inference.models.record import End, Parameter
from torchthresh.messages import collected
from torchthresh.progress import progress_bar

# A statistic below this is 0, to the accuracy of the searches.
_NONE = 1e-4
# Simulation stops once this many statistics are as large as the data's, as in Besag and Clifford (1991).
_ENOUGH = 20
_MOST_TRIES = 1000


class Test(NamedTuple):
    parameter: str
    null: float
    meaning: str
    statistic: float
    p_value: float
    method: str


def boundary_tests(family: Family, point: np.ndarray, log_likelihood: float, num_simulations: int) -> list[Test]:
    tests = []
    for parameter in family.parameters:
        for end in parameter.ends:
            null = family.holding({parameter.name: end.held})
            with collected():
                null_point, value = _optimum(null, point)
                statistic = 2 * (log_likelihood - value)
                if statistic < _NONE:
                    statistic, p_value, method = 0.0, 1.0, "at the null"
                elif num_simulations:
                    p_value, method = _simulated(null, null_point, statistic, num_simulations), "simulation"
                else:
                    p_value, method = _by_formula(family, parameter, end, statistic)
            tests.append(Test(parameter.name, end.value, end.meaning, statistic, p_value, method))
    return tests


def _optimum(null: Family, near: np.ndarray) -> tuple[np.ndarray, float]:
    if (solved := least_squares_optimum(null)) is not None:
        return solved.point, solved.value
    search, starts = null.search(), null.starts()
    return max(map(search.climb, (near, starts[0], starts[-1])), key=lambda found: found[1])


def _by_formula(family: Family, parameter: Parameter, end: End, statistic: float) -> tuple[float, str]:
    """With no signal, the parameters of the motion's shape mean nothing, and each adds a degree of freedom."""
    from scipy.special import chdtrc

    idle = sum(bool(each.ends) for each in family.parameters if each is not parameter) if end.no_signal else 0
    if df := end.bounding_df or (idle and idle + 1):
        return float(chdtrc(df, statistic)), "upper bound"
    return float(chdtrc(1, statistic)) / 2, "half chi-squared"


def _simulated(null: Family, point: np.ndarray, statistic: float, most: int) -> float:
    as_large = 0
    with progress_bar("Simulating", most) as tick:
        for done in range(1, most + 1):
            again = _with_simulated_data(null, point)
            free = again.holding({})
            best = least_squares_optimum(free) or maximise(free)
            as_large += 2 * (best.value - _optimum(again, best.point)[1]) >= statistic
            if as_large == _ENOUGH:
                return as_large / done
            tick(1)
    return (as_large + 1) / (most + 1)


def _with_simulated_data(null: Family, point: np.ndarray) -> Family:
    """The same tips are missing, and every state is seen, as it must be for a fit."""
    data = null.data
    values = null.values(data.y.new_tensor(point))
    for _ in range(_MOST_TRIES):
        y = null.simulate(values, 1)[0].where(data.observed, torch.nan)
        if not null.discrete or len(y[data.observed].unique()) == data.num_states:
            return replace(null, data=replace(data, y=y))
    raise ValueError("Traits that are simulated under the null hardly ever show every state. Use num_simulations=0.")
