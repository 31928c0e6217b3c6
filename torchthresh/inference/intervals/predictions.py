"""Intervals for a fit's predictions."""

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.inference.diagnose import Estimate
from torchthresh.inference.intervals.envelope import Envelope
from torchthresh.messages import FitWarning, warn
from torchthresh.models.parameters import Values


def predict_with_intervals(estimate: Estimate, rows: Floats, level: float) -> tuple[Floats, ...]:
    """The interval of a probability is found for its probit.

    Gives the estimates and their lower and upper ends; and for a continuous trait, the ends for a single species.
    """
    from scipy.special import ndtr, ndtri

    regression, has_states = estimate.spec.regression(), estimate.spec.response.has_states

    def straight(values: Values) -> Floats:
        found = regression.predict(values, rows)
        if not has_states:
            return found
        others = found @ (1 - np.eye(found.shape[-1]))
        return np.where(found < 0.5, ndtri(found.clip(min=1e-300)), -ndtri(others.clip(min=1e-300)))

    envelope = Envelope(estimate, straight, level, with_species=not has_states)
    if not envelope.is_known:
        warn("The fit has no standard errors, so its predictions have no intervals. regress gives some.", FitWarning)
    lower, upper = envelope.ends(envelope.critical)
    if has_states:
        return regression.predict(estimate.values(), rows), ndtr(lower[0]), ndtr(upper[0])
    return envelope.middle, lower[0], upper[0], lower[1], upper[1]
