"""Likelihood-ratio tests of a parameter at an end of its range."""

import numpy as np

from torchthresh.inference.ml.family import Family
from torchthresh.inference.models.record import Parameter
from torchthresh.messages import collected


def boundary_test(
    family: Family, point: np.ndarray, log_likelihood: float, parameter: Parameter, null: float
) -> tuple[float, float]:
    """The statistic and its p-value."""
    from scipy.special import chdtrc

    held = null if parameter.name == "jump_share" else float(np.clip(null, *parameter.limits))
    without = family.holding({parameter.name: held})
    with collected():
        found, value = max(
            (without.search().climb(start) for start in (point, without.starts()[0])), key=lambda f: f[1]
        )
    statistic = max(0.0, 2 * (log_likelihood - value))
    return statistic, 1.0 if statistic < 1e-5 else chdtrc(1, statistic) / 2
