"""Likelihoods whose maximum over some parameters has a closed form."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchthresh.compiled import Flags, Floats
from torchthresh.distributions import PhyloNormal, PhyloThreshold
from torchthresh.models.parameters import Values
from torchthresh.models.shortcuts import Concentrated, Solution
from torchthresh.processes.paths import gains
from torchthresh.pruning.loops.gaussian import whiten
from torchthresh.pruning.spectral.root import best_root
from torchthresh.pruning.topology import topology_of
from torchthresh.solvers.spectral import SpectralSolver

if TYPE_CHECKING:
    from torchthresh.models.latent.spec import LatentSpec


class RootAlone(Concentrated):
    """The paper's model of a binary trait. The root's message is the likelihood of every root nearby."""

    def __init__(self, spec: "LatentSpec") -> None:
        self._spec = spec

    def solve(self, points: Floats) -> list[Solution]:
        spec, unit = self._spec, math.sqrt(self._spec.data.tree.height)
        distribution = spec.distribution(spec.parameters.values(np.zeros(1)), False)
        assert isinstance(distribution, PhyloThreshold)
        solver = distribution.solver(distribution.evidence(spec.data.y, weighted=False))
        assert isinstance(solver, SpectralSolver)
        if (best := best_root(*solver.source())) is None:
            return [Solution(-math.inf, np.zeros(1), np.eye(1))]
        root, covariance = np.array([best.shift / unit]), np.array([[1 / (best.curvature * unit**2)]])
        return [Solution(best.value, root, covariance, checked=not math.isnan(best.value))]


class LeastSquares(Concentrated):
    """A continuous trait under a Gaussian process. Only the shape needs a search; and with known noise, the rate."""

    def __init__(self, spec: "LatentSpec") -> None:
        data, self._spec = spec.data, spec
        self._solves_rate = not bool(torch.as_tensor(spec.tip_variance).any())
        self.num_searched = spec.parameters.names.index("rate") + (0 if self._solves_rate else 1)
        self._observed, seen = data.observed.numpy(), data.y[data.observed]
        means, scales = (part.numpy() for part in data.design.centre_and_scale(data.observed))
        self._spread, design = float(seen.std()), (data.design.matrix.numpy() - means) / scales
        self._columns = np.column_stack([design, np.ones(len(design)), (data.y - seen.mean()).numpy() / self._spread])

    def starts(self) -> Floats:
        parameters, count = self._spec.parameters, self.num_searched
        starts = np.array([start[:count] for start in parameters.starts()])
        if self._spec.fixed:
            starts = np.unique(starts.clip(*parameters.bounds[:count].T), axis=0)
        if not self._solves_rate:  # The rate matters, and may be far from its start.
            starts = np.concatenate([starts + shift * np.eye(count)[-1] for shift in (0.0, -3.0, 3.0)])
        return starts

    def solve(self, points: Floats) -> list[Solution]:
        parameters = self._spec.parameters
        values = parameters.values(np.pad(points, [(0, 0), (0, len(parameters) - self.num_searched)]))
        variances, gain = _branches(self._spec, values, len(points))
        with np.errstate(all="ignore"):
            return [self._regress(*each) for each in zip(variances / self._spread**2, gain, strict=True)]

    def _regress(self, variance: Floats, gain: Floats) -> Solution:
        topology = topology_of(self._spec.data.tree)
        white, log_determinant = whiten(topology, variance, gain, self._observed, self._columns)
        design, trait, count = white[:, :-1], white[:, -1], len(white)
        try:
            inverse: Any = np.linalg.inv(design.T @ design)
        except np.linalg.LinAlgError:
            inverse = np.full((design.shape[1],) * 2, np.nan)
        slopes = inverse @ (trait @ design)
        residuals = trait - design @ slopes
        squares = residuals @ residuals
        scale = squares / count if self._solves_rate else 1.0
        value = -(squares / scale + log_determinant + count * np.log(2 * math.pi * scale * self._spread**2)) / 2
        value = float(value) if math.isfinite(value) else -math.inf
        if not self._solves_rate:
            return Solution(value, slopes, inverse)
        covariance = np.zeros((len(slopes) + 1,) * 2)
        covariance[0, 0], covariance[1:, 1:] = 2 / count, scale * inverse
        return Solution(value, np.append(np.log(scale), slopes), covariance)


def whitened(spec: "LatentSpec", values: Values, columns: Floats, used: Flags) -> Floats:
    (variance,), (gain,) = _branches(spec, values, 1)
    return whiten(topology_of(spec.data.tree), variance, gain, used, columns).contrasts


def _branches(spec: "LatentSpec", values: Values, count: int) -> tuple[Floats, Floats]:
    distribution = spec.distribution(values, False)
    assert isinstance(distribution, PhyloNormal)
    return branches_of(distribution, count)


@torch.no_grad()
def branches_of(distribution: PhyloNormal, count: int) -> tuple[Floats, Floats]:
    """`[count, num_nodes]` Each branch's variance, with any noise at its tip; and what it multiplies a deviation by."""
    tree = distribution.evolution.tree
    _, variance, log_scale = distribution.evolution.drift()
    variances = variance.expand(count, -1).cpu().numpy().copy()
    variances[:, : tree.num_tips] += distribution.evolution.tip_variance.cpu().numpy()
    gain = np.ones_like(variances)
    if log_scale is not None:
        gain[:] = gains(tree, log_scale).cpu().numpy()
    return variances, gain
