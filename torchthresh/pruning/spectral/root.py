"""The best value for a fixed root.

The root's message is the likelihood of every root nearby, so few passes are needed.
"""

import math
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.pruning.spectral.likelihood import make_planner
from torchthresh.pruning.spectral.messages import host_messages
from torchthresh.pruning.spectral.problem import Problem, Task

_MAX_PASSES = 30
# A message is trusted down to this share of its peak, and is as exact as the tolerance asks above the second.
_TRUSTED, _EXACT = 1e-5, 0.2
# The window has a standard deviation to spare, which is about this many radians.
_SPARE = 0.4


class BestRoot(NamedTuple):
    shift: float
    curvature: float
    """Minus the second derivative of the log-likelihood there."""
    value: float
    """The log-likelihood there; NaN if that should be computed afresh, and be heard if it warns."""


def best_root(task: Task, problem: Problem) -> BestRoot | None:
    """For one Brownian problem with root variance 0. None if the root's message does not serve."""
    shift = 0.0
    for _ in range(_MAX_PASSES):
        planner = make_planner(task, problem._replace(lower=problem.lower - shift, upper=problem.upper - shift).pack())
        plans = list(planner)
        if len(plans) != 1 or planner.weighted or plans[0].layout.nested:
            return None
        stored, grids = host_messages(plans[0], planner.report, "root"), plans[0].grids
        start, gap, count = stored.places[0, -2]
        if planner.report.swamped()[0] or not gap:
            return None
        series = (
            stored.coefficients[start : start + count] + 1j * stored.coefficients[start + gap : start + gap + count]
        )
        angle, height, curvature = _climb(series, grids.slope[0, -2])
        shift += angle / grids.unit[0, -2]
        if height > _EXACT and abs(angle) < _SPARE:
            if not curvature > 0:
                return None
            value = math.nan
            if stored.values is not None and not (planner.report.blur or planner.report.doubtful()[0]):
                rise = math.log(_at(series, angle) / _at(series, 0.0)) + grids.slope[0, -2] * angle
                value = float(stored.values[0]) + rise
            return BestRoot(shift, curvature * grids.unit[0, -2] ** 2, value)
    return None


def _at(series: Floats, angle: float) -> float:
    return float(2 * (series * np.exp(1j * angle * np.arange(len(series)))).real.sum() - series[0].real)


def _climb(series: Floats, slope: float) -> tuple[float, float, float]:
    """Maximise `log series + slope * angle`.

    Gives the angle, the series there as a share of its peak, and the curvature.
    """
    size, k = 8 * len(series), np.arange(len(series))
    values, angles = np.fft.irfft(series, size, norm="forward"), np.fft.fftfreq(size) * 2 * np.pi
    trusted = np.flatnonzero(values > _TRUSTED * values.max())
    best = trusted[np.argmax(np.log(values[trusted]) + slope * angles[trusted])]
    angle, height, curvature = angles[best], values[best] / values.max(), 0.0
    for _ in range(4 if height > _EXACT else 0):
        terms = series * np.exp(1j * k * angle) * np.where(k, 2, 1)
        value, first, second = terms.real.sum(), -(k * terms.imag).sum(), -(k * k * terms.real).sum()
        curvature = (first / value) ** 2 - second / value
        step = (first / value + slope) / curvature
        if not abs(step) < 4 * np.pi / size:
            return angle, height, 0.0
        angle += step
    return angle, height, curvature
