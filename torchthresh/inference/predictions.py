"""Intervals for a fit's predictions."""

import numpy as np

from torchthresh.arguments import check_level
from torchthresh.compiled import Floats
from torchthresh.inference.diagnose import Estimate
from torchthresh.messages import FitWarning, warn


def predict_with_intervals(estimate: Estimate, rows: Floats, level: float) -> tuple[Floats, ...]:
    """By the delta method. The interval of a probability is found for its probit.

    Gives the estimates and their lower and upper ends; and for a continuous trait, the ends for a single species.
    """
    from scipy.special import ndtr, ndtri

    spec, values, z = estimate.spec, estimate.values(), -ndtri(check_level(level))
    regression, has_states = spec.regression(), spec.response.has_states

    def straight(free: Floats) -> Floats:
        found = regression.predict(dict(zip(values, spec.data.y.new_tensor(free), strict=True)), rows)
        if not has_states:
            return found
        others = found @ (1 - np.eye(found.shape[-1]))
        return np.where(found < 0.5, ndtri(found.clip(min=1e-300)), -ndtri(others.clip(min=1e-300)))

    best, covariance = np.array([float(value) for value in values.values()]), estimate.covariance
    middle = straight(best)
    error = np.full_like(middle, np.nan)
    if np.isfinite(covariance).all():
        # Along the covariance's own axes, so that correlated parameters cost no digits.
        scale = np.sqrt(covariance.diagonal())
        safe = np.where(scale > 0, scale, 1.0)
        sizes, axes = np.linalg.eigh(covariance / safe / safe[:, None])
        steps = 1e-4 * (scale[:, None] * axes * np.sqrt(sizes.clip(min=0.0))).T
        error = np.linalg.norm([straight(best + step) - straight(best - step) for step in steps], axis=0) / 2e-4
    else:
        warn("The fit has no standard errors, so its predictions have no intervals. regress gives some.", FitWarning)
    lower, upper = middle - z * error, middle + z * error
    if has_states:
        return regression.predict(values, rows), ndtr(lower), ndtr(upper)
    half = z * np.sqrt(error**2 + float(regression.tip_spread(values)))
    return middle, lower, upper, middle - half, middle + half
