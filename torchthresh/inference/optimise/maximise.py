"""The greatest likelihood of any spec, by whichever search its hints allow."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.inference.optimise.concentrated import concentrated_peak
from torchthresh.inference.optimise.expensive import expensive_peak
from torchthresh.inference.optimise.local import Peak, climb, highest, polish
from torchthresh.inference.optimise.objective import Objective
from torchthresh.inference.optimise.shapes import peak_over_shapes
from torchthresh.inference.optimise.starts import Agreement, peaks_around, peaks_on_a_grid
from torchthresh.messages import collected
from torchthresh.models.spec import ModelSpec

# Minus the second derivative in a coordinate that no submodel has. The first step corrects it.
_FIRST_CURVATURE = 10.0


class Optimum(NamedTuple):
    spec: ModelSpec
    """As the search left it. That of an expensive likelihood may have narrower bounds, or a wider tolerance."""
    peak: Peak
    agreements: tuple[Agreement, ...] = ()
    """For each part of the model that had many starts."""
    submodels: Mapping[str, float] = {}
    """The greatest log-likelihoods of those that were fitted on the way."""


def maximise(spec: ModelSpec) -> Optimum:
    """Warnings about the places that the search passes through are dropped. Impossible data give minus infinity."""
    with collected():
        if spec.factors:
            return Optimum(spec, *of_factors(spec.factors))
        likelihood = spec.concentrated()
        if likelihood is not None and (peak := concentrated_peak(likelihood, spec.parameters.bounds)):
            if math.isnan(peak.value):
                peak = peak._replace(value=Objective.of(spec).value(peak.point))
            return Optimum(spec, peak)
        simpler = [(each, of_factors(each.factors)[0]) for each in spec.submodels() if each.factors]
        values = {each.name: peak.value for each, peak in simpler}
        starts = [start for each, peak in simpler if each.starts for start in each.starts(peak.point)]
        if spec.hints.expensive:
            curvature = _first_curvature(simpler[0][1], len(starts[0]))
            return Optimum(*expensive_peak(spec, starts[0], curvature), (), values)
        if spec.hints.many_peaks:
            return Optimum(spec, *_over_many_peaks(spec, starts), values)
        return Optimum(spec, peak_over_shapes(spec), (), values)


def maximise_from(spec: ModelSpec, point: Floats, curvature: Floats) -> Optimum:
    """The peak above a point, such as one that a profile has found to be higher than the fit.

    Args:
        curvature: A guess at minus the Hessian, which an expensive likelihood needs.
    """
    with collected():
        if spec.hints.expensive:
            return Optimum(*expensive_peak(spec, point, curvature))
        objective = Objective.of(spec)
        return Optimum(spec, polish(objective, *climb(objective, spec.canonical(point)), spec.hints.noisy_gradient))


def of_factors(factors: Sequence[ModelSpec]) -> tuple[Peak, tuple[Agreement, ...]]:
    """The peak of a product of independent likelihoods."""
    from scipy.linalg import block_diag

    optima = [maximise(factor) for factor in factors]
    peaks = [each.peak for each in optima]
    peak = Peak(
        np.concatenate([each.point for each in peaks]),
        sum(each.value for each in peaks),
        block_diag(*(each.covariance for each in peaks)),
        np.concatenate([each.on_bound for each in peaks]),
        all(each.converged for each in peaks),
    )
    return peak, tuple(agreement for each in optima for agreement in each.agreements)


def _over_many_peaks(spec: ModelSpec, centres: list[Floats]) -> tuple[Peak, tuple[Agreement, ...]]:
    """A grid shows the peaks of one or two rates, and more need many climbs."""
    objective, agreements = Objective.of(spec), []
    starts = centres or peaks_on_a_grid(objective)
    if len(spec.parameters) > 2:
        starts, agreement = peaks_around(objective, starts, spec.name)
        agreements.append(agreement)
    climbs = [climb(objective, spec.canonical(start)) for start in starts]
    return polish(objective, *highest(climbs)), tuple(agreements)


def _first_curvature(simpler: Peak, size: int) -> Floats:
    """The submodel's coordinates come first."""
    count, curvature = len(simpler.point), _FIRST_CURVATURE * np.eye(size)
    usable = np.isfinite(simpler.covariance).all() and not simpler.on_bound.any()
    curvature[:count, :count] = np.linalg.inv(simpler.covariance) if usable else np.eye(count)
    return curvature
