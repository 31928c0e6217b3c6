"""Intervals for a fit's predictions.

With its shapes held, a model's intervals are by the delta method, which for least squares is exact. A value of a shape
that fits worse has used up part of the likelihood ratio that the level allows, and gets a narrower interval. The union
over all its values is the profile-likelihood interval.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.inference.diagnose import Estimate
from torchthresh.inference.intervals.reference import Reference
from torchthresh.inference.intervals.shapes import Slice, distance, doubtful_names, trace_shapes
from torchthresh.messages import FitWarning, warn
from torchthresh.models.spec import ModelSpec

_STEP = 1e-4
# Where predictions are interpolated between neighbouring slices.
_SHARES = np.linspace(0.0, 1.0, 9)


class _Band(NamedTuple):
    """Predictions at one slice. A probability is taken as its probit."""

    distance: float
    middle: Floats
    """`[rows, columns]`"""
    errors: Floats
    """`[kinds, rows, columns]` Of the prediction; and for a continuous trait, of a single species about it."""


def predict_with_intervals(estimate: Estimate, rows: Floats, level: float) -> tuple[Floats, ...]:
    """Gives the estimates and their lower and upper ends; and for a continuous trait, the ends for a single species."""
    from scipy.special import ndtr

    spec = estimate.spec
    reference = Reference.of(spec, ["root_mean"])
    critical = reference.critical(level)

    def reaches(band: _Band) -> Floats:
        """`[2, kinds, rows, columns]` How far its intervals go below and above the estimate."""
        left = max(critical - band.distance**2, 0.0)
        if spec.regression().scale_is_free:
            left = reference.num_observed * math.expm1(left / reference.num_observed)
        shift, half = band.middle - centre.middle, math.sqrt(left) * band.errors
        return np.stack([half - shift, half + shift])

    at_estimate, paths = _slices(estimate, math.sqrt(critical))
    if not np.isfinite(at_estimate.covariance).all():
        warn("The fit has no standard errors, so its predictions have no intervals. regress gives some.", FitWarning)
    centre = _band(estimate, at_estimate._replace(point=estimate.point), rows)._replace(distance=0.0)
    held = reaches(centre)
    squares = held**2
    for path in paths:
        bands = [_band(estimate, each, rows) for each in path if np.isfinite(each.covariance).all()]
        widest = held
        for first, last in itertools.pairwise(bands):
            for band in _between(first, last, math.sqrt(critical)):
                widest = np.maximum(widest, reaches(band))
        squares += widest**2 - held**2  # What several shapes add is summed as variances are.
    below, above = np.sqrt(squares)
    lower, upper = centre.middle - below, centre.middle + above
    if spec.response.has_states:
        return spec.regression().predict(estimate.values(), rows), ndtr(lower[0]), ndtr(upper[0])
    return centre.middle, lower[0], upper[0], lower[1], upper[1]


def _slices(estimate: Estimate, reach: float) -> tuple[Slice, list[list[Slice]]]:
    known = bool(np.isfinite(estimate.covariance).all())
    if doubtful_names(estimate) and (known or estimate.converged):
        return trace_shapes(estimate, reach)
    covariance = np.linalg.inv(estimate.curvature()).astype(np.float64) if known else estimate.covariance
    return Slice(estimate.point, estimate.log_likelihood, covariance), []


def _band(estimate: Estimate, found: Slice, rows: Floats) -> _Band:
    spec, middle = estimate.spec, _straightened(estimate.spec, found.point, rows)
    error = np.full_like(middle, np.nan)
    if np.isfinite(found.covariance).all():
        # Along the covariance's own axes, so that correlated parameters cost no digits.
        sizes, axes = np.linalg.eigh(found.covariance)
        steps = _STEP * (axes * np.sqrt(sizes.clip(min=0.0))).T * (found.covariance.diagonal() > 0)
        ahead, behind = _straightened(spec, found.point + np.stack([steps, -steps]), rows)
        error = np.linalg.norm(ahead - behind, axis=0) / (2 * _STEP)
    errors = [error]
    if not spec.response.has_states:
        errors.append(np.sqrt(error**2 + float(spec.regression().tip_spread(spec.parameters.values(found.point)))))
    return _Band(distance(estimate, found.log_likelihood), middle, np.stack(errors))


def _straightened(spec: ModelSpec, points: Floats, rows: Floats) -> Floats:
    from scipy.special import ndtri

    found = spec.regression().predict(spec.parameters.values(points), rows)
    if not spec.response.has_states:
        return found
    others = found @ (1 - np.eye(found.shape[-1]))
    return np.where(found < 0.5, ndtri(found.clip(min=1e-300)), -ndtri(others.clip(min=1e-300)))


def _between(first: _Band, last: _Band, reach: float) -> list[_Band]:
    """On the line from one to the other, as far as it is within reach."""
    inner, outer = sorted((first, last), key=lambda each: each.distance)
    if inner.distance >= reach:
        return []
    furthest = 1.0 if outer.distance <= reach else (reach - inner.distance) / (outer.distance - inner.distance)
    return [
        _Band(
            inner.distance + share * (outer.distance - inner.distance),
            inner.middle + share * (outer.middle - inner.middle),
            inner.errors + share * (outer.errors - inner.errors),
        )
        for share in furthest * _SHARES
    ]
