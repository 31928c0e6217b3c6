"""Importance sampling that learns its proposal from its own draws. It keeps every round (Cornuet et al. 2012)."""

import math
from typing import NamedTuple

import numpy as np
import torch
from pyro.ops.stats import fit_generalized_pareto
from scipy.special import logsumexp, softmax

from torchthresh.compiled import Floats
from torchthresh.inference.sampling.density import PosteriorDensity
from torchthresh.inference.sampling.proposal import Mixture, fit_mixture
from torchthresh.progress import Tick

WORST_K = 0.7
_GOOD_K = 0.5
# Shares of each round's draws that guard against a missed peak or tail.
_WIDE_SHARE, _PRIOR_SHARE = 0.08, 0.15
_MOST_COMPONENTS, _GROWTH = 10, 1.4


class Weighted(NamedTuple):
    points: Floats
    weights: Floats
    """Pareto-smoothed. They sum to 1."""
    pareto_k: float
    """Above 0.7, the proposal's tails are too light for the weights to be trusted."""
    log_evidence: float

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def evidence_error(self) -> float:
        """The standard error of `log_evidence` if the draws were random. Sobol points do better."""
        return math.sqrt(max(1 / self.effective_size - 1 / len(self.weights), 0.0))


class Budget(NamedTuple):
    first: int
    """The draws of the first round."""
    most: int
    """Those of all the rounds."""
    effective_size: float
    """That at which to stop."""


def importance(
    density: PosteriorDensity, modes: Mixture, budget: Budget, rng: np.random.Generator, tick: Tick
) -> Weighted:
    """A draw's weight is the posterior over the mean of all the proposals, which keeps an early poor one harmless."""
    rounds, mixture, count, shown = _Rounds(density), modes, budget.first, 0.0
    while True:
        share = (1 - shown) * (0.5 if budget.most > budget.first else 1.0)
        rounds.add(_guarded(density, mixture), count, rng, lambda done, share=share: tick(done * share))
        shown += share
        log_weights = rounds.log_weights()
        weighted = _smoothed(rounds.points, log_weights)
        is_good = weighted.effective_size >= budget.effective_size
        if (is_good and weighted.pareto_k <= (_GOOD_K if len(rounds.counts) < 3 else WORST_K)) or not np.isfinite(
            log_weights
        ).any():
            break
        if (count := min(round(count * _GROWTH), budget.most - len(log_weights))) < budget.first / 2:
            break
        mixture = _refitted(rounds.points, log_weights, rng)
    tick(1 - shown)
    return weighted


class _Rounds:
    """Where peaks are many, a share of the draws is from the prior, so that none is missed."""

    def __init__(self, density: PosteriorDensity) -> None:
        self._density, size = density, len(density.names)
        self._prior_share = _PRIOR_SHARE if density.spec.hints.many_peaks and density.is_proper else 0.0
        self.points, self._log_priors, self._log_likelihoods = np.empty((0, size)), np.empty(0), np.empty(0)
        self._log_proposals, self._from_prior = np.empty(0), 0
        self._mixtures: list[Mixture] = []
        self.counts: list[int] = []

    def add(self, mixture: Mixture, count: int, rng: np.random.Generator, tick: Tick) -> None:
        from_prior = round(self._prior_share * count)
        points = mixture.draw(count - from_prior, rng)
        if from_prior:
            points = np.vstack([points, self._density.draw_prior(from_prior)])
        log_priors, log_likelihoods = self._density.parts(points, tick)
        self._mixtures.append(mixture)
        self.counts.append(count - from_prior)
        self._from_prior += from_prior
        at_old = np.logaddexp(self._log_proposals, math.log(self.counts[-1]) + mixture.log_density(self.points))
        at_new = [
            math.log(count) + each.log_density(points) for each, count in zip(self._mixtures, self.counts, strict=True)
        ]
        self._log_proposals = np.concatenate([at_old, logsumexp(at_new, axis=0)])
        self.points = np.vstack([self.points, points])
        self._log_priors = np.append(self._log_priors, log_priors)
        self._log_likelihoods = np.append(self._log_likelihoods, log_likelihoods)

    def log_weights(self) -> Floats:
        """They sum to the evidence."""
        log_proposals = self._log_proposals
        if self._from_prior:
            log_proposals = np.logaddexp(log_proposals, math.log(self._from_prior) + self._log_priors)
        return np.asarray(self._log_priors + self._log_likelihoods - log_proposals)


def _guarded(density: PosteriorDensity, mixture: Mixture) -> Mixture:
    """With wide copies of the components, and with their mirror images if the model has a symmetry."""
    if (order := density.spec.symmetry()) is not None:
        mixture = Mixture.joined([mixture, mixture.permuted(order)], [0.5, 0.5])
    return Mixture.joined([mixture, mixture.widened(2.5)], [1 - _WIDE_SHARE, _WIDE_SHARE])


def _refitted(points: Floats, log_weights: Floats, rng: np.random.Generator) -> Mixture:
    """Weights that are too uneven to fit a mixture to are raised to a power below 1."""
    size, power = points.shape[1], 1.0
    wanted = min(10 * (size + 2), np.isfinite(log_weights).sum() / 4)
    while 1 / ((weights := softmax(power * log_weights)) @ weights) < wanted and power > 1e-6:
        power *= 0.8
    components = int(np.clip(1 / (weights @ weights) / (5 * (size + 2) + size**2), 1, _MOST_COMPONENTS))
    return fit_mixture(points, weights, components, rng)


def _smoothed(points: Floats, log_weights: Floats) -> Weighted:
    """The largest weights are replaced by the quantiles of a generalised Pareto distribution (Vehtari et al. 2024)."""
    count, order = len(log_weights), np.argsort(log_weights)
    if not np.isfinite(log_weights).any():
        return Weighted(points, np.full(count, 1 / count), math.inf, -math.inf)
    weights, tail = np.exp(log_weights[order] - log_weights.max()), math.ceil(min(count / 5, 3 * math.sqrt(count)))
    floor, k, sigma = weights[-tail - 1], math.inf, 0.0
    if weights[-tail + tail // 4] > floor:
        k, sigma = fit_generalized_pareto(torch.from_numpy(weights[-tail:] - floor))
    if math.isfinite(k) and k != 0:
        shares = (np.arange(tail) + 0.5) / tail
        weights[-tail:] = (floor + sigma / k * ((1 - shares) ** -k - 1)).clip(max=1.0)
    return Weighted(points[order], weights / weights.sum(), float(k), float(logsumexp(log_weights)))
