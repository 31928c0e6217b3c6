"""The p-values of a scan's likelihood ratios."""

import numpy as np

from torchthresh.compiled import Flags, Floats, Ints
from torchthresh.inference.scan.patterns import Patterns
from torchthresh.models.data import Data


def residual_df(patterns: Patterns, design: Floats, observed: Flags) -> Ints:
    """By candidate. On the tips that one leaves, a column of the null's `design` may follow from the others."""
    used, ranks = ~np.isnan(patterns.distinct), np.full(len(patterns.distinct) + 1, design.shape[1])
    for row in np.flatnonzero((used != observed).any(1)) if design.shape[1] > 1 else ():
        ranks[row] = np.linalg.matrix_rank(design[used[row]])
    return np.asarray(np.maximum(patterns.num_observed - ranks[patterns.which] - 1, 1))


def f_tests(statistics: Floats, counts: Ints, spare: Ints) -> Floats:
    """Under least squares, the ratio is a function of Fisher's F. `spare` are the residual degrees of freedom."""
    from scipy.special import fdtrc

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
