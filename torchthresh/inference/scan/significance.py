"""The p-values of a scan's likelihood ratios."""

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.inference.scan.patterns import Patterns
from torchthresh.models.data import Data


def f_tests(statistics: Floats, patterns: Patterns, num_coefficients: int) -> Floats:
    """Under least squares, the ratio is a function of Fisher's F. `num_coefficients` are the null's."""
    from scipy.special import fdtrc

    counts = patterns.num_observed
    spare = np.maximum(counts - num_coefficients - 1, 1)
    return np.asarray(fdtrc(1, spare, np.expm1(statistics.clip(min=0.0) / np.maximum(counts, 1)) * spare))


def ratio_tests(statistics: Floats, patterns: Patterns, data: Data, corrected: bool) -> Floats:
    from scipy.special import chdtrc

    return np.asarray(chdtrc(1, statistics / _williams(patterns, data) if corrected else statistics))


def _williams(patterns: Patterns, data: Data) -> Floats:
    """Williams's (1976) correction, by candidate. With noise at the tips, a rare gene's ratio is too large on average.

    For a table of two by two it is a function of the margins, which is written here by their kurtoses.
    """

    def kurtosis(values: Floats) -> Floats:
        squares = (values - np.nanmean(values, axis=-1, keepdims=True)) ** 2
        return np.asarray(np.nanmean(squares**2, axis=-1) / np.nanmean(squares, axis=-1) ** 2)

    states = data.weights[data.observed].argmax(1).double().cpu().numpy()
    of_trait, of_candidates = kurtosis(states) if np.ptp(states) else 1.0, np.append(kurtosis(patterns.distinct), 0.0)
    return np.asarray(
        1 + (of_trait + 2) * (of_candidates[patterns.which] + 2) / (6 * patterns.num_observed.clip(min=1))
    )
