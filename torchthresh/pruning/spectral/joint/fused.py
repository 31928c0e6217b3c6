"""Three steps of `rule` as single compiled passes, for the CPU. As tensor operations they cost more than the FFTs."""

import math
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchthresh.compiled import Floats, Ints, compiled
from torchthresh.pruning.spectral.joint import series

_Series = NDArray[np.complex128]
# A running product starts afresh this often, and only from a factor that is far from underflow.
_RUN, _LEAST_START, _LEAST_EXPONENT = 32, -300.0, -120.0


def diffused(
    coefficients: Tensor, size: series.Size, covariance: Tensor, divisor: Tensor | None, into: series.Size
) -> Tensor:
    """Times `exp(-k' covariance k / 2) / divisor`. They are cut to `size` first, and then padded to `into`."""
    given, shape = series.size_of(coefficients), series.shape_of(into)
    result = torch.empty((len(coefficients), *shape), dtype=torch.complex128, device="cpu")
    scales = np.ones(len(result)) if divisor is None else 1 / divisor.numpy()
    whole = given == size == into
    _diffuse(
        _by_row(coefficients),
        *_rows(given, size, into, whole),
        size[-1] // 2 + whole,
        covariance.contiguous().numpy(),
        scales,
        _by_row(result),
    )
    return result


def copy_rows(messages: Tensor, rows: Ints, result: Tensor, places: Ints) -> None:
    """Put some messages in their places, cut or padded."""
    given, into = series.size_of(messages), series.size_of(result)
    shared = tuple(map(min, given, into))
    _copy(_by_row(messages), rows, _rows(given, shared, into, False)[1], shared[-1] // 2, _by_row(result), places)


def moments(from_parents: Tensor, to_parents: Tensor) -> tuple[Tensor, Tensor]:
    """Sums over all frequencies, of one's conjugate times the other: its imaginary part times `k`, and its real part
    times `k k'`.
    """
    size = series.size_of(to_parents)
    drift, curvature = np.zeros((len(to_parents), len(size))), np.zeros((len(to_parents), len(size), len(size)))
    _moments(_by_row(from_parents), _by_row(to_parents), _rows(size, size, size, True)[0], drift, curvature)
    return torch.from_numpy(drift), torch.from_numpy(curvature)


def _by_row(coefficients: Tensor) -> _Series:
    return coefficients.resolve_conj().contiguous().numpy().reshape(len(coefficients), -1, coefficients.shape[-1])


@lru_cache(maxsize=1024)
def _rows(given: series.Size, size: series.Size, into: series.Size, whole: bool) -> tuple[Floats, Ints]:
    """For each row of the result: its frequencies along all axes but the last, and its source's row, or -1.

    The highest frequency is dropped unless the series stays `whole`.
    """
    k = np.indices(into[:-1]).reshape(len(into) - 1, math.prod(into[:-1])).T
    k = np.where(k > np.array(into[:-1], dtype=np.int64) // 2, k - np.array(into[:-1], dtype=np.int64), k)
    sources = np.zeros(len(k), dtype=np.int64)
    for axis, points in enumerate(given[:-1]):
        sources = sources * points + k[:, axis] % points
    kept = whole | (2 * np.abs(k) < np.array(size[:-1])).all(1)
    return np.ascontiguousarray(k, dtype=np.float64), np.where(kept, sources, -1)


@compiled
def _diffuse(
    given: _Series,
    k: Floats,
    sources: Ints,
    width: int,
    covariance: Floats,
    scales: Floats,
    result: _Series,
) -> None:
    last = k.shape[1]
    for v in range(len(result)):
        square = covariance[v, last, last] / 2
        step = math.exp(-2 * square)
        for row in range(len(k)):
            source, into = given[v, sources[row]], result[v, row]
            filled = width if sources[row] >= 0 else 0
            constant = linear = 0.0
            for i in range(last):
                linear += covariance[v, i, last] * k[row, i]
                for j in range(last):
                    constant += covariance[v, i, j] * k[row, i] * k[row, j] / 2
            for first in range(0, filled, _RUN):
                exponent = -constant - first * (linear + square * first)
                if exponent > _LEAST_START:
                    factor, ratio = math.exp(exponent), math.exp(-linear - square * (2 * first + 1))
                    for at in range(first, min(first + _RUN, filled)):
                        scale = factor * scales[v] if factor > 1e-52 else 0.0
                        into[at] = complex(source[at].real * scale, source[at].imag * scale)
                        factor, ratio = factor * ratio, ratio * step
                    continue
                for at in range(first, min(first + _RUN, filled)):
                    exponent = -constant - at * (linear + square * at)
                    into[at] = source[at] * (math.exp(exponent) * scales[v]) if exponent > _LEAST_EXPONENT else 0.0
            for at in range(filled, len(into)):
                into[at] = 0.0


@compiled
def _copy(given: _Series, rows: Ints, sources: Ints, width: int, result: _Series, places: Ints) -> None:
    for v in range(len(rows)):
        for row in range(len(sources)):
            source, into = given[rows[v], sources[row]], result[places[v], row]
            filled = width if sources[row] >= 0 else 0
            for at in range(filled):
                into[at] = source[at]
            for at in range(filled, len(into)):
                into[at] = 0.0


@compiled
def _moments(outside: _Series, inside: _Series, k: Floats, drift: Floats, curvature: Floats) -> None:
    last = k.shape[1]
    for v in range(len(inside)):
        for row in range(len(k)):
            one, other = outside[v, row], inside[v, row]
            first = one[0].conjugate() * other[0]
            # The terms that are not held double all but the first.
            real, imaginary, real_k, imaginary_k, real_kk = first.real / 2, first.imag / 2, 0.0, 0.0, 0.0
            for at in range(1, len(one)):
                term = one[at].conjugate() * other[at]
                real, imaginary = real + term.real, imaginary + term.imag
                real_k, imaginary_k = real_k + at * term.real, imaginary_k + at * term.imag
                real_kk += at * (at * term.real)
            drift[v, last] += 2 * imaginary_k
            curvature[v, last, last] += 2 * real_kk
            for i in range(last):
                drift[v, i] += 2 * k[row, i] * imaginary
                curvature[v, i, last] += 2 * k[row, i] * real_k
                curvature[v, last, i] += 2 * k[row, i] * real_k
                for j in range(last):
                    curvature[v, i, j] += 2 * k[row, i] * k[row, j] * real
