"""Real Fourier series on a window from -pi to pi along each of several axes.

A batch of them is `[count, n1, ..., nD / 2 + 1]` complex coefficients, laid out as `torch.fft.rfftn` has them. The
highest frequency along each axis is not used.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from torchthresh.pruning.spectral.tensor import series

Size = tuple[int, ...]


def shape_of(size: Size) -> Size:
    return *size[:-1], size[-1] // 2 + 1


def size_of(coefficients: Tensor) -> Size:
    *others, last = map(int, coefficients.shape[1:])  # Under tracing, sizes are tensors.
    return *others, 2 * (last - 1)


def frequencies(size: Size, device: torch.device) -> list[Tensor]:
    """Whole numbers for each axis, shaped to broadcast with a batch of series."""
    return [torch.from_numpy(k).to(device) for k in _frequencies(size)]


@lru_cache(maxsize=256)
def _frequencies(size: Size) -> list[np.ndarray]:
    found = []
    for axis, (points, length) in enumerate(zip(size, shape_of(size), strict=True)):
        k = np.arange(length)
        found.append(np.where(k > points // 2, k - points, k).reshape(-1, *[1] * (len(size) - 1 - axis)))
    return found


def along(values: Tensor, dimensions: int) -> Tensor:
    """`[count]` values, shaped to broadcast with a batch of series."""
    return values.view(-1, *[1] * dimensions)


def to_grid(coefficients: Tensor) -> Tensor:
    size = size_of(coefficients)
    return torch.fft.irfftn(coefficients, s=size, dim=tuple(range(1, len(size) + 1)), norm="forward")


def from_grid(values: Tensor) -> Tensor:
    """The series, times the number of points."""
    return torch.fft.rfftn(values, dim=tuple(range(1, values.dim())))


def shared_parts(first: Size, second: Size) -> list[tuple[slice, ...]]:
    """The blocks of frequencies that series of two sizes have in common. Each indexes either."""
    *halves, last = (min(pair) // 2 for pair in zip(first, second, strict=True))
    choices = [[slice(half), slice(1 - half, None)] if half > 1 else [slice(1)] for half in halves]
    return list(itertools.product(*choices, [slice(last)]))


def resized(coefficients: Tensor, size: Size) -> Tensor:
    result = coefficients.new_zeros((len(coefficients), *shape_of(size)))
    for part in shared_parts(size_of(coefficients), size):
        result[:, *part] = coefficients[:, *part]
    return result


def constant_term(coefficients: Tensor) -> Tensor:
    return coefficients.flatten(1)[:, 0].real


def total(terms: Tensor) -> Tensor:
    """`[count]` The sum over all frequencies, of terms whose conjugates are those that are not held."""
    return 2 * terms.real.flatten(1).sum(1) - terms.real[..., 0].reshape(len(terms), -1).sum(1)


class Boxes:
    """Products of a factor for each row of a map: `exp(-slope x)` on an interval, from 1 at its peak.

    Args:
        slope, lower, upper: `[count, D]`
        maps: `[count, D, D]`, or None for the identity.
    """

    def __init__(self, slope: Tensor, lower: Tensor, upper: Tensor, maps: np.ndarray | None, size: Size) -> None:
        self.slope, self.lower, self.upper, self.size = slope, lower, upper, size
        self.masses = series.box_mass(slope, upper - lower)
        k = frequencies(size, slope.device)
        if maps is None:
            self._limit, self._indices = max(size) // 2, [each[None] for each in k]
        else:
            # A function of `A x` has, at frequency `k`, the coefficient that its factors have at `inverse(A)' k`.
            inverses = np.rint(np.linalg.inv(maps)).astype(np.int64)
            self._limit = int((np.abs(inverses) * np.array(size)[:, None] // 2).sum(axis=1).max())
            table = torch.from_numpy(inverses).to(slope.device)
            self._indices = [
                sum(
                    (along(table[:, axis, row], len(size)) * k[axis] for axis in range(1, len(size))),
                    along(table[:, 0, row], len(size)) * k[0],
                )
                for row in range(len(size))
            ]

    @cached_property
    def _spectra(self) -> Tensor:
        k = torch.arange(-self._limit, self._limit + 1, dtype=torch.float64, device=self.slope.device)
        return series.box(self.slope[..., None], self.lower[..., None], self.upper[..., None], k)

    def factor(self, row: int) -> Tensor:
        """One factor's coefficients, scaled to mean 1."""
        index = self._indices[row]
        flat = (index + self._limit).flatten(1).expand(len(self.slope), -1)
        return self._spectra[:, row].gather(1, flat).view(self._shape(row))

    def times(self, coefficients: Tensor, rows: Sequence[int], conjugate: bool = False) -> Tensor:
        """Multiply by some factors' coefficients."""
        for row in rows:
            coefficients = coefficients * (self.factor(row).conj() if conjugate else self.factor(row))
        return coefficients

    def marginal(self, smooth: Tensor, row: int) -> Tensor:
        """`[count, K]` A series in one row's variable: `smooth`, averaged over the other rows' factors."""
        others = [each for each in range(len(self.size)) if each != row]
        terms = self.times(smooth, others, conjugate=True)
        shape = self._shape(row)
        if summed := [axis for axis in range(1, len(shape) - 1) if shape[axis] == 1]:
            terms = terms.sum(summed, keepdim=True)
        # The terms that are not held are the conjugates of these, at minus their frequencies.
        terms = torch.cat([terms[..., :1] / 2, terms[..., 1:]], dim=-1)
        terms = terms.sum(-1, keepdim=True) if shape[-1] == 1 else terms
        index = (self._indices[row] + self._limit).flatten(1).expand(len(smooth), -1)
        held = terms.new_zeros((len(smooth), 2 * self._limit + 1)).scatter_add(1, index, terms.flatten(1))
        return (held + held.flip(1).conj())[:, self._limit :]

    def _shape(self, row: int) -> Size:
        own = self._indices[row].shape[1:]
        return len(self.slope), *[1] * (len(self.size) - len(own)), *own
