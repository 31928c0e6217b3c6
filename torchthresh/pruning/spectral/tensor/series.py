"""Real Fourier series on the window from -pi to pi.

A series is its `[..., K]` complex coefficients, `f(x) = c[0] + 2 Re sum(c[k] exp(i k x))`. Its grid has `2 K` points in
FFT order: from 0 up to pi, then from -pi up to 0.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


def frequencies(series: Tensor) -> Tensor:
    return torch.arange(series.shape[-1], dtype=torch.float64, device=series.device)


def to_grid(series: Tensor) -> Tensor:
    return torch.fft.irfft(series, n=2 * series.shape[-1], norm="forward")


def from_grid(values: Tensor) -> Tensor:
    """The series, times the number of points."""
    return torch.fft.rfft(values)[..., :-1]


def inner(first: Tensor, second: Tensor) -> Tensor:
    """The mean over the window of the product of two series."""
    products = first.real * second.real + first.imag * second.imag
    return 2 * products.sum(-1) - products[..., 0]


def evaluate(series: Tensor, angle: Tensor) -> Tensor:
    """Each series at its own angle."""
    phase = angle[..., None] * frequencies(series)
    return 2 * (series.real * phase.cos() - series.imag * phase.sin()).sum(-1) - series.real[..., 0]


def box(slope: Tensor, lower: Tensor, upper: Tensor, k: Tensor, weight: Tensor | None = None) -> Tensor:
    """The series of `exp(-slope x)` cut to `(lower, upper]`, scaled to mean 1, and times `weight`.

    Written about the interval's middle, where nothing cancels however narrow it is. Arguments end in a dimension of 1.
    """
    half, middle = (upper - lower) / 2, (upper + lower) / 2
    height = slope / torch.tanh(slope * half)
    spread, turn = half * k, middle * k
    cos, sin = spread.cos(), spread.sin()
    # (cos + i sin height / slope) slope / (slope + i k)
    scale = (1 if weight is None else weight) / torch.addcmul(slope * slope, k, k)
    even, odd = cos * (scale * slope), sin * (scale * height)
    real, imag = torch.addcmul(even * slope, odd, k), torch.addcmul(odd * slope, even, k, value=-1)
    cos, sin = turn.cos(), turn.sin()
    return torch.complex(torch.addcmul(real * cos, imag, sin), torch.addcmul(imag * cos, real, sin, value=-1))


def box_mass(slope: Tensor, width: Tensor) -> Tensor:
    """The mean over the window of an exponential that falls from 1 across an interval, and is 0 outside it."""
    return -torch.expm1(-slope.abs() * width) / (2 * math.pi * slope.abs())


def box_peak(slope: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The end of the interval at which `exp(-slope x)` is largest."""
    return torch.where(slope > 0, lower, upper)


class Pieces(NamedTuple):
    """Tilted tip factors.

    Each is a sum of pieces that follow `exp(-slope x)` on an interval, from `heights` at its peak.

    `slope` is `[count, 1]`, and the others are `[count, pieces]`.
    """

    slope: Tensor
    lower: Tensor
    upper: Tensor
    heights: Tensor

    def height(self, angle: Tensor) -> Tensor:
        """Each piece's value at an angle within it."""
        return self.heights * torch.exp(self.slope * (box_peak(self.slope, self.lower, self.upper) - angle))

    def masses(self) -> Tensor:
        """Each piece's mean over the window."""
        return self.heights * box_mass(self.slope, self.upper - self.lower)

    def series(self, masses: Tensor, k: Tensor, weight: Tensor | float = 1.0) -> Tensor:
        """`[count, K]` The series of the sum, times a real `weight`."""
        pairs = zip(self.each(), masses.split(1, dim=1), strict=True)
        first, *others = (box(self.slope, piece.lower, piece.upper, k, mass * weight) for piece, mass in pairs)
        return sum(others, first)

    def probabilities(self, outside: Tensor) -> Tensor:
        """Each piece's share of the integral against a series."""
        boxes = box(self.slope[..., None], self.lower[..., None], self.upper[..., None], frequencies(outside))
        masses = self.masses() * inner(outside[:, None], boxes)
        return masses / masses.sum(1, keepdim=True)

    def each(self) -> list["Pieces"]:
        parts = zip(*(part.split(1, dim=1) for part in self[1:]), strict=True)
        return [Pieces(self.slope, *part) for part in parts]


def taper(size: int, midpoint: float, width: float, device: torch.device) -> Tensor:
    """On a grid, 1 in the middle of the window and 0 at its edges: a box rounded by a Gaussian."""
    angle = torch.fft.fftfreq(size, dtype=torch.float64, device=device).abs() * (2 * math.pi)
    return torch.special.erfc((angle - midpoint * math.pi) / (width * math.sqrt(2))) / 2


def zoom_to_grid(series: Tensor, ratio: Tensor) -> Tensor:
    """The values on the grid of a window `ratio` times as wide."""
    count = series.shape[-1]
    values = _chirp(series, 0, -count, 2 * count, ratio * (math.pi / count)).real
    return torch.fft.ifftshift(2 * values - series.real[..., :1], dim=-1)


def zoom_from_grid(values: Tensor, ratio: Tensor) -> Tensor:
    """The adjoint of `zoom_to_grid`: like `from_grid`, for values on a window `ratio` times as wide as the series'."""
    count = values.shape[-1] // 2
    return _chirp(torch.fft.fftshift(values, dim=-1), -count, 0, count, ratio * (-math.pi / count))


def _chirp(terms: Tensor, first_in: int, first_out: int, count: int, angle: Tensor) -> Tensor:
    """`sum_j terms[j] exp(i angle j m)` for `count` successive `m`, as a convolution (Bluestein's algorithm)."""
    length = terms.shape[-1]

    def chirp(first: int, number: int) -> Tensor:
        phase = angle * (torch.arange(first, first + number, dtype=torch.float64, device=terms.device) ** 2 / 2)
        return torch.complex(phase.cos(), phase.sin())

    size = length + count
    kernel = chirp(first_out - first_in - length + 1, size).conj()
    product = torch.fft.fft(terms * chirp(first_in, length), n=size) * torch.fft.fft(kernel)
    return torch.fft.ifft(product)[..., length - 1 : -1] * chirp(first_out, count)
