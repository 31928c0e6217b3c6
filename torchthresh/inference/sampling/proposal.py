"""A mixture of Student's t distributions, from which importance sampling draws."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammainccinv, gammaln, logsumexp, ndtri
from scipy.stats import qmc

from torchthresh.compiled import Floats, Ints

_DEGREES = 7.0
_EM_STEPS = 12


class Mixture(NamedTuple):
    weights: Floats
    """`[components]` They sum to 1."""
    centres: Floats
    """`[components, coordinates]`"""
    factors: Floats
    """`[components, coordinates, coordinates]` Lower triangular square roots of the scale matrices."""

    @classmethod
    def joined(cls, parts: list["Mixture"], shares: list[float]) -> "Mixture":
        weights = np.concatenate([share * part.weights for part, share in zip(parts, shares, strict=True)])
        centres, factors = (np.concatenate([part[field] for part in parts]) for field in (1, 2))
        return cls(weights / weights.sum(), centres, factors)

    def widened(self, factor: float) -> "Mixture":
        return self._replace(factors=factor * self.factors)

    def permuted(self, order: Ints) -> "Mixture":
        """With the coordinates in another order."""
        factors = self.factors[:, order]
        triangular = np.linalg.cholesky(factors @ factors.swapaxes(1, 2)).astype(np.float64)
        return Mixture(self.weights, self.centres[:, order], triangular)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """From scrambled Sobol points, which cover a few dimensions far more evenly than random ones do."""
        size = self.centres.shape[1]
        uniform = qmc.Sobol(size + 2, seed=rng).random_base2(math.ceil(math.log2(count)))[:count].clip(1e-12, 1 - 1e-12)
        which = np.searchsorted(self.weights.cumsum()[:-1], uniform[:, 0])
        chi_squared = 2 * gammainccinv(_DEGREES / 2, uniform[:, -1:])
        white = ndtri(uniform[:, 1:-1]) * np.sqrt(_DEGREES / chi_squared)
        return np.asarray(self.centres[which] + np.einsum("nij,nj->ni", self.factors[which], white))

    def log_density(self, points: Floats) -> Floats:
        return np.asarray(logsumexp(self._log_parts(points), axis=0))

    def _log_parts(self, points: Floats) -> Floats:
        """`[components, points]` Each one's weight times its density."""
        size, parts = points.shape[1], []
        constant = gammaln((_DEGREES + size) / 2) - gammaln(_DEGREES / 2) - size / 2 * math.log(_DEGREES * math.pi)
        for weight, centre, factor in zip(*self, strict=True):
            squares = (solve_triangular(factor, (points - centre).T, lower=True, check_finite=False) ** 2).sum(0)
            log_scale = math.log(weight) + constant - np.log(factor.diagonal()).sum()
            parts.append(log_scale - (_DEGREES + size) / 2 * np.log1p(squares / _DEGREES))
        return np.array(parts)


def fit_mixture(points: Floats, weights: Floats, components: int, rng: np.random.Generator) -> Mixture:
    """By expectation and maximisation, from centres that are spread as k-means++ spreads them.

    Each scale matrix is a covariance, which makes the component a little wider than its points.
    """
    used = weights > 1e-3 * weights.max() / len(weights) ** 0.5
    points, weights = points[used], weights[used] / weights[used].sum()
    size, effective_size = points.shape[1], 1 / (weights @ weights)
    overall = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True)) + 1e-12 * np.eye(size)
    scaled = points / np.sqrt(overall.diagonal())
    distances = [((scaled - scaled[rng.choice(len(points), p=weights)]) ** 2).sum(1)]
    for _ in range(components - 1):
        chances = weights * np.min(distances, axis=0) + 1e-300
        distances.append(((scaled - scaled[rng.choice(len(points), p=chances / chances.sum())]) ** 2).sum(1))
    memberships = 1.0 * (np.argmin(distances, axis=0) == np.arange(components)[:, None])
    for _ in range(_EM_STEPS):
        shares = (memberships * weights)[memberships @ weights > 1e-4]
        totals = shares.sum(1)
        centres, factors = shares @ points / totals[:, None], []
        for share, total, centre in zip(shares, totals, centres, strict=True):
            deviations, count = points - centre, total * effective_size
            # A component that rests on few points is drawn towards the shape of the whole.
            covariance = (count * (deviations.T * share) @ deviations / total + size * overall / components) / (
                count + size
            )
            factors.append(np.linalg.cholesky(covariance))
        mixture = Mixture(totals / totals.sum(), centres, np.array(factors))
        log_parts = mixture._log_parts(points)
        memberships = np.exp(log_parts - logsumexp(log_parts, axis=0))
    return mixture
