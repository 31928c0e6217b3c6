"""Posterior distributions in closed form. Each class holds `count` of them, as `[count, ...]` tensors.

Every method takes `[count, columns]` arguments and gives as many answers.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchthresh.pruning import series

_SERIES_RADIUS, _SERIES_TERMS = 0.5, 15
_MAX_ITERATIONS = 80


class Points(NamedTuple):
    """Liabilities that are known exactly."""

    value: Tensor

    @property
    def terms(self) -> int:
        return 1

    def cdf(self, x: Tensor) -> Tensor:
        return (self.value <= x).to(x.dtype)

    def density(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x).masked_fill(self.value == x, torch.inf)

    def quantile(self, p: Tensor) -> Tensor:
        return self.value.expand_as(p)

    def cumulant(self, order: Tensor) -> Tensor:
        return torch.where(order == 1, self.value, 0.0)


class Densities(NamedTuple):
    """A Fourier series times `series.box(slope, lower, upper)`, in the angle `(x - shift) * unit`.

    The product has mean 1 over the window. At an observed tip the series is the outside message, and the box supplies
    the sharp edges exactly. Elsewhere the box is flat and fills the window.
    """

    smooth: Tensor
    slope: Tensor
    lower: Tensor
    upper: Tensor
    shift: Tensor
    unit: Tensor

    @classmethod
    def normalised(cls, smooth: Tensor, slope: Tensor, lower: Tensor, upper: Tensor, shift: Tensor, unit: Tensor) -> "Densities":
        total = series.inner(smooth, series.box(slope, lower, upper, series.frequencies(smooth)))
        return cls(smooth / total[:, None], slope, lower, upper, shift, unit)

    @property
    def terms(self) -> int:
        return self.smooth.shape[1]

    def cdf(self, x: Tensor) -> Tensor:
        return self._cdf(self._angle(x)).clamp(0.0, 1.0)

    def density(self, x: Tensor) -> Tensor:
        return self._density(self._angle(x)).clamp(min=0.0) * self.unit

    def cumulant(self, order: Tensor) -> Tensor:
        """The mean for order 1, and the variance for order 2."""
        mean, variance = self._moments()
        return torch.where(order == 1, self.shift + mean / self.unit, variance / self.unit**2)

    def quantile(self, p: Tensor) -> Tensor:
        """Newton's method, within a bracket that starts from Cantelli's inequality."""
        with torch.no_grad():
            mean, variance = self._moments()
            low = torch.maximum(self.lower, mean - (variance * (1 - p) / p).sqrt())
            high = torch.minimum(self.upper, mean + (variance * p / (1 - p)).sqrt())
            angle = (mean + variance.sqrt() * torch.special.ndtri(p)).clamp(low, high)
            for _ in range(_MAX_ITERATIONS):
                excess = self._cdf(angle) - p
                low, high = torch.where(excess < 0, angle, low), torch.where(excess < 0, high, angle)
                newton = angle - excess / self._density(angle)
                angle, last = torch.where((low <= newton) & (newton <= high), newton, (low + high) / 2), angle
                if ((angle - last).abs() <= 1e-9 * variance.sqrt() + 1e-15).all():
                    break
        if torch.is_grad_enabled() and (self.smooth.requires_grad or p.requires_grad):
            # Steps of size 0 that carry the implicit derivatives: two give every order up to the third.
            for _ in range(2):
                excess = self._cdf(angle) - p
                angle = angle - (excess - excess.detach()) / self._density(angle).clamp(min=1e-30)
        return self.shift + angle / self.unit

    def _angle(self, x: Tensor) -> Tensor:
        """Points beyond the window are brought to just outside it, so that infinities have gradient 0."""
        return ((x - self.shift) * self.unit).clamp(-4.0, 4.0)

    def _cdf(self, angle: Tensor) -> Tensor:
        within = (self.lower < angle) & (angle < self.upper)
        cut = torch.where(within, angle, self.upper)
        part = series.box(self.slope[..., None], self.lower[..., None], cut[..., None], series.frequencies(self.smooth))
        share = self._height(series.box_peak(self.slope, self.lower, cut)) * series.box_mass(self.slope, cut - self.lower)
        return torch.where(within, share * series.inner(self.smooth[:, None], part), (angle >= self.upper).to(angle.dtype))

    def _density(self, angle: Tensor) -> Tensor:
        within = (self.lower <= angle) & (angle <= self.upper)
        angle = torch.where(within, angle, self.upper)
        return torch.where(within, self._height(angle) * series.evaluate(self.smooth[:, None], angle) / (2 * math.pi), 0.0)

    def _height(self, angle: Tensor) -> Tensor:
        return series.box_height(self.slope, self.lower, self.upper, angle)

    def _moments(self) -> tuple[Tensor, Tensor]:
        """Integrate powers of the distance from the box's peak, term by term."""
        peak, width = series.box_peak(self.slope, self.lower, self.upper), self.upper - self.lower
        span, k = torch.where(self.slope > 0, width, -width), series.frequencies(self.smooth)
        terms = self.smooth * torch.complex((k * peak).cos(), (k * peak).sin())
        total, first, second = (
            2 * (product := (terms * integral).real).sum(1, keepdim=True) - product[:, :1]
            for integral in _power_integrals(torch.complex((self.slope * span).expand(terms.shape), -k * span))
        )
        return peak + span * first / total, span**2 * (second / total - (first / total) ** 2).clamp(min=0.0)


Distributions = Points | Densities


def _power_integrals(z: Tensor) -> list[Tensor]:
    """The integrals of `u^j exp(-z u)` from 0 to 1, for `j` = 0, 1, 2."""
    small = z.abs() < _SERIES_RADIUS
    near, far = z[small], torch.where(small, 1.0, z)
    end = torch.exp(-far)
    integrals = [(1 - end) / far]
    for j in (1, 2):
        integrals.append((j * integrals[-1] - end) / far)
    for j in range(3):
        total = torch.zeros_like(near)
        for n in reversed(range(_SERIES_TERMS)):
            total = 1 / (math.factorial(n) * (n + j + 1)) - near * total
        integrals[j] = integrals[j].masked_scatter(small, total)
    return integrals
