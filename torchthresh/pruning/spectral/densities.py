"""Posterior densities as Fourier series. The methods are those of `torchthresh.pruning.posteriors.Distributions`."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats, Ints
from torchthresh.pruning.densities import invert
from torchthresh.pruning.spectral.cpu import kernels
from torchthresh.pruning.spectral.tensor import series


class TensorSeries(NamedTuple):
    """`[count, K]` Fourier series, and the integrals of them that `Densities` needs."""

    coefficients: Tensor

    @property
    def terms(self) -> int:
        """The size of the temporary arrays, for each series and column."""
        return self.coefficients.shape[1]

    def take(self, rows: Tensor) -> "TensorSeries":
        return TensorSeries(self.coefficients[rows])

    def at(self, angle: Tensor) -> Tensor:
        return series.evaluate(self.coefficients[:, None], angle)

    def box_means(self, slope: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """The mean of each series under `series.box`, for each column of `upper`."""
        boxes = series.box(slope[..., None], lower[..., None], upper[..., None], series.frequencies(self.coefficients))
        return series.inner(self.coefficients[:, None], boxes)

    def power_integrals(self, slope: Tensor, start: Tensor, span: Tensor) -> Tensor:
        """`[count, 3]` The integrals of `u^j exp(-slope span u) f(start + span u)` over `u` from 0 to 1."""
        k = series.frequencies(self.coefficients)
        terms = self.coefficients * torch.complex((k * start).cos(), (k * start).sin())
        z = torch.complex((slope * span).expand(terms.shape), -k * span)
        small = z.abs() < kernels.SERIES_RADIUS
        near, far = z[small], torch.where(small, 1.0, z)
        end, integral, results = torch.exp(-far), torch.ones_like(far), []
        for j in range(3):
            integral, expansion = (max(j, 1) * integral - end) / far, torch.zeros_like(near)
            for n in reversed(range(kernels.SERIES_TERMS)):
                expansion = 1 / (n + j + 1) - near * expansion / (n + 1)
            products = (terms * integral.masked_scatter(small, expansion)).real
            results.append(2 * products.sum(1) - products[:, 0])
        return torch.stack(results, dim=1)


class HostSeries(NamedTuple):
    """The same for the series that compiled loops leave, which have no gradient."""

    coefficients: Floats
    places: Ints

    @property
    def terms(self) -> int:
        return 1

    def take(self, rows: Tensor) -> "HostSeries":
        return HostSeries(self.coefficients, self.places[rows.numpy()])

    def at(self, angle: Tensor) -> Tensor:
        return torch.from_numpy(kernels.values_at(*self, *_arrays(angle)))

    def box_means(self, slope: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return torch.from_numpy(kernels.box_means(*self, *_arrays(slope, lower, upper)))

    def power_integrals(self, slope: Tensor, start: Tensor, span: Tensor) -> Tensor:
        return torch.from_numpy(kernels.power_integrals(*self, *_arrays(slope, start, span)))


def _arrays(*tensors: Tensor) -> list[Floats]:
    return [np.ascontiguousarray(tensor.numpy()) for tensor in tensors]


class Densities(NamedTuple):
    """A Fourier series times some pieces, in the angle `(x - shift) * unit`. The product has mean 1 over the window.

    At an observed tip the series is the outside message, and the pieces supply the sharp edges exactly. Elsewhere one
    flat piece fills the window.
    """

    smooth: TensorSeries | HostSeries
    pieces: series.Pieces
    shift: Tensor
    unit: Tensor

    @property
    def terms(self) -> int:
        return self.smooth.terms

    def take(self, rows: Tensor) -> "Densities":
        pieces = series.Pieces(*(part[rows] for part in self.pieces))
        return Densities(self.smooth.take(rows), pieces, self.shift[rows], self.unit[rows])

    def cdf(self, x: Tensor) -> Tensor:
        return self._cdf(self._angle(x)).clamp(0.0, 1.0)

    def density(self, x: Tensor) -> Tensor:
        return self._density(self._angle(x)).clamp(min=0.0) * self.unit

    def cumulant(self, order: Tensor) -> Tensor:
        """The mean for order 1, and the variance for order 2."""
        mean, variance = self._moments()
        return torch.where(order == 1, self.shift + mean / self.unit, variance / self.unit**2)

    def quantile(self, p: Tensor) -> Tensor:
        with torch.no_grad():
            # Cantelli's inequality brackets it.
            mean, variance = self._moments()
            low = torch.maximum(self._lowest(), mean - (variance * (1 - p) / p).sqrt())
            high = torch.minimum(self._highest(), mean + (variance * p / (1 - p)).sqrt())
            start = (mean + variance.sqrt() * torch.special.ndtri(p)).clamp(low, high)
        return (
            self.shift
            + invert(self._cdf, self._density, p, low, start, high, isinstance(self.smooth, TensorSeries)) / self.unit
        )

    def _angle(self, x: Tensor) -> Tensor:
        """Points beyond the window are brought to just outside it, so that infinities have gradient 0."""
        return ((x - self.shift) * self.unit).clamp(-4.0, 4.0)

    def _lowest(self) -> Tensor:
        return self.pieces.lower[:, :1]

    def _highest(self) -> Tensor:
        return torch.where(self.pieces.heights > 0, self.pieces.upper, -math.pi).amax(1, keepdim=True)

    def _cdf(self, angle: Tensor) -> Tensor:
        result = torch.zeros_like(angle)
        for piece in self.pieces.each():
            slope, lower, upper, _ = piece
            cut = torch.where((lower < angle) & (angle < upper), angle, upper)
            mass = piece.height(series.box_peak(slope, lower, cut)) * series.box_mass(slope, cut - lower)
            result = result + torch.where(lower < angle, mass * self.smooth.box_means(slope, lower, cut), 0.0)
        return torch.where(angle >= self._highest(), 1.0, result)

    def _density(self, angle: Tensor) -> Tensor:
        factor = torch.zeros_like(angle)
        for piece in self.pieces.each():
            within = (piece.lower < angle) & (angle <= piece.upper)
            factor = factor + torch.where(within, piece.height(torch.where(within, angle, piece.upper)), 0.0)
        return factor * self.smooth.at(angle) / (2 * math.pi)

    def _moments(self) -> tuple[Tensor, Tensor]:
        """Moments are taken about the first piece's peak, so that a very narrow posterior keeps its digits."""
        centre = series.box_peak(self.pieces.slope, self.pieces.lower[:, :1], self.pieces.upper[:, :1])
        total = first = second = torch.zeros_like(centre)
        for slope, lower, upper, height in self.pieces.each():
            peak = series.box_peak(slope, lower, upper)
            span = torch.where(slope > 0, upper - lower, lower - upper)
            mass, lever, inertia = (self.smooth.power_integrals(slope, peak, span) * height * span.abs()).split(
                1, dim=1
            )
            total, first = total + mass, first + (peak - centre) * mass + span * lever
            second = second + (peak - centre) * ((peak - centre) * mass + 2 * span * lever) + span**2 * inertia
        return centre + first / total, (second / total - (first / total) ** 2).clamp(min=0.0)
