"""The peaks of a posterior, each with its normal approximation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from torchthresh.compiled import Floats
from torchthresh.inference.optimise.differences import curvature_from, jacobian
from torchthresh.inference.optimise.local import climb
from torchthresh.inference.optimise.objective import Objective, by_autograd
from torchthresh.inference.sampling.density import PosteriorDensity
from torchthresh.inference.sampling.proposal import Mixture
from torchthresh.models.parameters import Values

_PRIOR_DRAWS, _MOST_CLIMBS = 1024, 12
# A coordinate is of order 1, so no standard deviation need be larger than this.
_WIDEST = 5.0
_LEAST_GAIN, _STEP = 1e-3, 1e-2
# A peak whose log mass is this far below the best one's is left out.
_NEGLIGIBLE = 15.0


class Mode(NamedTuple):
    point: Floats
    factor: Floats
    """A lower triangular square root of the covariance."""
    log_mass: float


def find_modes(density: PosteriorDensity, near: Sequence[Values] = ()) -> Mixture | None:
    """A component for each, the heaviest first. None if the density is 0 wherever the search began.

    Args:
        near: The only values to search from, if they are given.
    """
    size = len(density.names)
    objective = Objective(by_autograd(density, density.device), np.tile([-np.inf, np.inf], (size, 1)))
    modes: list[Mode] = []
    for start in [density.point_near(each).cpu().numpy() for each in near] or _starts(density):
        point, value = climb(objective, start, _LEAST_GAIN)
        is_known = any(np.linalg.norm(np.linalg.solve(mode.factor, point - mode.point)) < 1 for mode in modes)
        if np.isfinite(value) and not is_known:
            factor = _covariance_factor(objective, point)
            modes.append(Mode(point, factor, value + np.log(factor.diagonal()).sum()))
    if not modes:
        return None
    modes.sort(key=lambda mode: -mode.log_mass)
    points, factors, log_masses = zip(
        *(mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE), strict=True
    )
    # The masses are rough, so the lighter peaks get more than their share.
    return Mixture(softmax(np.array(log_masses) / 2), np.array(points), np.array(factors))


def _starts(density: PosteriorDensity) -> list[Floats]:
    """Moderate values and Brownian motion; and where there are many peaks, the best of many draws from the prior."""
    parameters, hints = density.spec.parameters, density.spec.hints
    ends = np.unique([parameters.starts()[-1], parameters.starts()[0]], axis=0)
    starts = [density.point_near(parameters.values(start)).cpu().numpy() for start in ends]
    if hints.many_peaks and density.is_proper:
        points = density.draw_prior(_PRIOR_DRAWS)
        log_priors, log_likelihoods = density.parts(points)
        best = np.argsort(-(log_priors + log_likelihoods))[: min(2 * len(parameters) - 1, _MOST_CLIMBS)]
        starts += list(points[best])
    return starts


def _covariance_factor(objective: Objective, point: Floats) -> Floats:
    gradient = objective.value_and_gradient(point)[1]
    curvature = curvature_from(jacobian(objective.gradients, point, _STEP, at_point=gradient))
    if not np.isfinite(curvature).all():
        return np.eye(len(point))
    sizes, axes = np.linalg.eigh(curvature)
    return np.asarray(np.linalg.cholesky((axes / np.abs(sizes).clip(min=_WIDEST**-2)) @ axes.T))
