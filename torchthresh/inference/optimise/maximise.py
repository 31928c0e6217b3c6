"""The greatest likelihood of any spec, by whichever search its hints allow."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.inference.optimise.concentrated import concentrated_peak
from torchthresh.inference.optimise.escape import climb_and_escape, second_look
from torchthresh.inference.optimise.expensive import expensive_peak
from torchthresh.inference.optimise.local import Peak, climb, highest, polish
from torchthresh.inference.optimise.objective import Objective
from torchthresh.inference.optimise.shapes import peak_over_shapes
from torchthresh.inference.optimise.starts import Agreement, peaks_along_the_ridge, peaks_around, peaks_on_a_grid
from torchthresh.messages import collected
from torchthresh.models.spec import ModelSpec, Submodel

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


def maximise(spec: ModelSpec, done: dict[str, Optimum] | None = None) -> Optimum:
    """Warnings about the places that the search passes through are dropped. Impossible data give minus infinity.

    Args:
        done: The optima of other models of the same data, by name. Those of any submodels are added to it.
    """
    done = {} if done is None else done
    with collected():
        if spec.factors:
            return Optimum(spec, *of_factors(spec.factors))
        if peak := concentrated_peak(spec):
            if math.isnan(peak.value):
                peak = peak._replace(value=Objective.of(spec).value(peak.point))
            return Optimum(spec, peak)
        simpler = [(each, _peak_of(each, spec, done)) for each in spec.submodels() if each.factors]
        values = {each.name: peak.value for each, peak in simpler if each.test}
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
        noisy = spec.hints.noisy_gradient
        peak = polish(objective, *climb_and_escape(objective, spec.canonical(point)), noisy)
        return Optimum(spec, second_look(objective, peak, noisy=noisy))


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


def _over_many_peaks(spec: ModelSpec, simpler: list[Floats]) -> tuple[Peak, tuple[Agreement, ...]]:
    """A grid shows the peaks of one or two rates, and more need many climbs. `simpler` are the submodels' optima."""
    objective, agreements = Objective.of(spec), []
    starts = peaks_on_a_grid(objective) + simpler
    if len(spec.parameters) > 2:
        starts, agreement = peaks_around(objective, [*starts, np.zeros(len(spec.parameters))], spec.name)
        agreements.append(agreement)
    peak = polish(objective, *highest([climb(objective, start) for start in starts]))
    peak = second_look(objective, peak, peaks_along_the_ridge(objective, peak.point, peak.value))
    if not np.array_equal(relabelled := spec.canonical(peak.point), peak.point):
        peak = polish(objective, relabelled, peak.value)
    return peak, tuple(agreements)


def _peak_of(submodel: Submodel, whole: ModelSpec, done: dict[str, Optimum]) -> Peak:
    """Several models may contain the same one, which is fitted once."""
    first, *others = submodel.factors
    if others or first.data is not whole.data:
        return of_factors(submodel.factors)[0]
    if first.name not in done:
        done[first.name] = maximise(first, done)
    return done[first.name].peak


def _first_curvature(simpler: Peak, size: int) -> Floats:
    """The submodel's coordinates come first."""
    count, curvature = len(simpler.point), _FIRST_CURVATURE * np.eye(size)
    usable = np.isfinite(simpler.covariance).all() and not simpler.on_bound.any()
    curvature[:count, :count] = np.linalg.inv(simpler.covariance) if usable else np.eye(count)
    return curvature
