"""Intervals for any function of the parameters, which allow for the shapes.

With its shapes held, a model's intervals are by the delta method, which for least squares is exact. A value of a shape
that fits worse has used up part of the likelihood ratio that the level allows, and gets a narrower interval. The union
over all its values is the profile-likelihood interval.

That alone is too narrow for a mean. The fitted mean takes up the variance of the deepest branches, so the likelihood
favours shapes with little signal, under which the mean seems well known. As in Cox and Reid (1987), a shape under which
the standard error is `r` times as large therefore has `2 log r` taken off its likelihood-ratio statistic.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.inference.diagnose import Estimate
from torchthresh.inference.intervals.reference import Reference
from torchthresh.inference.intervals.shapes import Slice, distance, doubtful_names, trace_shapes
from torchthresh.models.parameters import Values

Quantity = Callable[[Values], Floats]
"""From `[...]` values to `[..., rows, columns]`."""

_STEP = 1e-4
# Where a quantity is interpolated between neighbouring slices.
_SHARES = np.linspace(0.0, 1.0, 9)[:, None, None, None]
# The most that is taken off a statistic, which is for a standard error 12 times as large.
_MOST_OFF = 5.0


class _Band(NamedTuple):
    """The quantity at one slice."""

    distance: Floats | float
    middle: Floats
    errors: Floats
    """`[kinds, rows, columns]` The quantity's own; and then that of one species about it, if that is wanted."""


class Envelope:
    """
    Args:
        level: The highest that will be asked for.
        with_species: Whether to give the interval of a single species too.
    """

    def __init__(self, estimate: Estimate, quantity: Quantity, level: float, with_species: bool = False) -> None:
        self._estimate, self._quantity, self._with_species = estimate, quantity, with_species
        self._reference, spec = Reference.of(estimate.spec, ["root_mean"]), estimate.spec
        self.critical, self._scale_is_free = self._reference.critical(level), spec.regression().scale_is_free
        self._reach = math.sqrt(self.critical + _MOST_OFF)
        centre, paths = self._slices()
        self.is_known = bool(np.isfinite(centre.covariance).all())
        self._centre = self._band(centre._replace(point=estimate.point))._replace(distance=0.0)
        self._paths = {
            name: [self._band(each) for each in path if np.isfinite(each.covariance).all()]
            for name, path in paths.items()
        }

    @property
    def middle(self) -> Floats:
        return self._centre.middle

    def ends(self, critical: float) -> tuple[Floats, Floats]:
        """`[kinds, rows, columns]` The lower and the upper ends, where the statistic has this value."""
        held = self._extents(self._centre, critical, adjusted=False)
        squares = held**2
        for name, bands in self._paths.items():
            widest, adjusted = held, bool(self._estimate.spec.parameters[name].null_values)
            for pair in itertools.pairwise(bands):
                if (between := self._between(*pair)) is not None:
                    widest = np.maximum(widest, self._extents(between, critical, adjusted).max(1))
            squares += widest**2 - held**2  # What several shapes add is summed as variances are.
        below, above = np.sqrt(squares)
        return self.middle - below, self.middle + above

    def _extents(self, band: _Band, critical: float, adjusted: bool) -> Floats:
        """`[2, ..., kinds, rows, columns]` How far its intervals go below and above the estimate."""
        statistic = band.distance**2 + np.zeros_like(band.errors)
        if adjusted:
            with np.errstate(divide="ignore", invalid="ignore"):
                off = np.nan_to_num(2 * np.log(band.errors / self._centre.errors)).clip(0.0, _MOST_OFF)
            statistic = (statistic - off).clip(min=0.0)
        left, count = (critical - statistic).clip(min=0.0), self._reference.num_observed
        half = band.errors * np.sqrt(count * np.expm1(left / count) if self._scale_is_free else left)
        shift = band.middle - self.middle
        return np.where(statistic <= critical, np.stack([half - shift, half + shift]), 0.0)

    def _between(self, first: _Band, last: _Band) -> _Band | None:
        """A batch on the line from one to the other, as far as it is within reach."""
        inner, outer = sorted((first, last), key=lambda each: float(each.distance))
        if inner.distance >= self._reach:
            return None
        shares = _SHARES
        if outer.distance > self._reach:
            shares = shares * (self._reach - inner.distance) / (outer.distance - inner.distance)
        return _Band(
            inner.distance + shares * (outer.distance - inner.distance),
            inner.middle + shares * (outer.middle - inner.middle),
            inner.errors + shares * (outer.errors - inner.errors),
        )

    def _slices(self) -> tuple[Slice, dict[str, list[Slice]]]:
        estimate = self._estimate
        known = bool(np.isfinite(estimate.covariance).all())
        if doubtful_names(estimate) and (known or estimate.converged):
            return trace_shapes(estimate, self._reach)
        covariance = np.linalg.inv(estimate.curvature()).astype(np.float64) if known else estimate.covariance
        return Slice(estimate.point, estimate.log_likelihood, covariance), {}

    def _band(self, found: Slice) -> _Band:
        spec = self._estimate.spec
        values = spec.parameters.values(found.point)
        middle = self._quantity(values)
        error = np.full_like(middle, np.nan)
        if np.isfinite(found.covariance).all():
            # Along the covariance's own axes, so that correlated parameters cost no digits.
            sizes, axes = np.linalg.eigh(found.covariance)
            steps = _STEP * (axes * np.sqrt(sizes.clip(min=0.0))).T * (found.covariance.diagonal() > 0)
            ahead, behind = self._quantity(spec.parameters.values(found.point + np.stack([steps, -steps])))
            error = np.linalg.norm(ahead - behind, axis=0) / (2 * _STEP)
        errors = [error]
        if self._with_species:
            errors.append(np.sqrt(error**2 + float(spec.regression().tip_spread(values))))
        return _Band(distance(self._estimate, found.log_likelihood), middle, np.stack(errors))
