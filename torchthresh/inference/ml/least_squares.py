"""The optimum for a continuous trait under a Gaussian process. Only its shape needs a search."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchthresh.compiled import Floats
from torchthresh.inference.ml.diffusion import Diffusion
from torchthresh.inference.ml.family import Family
from torchthresh.inference.optimisers.bounded import Optimum, Search
from torchthresh.messages import collected
from torchthresh.processes.paths import gains
from torchthresh.pruning.loops.gaussian import whiten
from torchthresh.pruning.topology import topology_of

_STEP = 1e-5


class _Solved(NamedTuple):
    value: float
    others: Floats
    """The coordinates that follow the shape's."""
    covariance: Floats
    """Theirs, at that shape."""


def least_squares_optimum(family: Family) -> Optimum | None:
    """None where it does not apply, or finds no finite optimum."""
    if not isinstance(family, Diffusion) or family.model.discrete or not family.model.motion.gaussian:
        return None
    names = [each.name for each in family.parameters]
    if not family.data.y.is_cpu or not set(family.fixed) <= set(names[: names.index("rate")]):
        return None
    with collected(), np.errstate(all="ignore"):
        search = _ShapeSearch(family)
        shape = search.best()
        steps = _STEP * np.eye(len(shape.point))[~shape.on_bound]
        solved, *moved = search.solve(shape.point + np.vstack([np.zeros(len(shape.point)), steps]))
    point = np.append(shape.point, solved.others)
    if not (math.isfinite(solved.value) and np.array_equal(point, point.clip(*family.bounds.T))):
        return None
    # The others move with the shape, which adds to their uncertainty.
    count, follows = len(shape.point), np.eye(len(point))[:, : len(shape.point)]
    for at, there in zip(np.flatnonzero(~shape.on_bound), moved, strict=True):
        follows[count:, at] = (there.others - solved.others) / _STEP
    covariance = follows @ shape.covariance @ follows.T
    covariance[count:, count:] += solved.covariance
    on_bound = np.append(shape.on_bound, np.zeros(len(solved.others), dtype=bool))
    return Optimum(point, solved.value, covariance, on_bound, shape.converged)


class _ShapeSearch(Search):
    """Its coordinates are the family's first: the shape's, and with known noise the rate's too."""

    def __init__(self, family: Diffusion) -> None:
        data, names = family.data, [each.name for each in family.parameters]
        self._family, self._scaled = family, not bool(torch.as_tensor(family.tip_variance).any())
        self._count = names.index("rate") + (not self._scaled)
        super().__init__(NotImplemented, family.bounds[: self._count], data.y.device)
        self._observed, seen = data.observed.numpy(), data.y[data.observed]
        centres, scales = (part.numpy() for part in data.centre_and_scale()) if data.slopes else (0.0, 1.0)
        self._spread, design = float(seen.std()), (data.design.numpy() - centres) / scales
        self._columns = np.column_stack([design, np.ones(len(design)), (data.y - seen.mean()).numpy() / self._spread])

    def best(self) -> Optimum:
        if not self._count:
            return Optimum(np.zeros(0), math.nan, np.zeros((0, 0)), np.zeros(0, dtype=bool), True)
        starts = np.array([start[: self._count] for start in self._family.starts()])
        starts = np.unique(starts.clip(*self.bounds.T), axis=0) if self._family.fixed else starts
        if not self._scaled:  # The rate matters, and may be far from its start.
            starts = np.concatenate([starts + shift * np.eye(self._count)[-1] for shift in (0.0, -3.0, 3.0)])
        order = np.argsort([-each.value for each in self.solve(starts)], kind="stable")
        peaks = [self.climb(start, 1e-8) for start in starts[order[:2]]]
        found = self.finish(*max(peaks, key=lambda found: found[1]))
        if not (found.converged and np.isfinite(found.covariance).all()):
            return found
        # The caller solves at the point anyway, so one more Newton step is free.
        step = found.covariance @ self.value_and_gradient(found.point)[1]
        return found._replace(point=(found.point + step).clip(*self.bounds.T)) if np.abs(step).max() < 1e-3 else found

    def value(self, point: np.ndarray) -> float:
        return self.solve(point[None])[0].value

    def _with_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """By differences, from one batch: the likelihood is exact to rounding, and the batch costs little more."""
        steps = _STEP * np.eye(len(point))
        ahead, behind = ((point + side).clip(*self.bounds.T) for side in (steps, -steps))
        values = np.array([each.value for each in self.solve(np.vstack([point, ahead, behind]))])
        if not np.isfinite(values).all():
            return -math.inf, np.zeros_like(point)
        widths = (ahead - behind).diagonal()  # 0 for a coordinate that is held.
        return float(values[0]), np.subtract(*values[1:].reshape(2, -1)) / np.where(widths > 0, widths, 1.0)

    @torch.no_grad()
    def solve(self, shapes: Floats) -> list[_Solved]:
        family, tree = self._family, self._family.data.tree
        points = torch.from_numpy(np.pad(shapes, [(0, 0), (0, len(family.parameters) - self._count)]))
        evolution = family.distribution(family.values(points), False).evolution
        _, variance, log_scale = evolution.drift()
        variances = variance.expand(len(shapes), -1).numpy().copy()
        variances[:, : tree.num_tips] += evolution.tip_variance.numpy()
        gain = np.ones_like(variances)
        if log_scale is not None:
            gain[:] = gains(tree, log_scale).numpy()
        return [self._regress(*each) for each in zip(variances / self._spread**2, gain, strict=True)]

    def _regress(self, variance: Floats, gain: Floats) -> _Solved:
        white, log_determinant = whiten(
            topology_of(self._family.data.tree), variance, gain, self._observed, self._columns
        )
        design, trait, count = white[:, :-1], white[:, -1], len(white)
        try:
            inverse: Any = np.linalg.inv(design.T @ design)
        except np.linalg.LinAlgError:
            inverse = np.full((design.shape[1],) * 2, np.nan)
        slopes = inverse @ (trait @ design)
        residuals = trait - design @ slopes
        squares = residuals @ residuals
        scale = squares / count if self._scaled else 1.0
        value = -(squares / scale + log_determinant + count * np.log(2 * math.pi * scale * self._spread**2)) / 2
        value = float(value) if math.isfinite(value) else -math.inf
        if not self._scaled:
            return _Solved(value, slopes, inverse)
        covariance = np.zeros((len(slopes) + 1,) * 2)
        covariance[0, 0], covariance[1:, 1:] = 2 / count, scale * inverse
        return _Solved(value, np.append(np.log(scale), slopes), covariance)
