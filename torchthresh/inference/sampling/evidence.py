"""The evidence from a chain's draws, by bridge sampling (Meng and Wong 1996)."""

import math

import numpy as np
from scipy.special import expit, logsumexp

from torchthresh.compiled import Floats
from torchthresh.inference.sampling.density import PosteriorDensity
from torchthresh.inference.sampling.diagnostics import mixing
from torchthresh.inference.sampling.proposal import Mixture, fit_mixture

_PROPOSED = 4
"""Draws from the proposal, for each of the chain's that is set against them."""


def bridged_evidence(density: PosteriorDensity, chains: Floats, rng: np.random.Generator) -> tuple[float, float]:
    """The log evidence and its standard error, from `[chains, draws, coordinates]`.

    The first half of each chain gives the proposal. The second half is kept apart, so that the estimate has no bias.
    """
    first, second = (half.reshape(-1, chains.shape[2]) for half in np.array_split(chains, 2, axis=1))
    proposal = fit_mixture(first, np.full(len(first), 1 / len(first)), 1, rng)
    if (order := density.spec.symmetry()) is not None:  # A chain may have stayed on one side.
        proposal = Mixture.joined([proposal, proposal.permuted(order)], [0.5, 0.5])
    drawn, proposed = (
        np.add(*density.parts(points)) - proposal.log_density(points)
        for points in (second, proposal.draw(_PROPOSED * len(second), rng))
    )
    log_evidence, odds = float(np.median(drawn)), math.log(_PROPOSED)
    for _ in range(200):
        of_proposed, of_drawn = expit(proposed - log_evidence - odds), expit(log_evidence + odds - drawn)
        step = float(logsumexp(np.log(of_proposed + 1e-300)) - logsumexp(np.log(of_drawn + 1e-300)))
        log_evidence += step
        if abs(step) < 1e-6:
            break
    effective_size = np.nan_to_num(mixing(of_drawn.reshape(len(chains), -1))[0], nan=len(drawn))
    variance = (
        of_proposed.var() / of_proposed.mean() ** 2 / len(proposed)
        + of_drawn.var() / of_drawn.mean() ** 2 / effective_size
    )
    return log_evidence, math.sqrt(variance)
