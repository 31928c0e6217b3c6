"""Rank-normalised split R-hat and bulk effective sample size, as Stan and ArviZ define them."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from torchthresh.compiled import Floats, Ints


def mixing(draws: Floats, strata: Ints | None = None) -> tuple[float, float]:
    """The effective size and R-hat of `[chains, draws]`. Both are NaN for a constant.

    Args:
        strata: For each draw, a group whose share of the draws was fixed. Draws are then ranked within groups.
    """
    if np.ptp(draws) <= 1e-12 * np.abs(draws).max():
        return np.nan, np.nan
    if strata is not None:
        _, groups, sizes = np.unique(strata.ravel(), return_inverse=True, return_counts=True)
        if sizes.min() >= 4:
            ranks = np.lexsort((draws.ravel(), groups)).argsort() - (sizes.cumsum() - sizes)[groups]
            draws = ((ranks + 0.5) / sizes[groups]).reshape(draws.shape)
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, tails = _scores(halves), _scores(np.abs(halves - np.median(halves)))
    return _effective_size(bulk), float(np.fmax(_r_hat(bulk), _r_hat(tails)))


def _scores(chains: Floats) -> Floats:
    return ndtri((rankdata(chains).reshape(chains.shape) - 3 / 8) / (chains.size + 1 / 4))


def _variances(chains: Floats) -> tuple[float, float]:
    """Within the chains, and in all."""
    return chains.var(1, ddof=1).mean(), chains.var(1).mean() + chains.mean(1).var(ddof=1)


def _r_hat(chains: Floats) -> float:
    within, total = _variances(chains)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(total / within)


def _effective_size(chains: Floats) -> float:
    """Autocorrelations are summed in pairs while those are positive, and are made to fall (Geyer's rule)."""
    length, (within, total) = chains.shape[1], _variances(chains)
    power = np.abs(np.fft.rfft(chains - chains.mean(1, keepdims=True), 2 * length)) ** 2
    correlation = 1 - (within - np.fft.irfft(power.mean(0))[:length] / length) / total
    correlation[0] = 1.0
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(1)
    time = 2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
