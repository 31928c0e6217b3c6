"""Whether traits have noise at the tips, which a correlation along the tree would mistake for evidence.

Without noise in the model, a small difference between close relatives is a vast change for its short branches. A few
such pairs then outweigh the rest of the tree, and unrelated traits look correlated.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypedDict

import numpy as np

from torchthresh.inference.optimise import quasi_newton
from torchthresh.inference.optimise.objective import Objective
from torchthresh.inference.optimise.quasi_newton import StepRule
from torchthresh.messages import FitWarning, collected, warn
from torchthresh.models.building import assemble
from torchthresh.models.data import Data
from torchthresh.models.named import Options
from torchthresh.models.spec import ModelSpec
from torchthresh.models.table import MODELS
from torchthresh.remedies import Message, Remedy

# The chance of a warning when no trait has noise.
_LEVEL = 0.05
# Logarithms of the noise's share of the variance. Values show far less noise than states can.
_FOR_VALUES, _FOR_STATES = (np.linspace(math.log(least), -1e-6, count) for least, count in ((1e-10, 21), (1e-4, 5)))
_RULE, _MOST_SHOWN = StepRule(1e-3, 1.5), 5


class NoiseTest(TypedDict):
    """The likelihood-ratio test of a heritability of 1, for one trait alone."""

    trait: str
    heritability: float
    statistic: float
    p_value: float


def noise_test(name: str, data: Data, has_states: bool) -> NoiseTest:
    """The peak can be very near a heritability of 1, and narrow, so it is sought in the logarithm of the noise."""
    from scipy.optimize import minimize_scalar
    from scipy.special import chdtrc

    with collected():
        at = _profile(assemble(MODELS["threshold" if has_states else "bm"], data, Options(residual=True)))
        without, grid = at(1.0), _FOR_STATES if has_states else _FOR_VALUES
        values = [at(-math.expm1(each)) for each in grid]
        best = int(np.argmax(values))
        if not values[best] > without:
            return NoiseTest(trait=name, heritability=1.0, statistic=0.0, p_value=1.0)
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        options = {"xatol": 0.05 if has_states else 1e-3}
        found = minimize_scalar(lambda each: -at(-math.expm1(each)), bounds=bounds, options=options)
    value, log_share = max((-found.fun, found.x), (values[best], grid[best]))
    statistic = float(2 * (value - without))
    p_value = float(chdtrc(1, statistic)) / 2
    return NoiseTest(trait=name, heritability=-math.expm1(log_share), statistic=statistic, p_value=p_value)


def warn_of_noise(tests: Sequence[NoiseTest], remedy: Remedy) -> None:
    noisy = sorted((each for each in tests if each["p_value"] < _LEVEL / len(tests)), key=lambda each: each["p_value"])
    if not noisy:
        return
    shown = [
        f"{each['trait']!r} ({100 * (1 - each['heritability']):.3g}% of its variance, p = {each['p_value']:.1g})"
        for each in noisy[:_MOST_SHOWN]
    ]
    if len(noisy) > _MOST_SHOWN:
        shown.append(f"{len(noisy) - _MOST_SHOWN} more")
    message = Message(
        f"Close relatives differ more than the tree allows in {' and '.join(shown)}, as they do with measurement "
        "error. This model has no noise at the tips, so the correlation may be biased, and its interval and any "
        "p-value far too sure. Allow for the noise with ",
        remedy,
        ".",
    )
    warn(message, FitWarning)


def _profile(spec: ModelSpec) -> Callable[[float], float]:
    """From a heritability to the greatest log-likelihood. Each climb starts where the last one ended."""
    if (likelihood := spec.concentrated()) is not None:
        return lambda heritability: likelihood.solve(np.array([[heritability]]))[0].value
    point, curvature = spec.parameters.starts()[0], 3 * np.eye(len(spec.parameters))

    def at(heritability: float) -> float:
        nonlocal point, curvature
        objective = Objective.of(spec.holding({"heritability": heritability}))
        point, value, curvature, *_ = quasi_newton.climb(objective, point, curvature, _RULE)
        return value

    return at
