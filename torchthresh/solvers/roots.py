"""Ancestors averaged over a parameter that moves the whole process: a root that is also the optimum.

A root that is only the start of the process needs none of this. It is given a variance instead.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Ints
from torchthresh.messages import AccuracyWarning, warn
from torchthresh.pruning.densities import Points, invert
from torchthresh.pruning.panels import Coordinates, PanelDensities, gauss
from torchthresh.pruning.posteriors import Group, Posteriors
from torchthresh.solvers.base import Solver

_NEGLIGIBLE = 18.0
_PANELS, _ORDER = 12, 10
# The trapezoid rule is good to 1e-10 for a normal density, with steps of this many standard deviations.
_STEP = 0.9
_FINEST_STEP = 0.1
_DRAWS_AT_ONCE = 256
_LEAST_WEIGHT = 1e-7


class RootAverage(Solver):
    """
    Args:
        solver_at: From a batch of roots.
        estimate, prior_variance: The root's prior is normal about its estimate.
        unit: About the trait's standard deviation at the tips.
    """

    def __init__(
        self, solver_at: Callable[[Tensor], Solver], estimate: Tensor, prior_variance: float, unit: float
    ) -> None:
        self.solver_at, self.estimate, self.prior_variance, self.unit = solver_at, estimate, prior_variance, unit
        self._fitted = solver_at(estimate)
        self.centre = torch.zeros_like(self._fitted.centre)

    @cached_property
    def has_noise(self) -> bool:
        return self._fitted.has_noise

    def log_likelihood(self) -> Tensor:
        return self._fitted.log_likelihood()

    def posteriors(self, noisy: bool) -> Posteriors:
        return Posteriors.once((), len(self.centre), lambda: self._groups(noisy))

    def draws(self, count: int) -> Tensor:
        return torch.cat([solver.draws(1)[:, 0] + solver.centre for solver in self.at_drawn_roots(count)])

    def at_drawn_roots(self, count: int) -> Iterator[Solver]:
        """Solvers for batches of roots, which are drawn from their posterior."""
        chances = self.estimate.new_empty((1, count)).uniform_().clamp(1e-12, 1 - 1e-12)
        return map(self.solver_at, self._root.quantile(chances)[0].split(_DRAWS_AT_ONCE))

    def _log_posterior(self, roots: Tensor) -> Tensor:
        return self.solver_at(roots).log_likelihood() - (roots - self.estimate) ** 2 / (2 * self.prior_variance)

    @cached_property
    def _root(self) -> PanelDensities:
        """The root's posterior."""
        peak, ends = self._log_posterior(self.estimate), []
        for side in -1, 1:
            near, far = 0.0, self.unit / 64
            while peak - self._log_posterior(self.estimate + side * far) < _NEGLIGIBLE and far < 16 * self.unit:
                near, far = far, 2 * far
            for _ in range(8):
                middle = (near + far) / 2
                within = peak - self._log_posterior(self.estimate + side * middle) < _NEGLIGIBLE
                near, far = (middle, far) if within else (near, middle)
            ends.append(float(self.estimate) + side * far)
        edges = torch.linspace(ends[0], ends[1], _PANELS + 1, dtype=torch.float64, device=self.estimate.device)[None]
        points, weights = gauss(edges, _ORDER)
        masses = (self._log_posterior(points) + weights.log()).flatten().softmax(0).view(points.shape)
        if max(masses[0, 0, 0], masses[0, -1, -1]) > 1e-6:
            warn(
                "The root's posterior ends abruptly, at a tip very near the root or for want of data. "
                "Ancestors that are averaged over it may be off by about 0.01.",
                AccuracyWarning,
            )
        return PanelDensities(Coordinates(), edges, masses, masses.new_zeros((1, 2)))

    def _groups(self, noisy: bool) -> Iterator[Group]:
        """The trapezoid rule over roots. A node needs steps that move its mean by less than its spread."""
        root, nodes, orders = self._root, np.arange(len(self.centre)), self.centre.new_tensor([1, 2])
        root_mean, root_variance = root.cumulant(orders[None])[0]
        sd = float(root_variance.sqrt())
        sides = self.solver_at(root_mean + sd * orders.new_tensor([-1.0, 1.0]))
        means, variances = sides.posteriors(noisy).ask("cumulant", nodes, orders).unbind(-1)
        slopes = (means + sides.centre).diff(dim=0)[0].abs() / (2 * sd)
        steps = _STEP / (1 / sd**2 + slopes**2 / variances.amin(0)).sqrt()
        fixed = (variances.amax(0) == 0) & (slopes < 1e-9)
        rough = ~fixed & ~(steps >= _FINEST_STEP * sd)
        step = float(steps[~fixed & ~rough].clamp(max=0.7 * sd).min()) if (~fixed & ~rough).any() else 0.7 * sd

        low, high = root.edges[0, [0, -1]].tolist()
        count = math.ceil((high - low) / step)
        roots = low + (high - low) / count * (torch.arange(count, dtype=torch.float64, device=orders.device) + 0.5)
        weights = self._log_posterior(roots).softmax(0)
        kept = weights > _LEAST_WEIGHT / count
        solver = self.solver_at(roots[kept])
        mixture = _Mixture.of(solver.posteriors(noisy), solver.centre, weights[kept] / weights[kept].sum())
        for chosen in ~fixed & ~rough, fixed, rough:
            some = mixture.take(chosen.nonzero()[:, 0])
            if chosen is fixed:
                yield Group(some.nodes, Points(some.mean))
            elif chosen is rough:
                # Such a node is all but the root. It takes the root's shape, with its own exact mean and variance.
                edges = some.mean + (root.edges - root_mean) * (some.variance / root_variance).sqrt()
                yield Group(
                    some.nodes,
                    root.take(torch.zeros(len(edges), dtype=torch.int64, device=edges.device))._replace(edges=edges),
                )
            else:
                yield Group(some.nodes, some)


class _Mixture(NamedTuple):
    """`Distributions` for some nodes, over a batch of posteriors."""

    parts: Posteriors
    weights: Tensor
    nodes: Ints
    centres: Tensor
    """`[parts, nodes]`"""
    mean: Tensor
    """`[nodes, 1]`"""
    variance: Tensor

    @classmethod
    def of(cls, parts: Posteriors, centres: Tensor, weights: Tensor) -> "_Mixture":
        nodes = np.arange(centres.shape[1])
        means, variances = parts.ask("cumulant", nodes, centres.new_tensor([1, 2])).unbind(-1)
        mean = weights @ (centres + means)
        variance = weights @ (variances + (centres + means - mean) ** 2)
        return cls(parts, weights, nodes, centres, mean[:, None], variance[:, None])

    @property
    def terms(self) -> int:
        return 1

    def take(self, rows: Tensor) -> "_Mixture":
        nodes = self.nodes[rows.cpu().numpy()]
        return _Mixture(self.parts, self.weights, nodes, self.centres[:, rows], self.mean[rows], self.variance[rows])

    def cdf(self, x: Tensor) -> Tensor:
        return self._average("cdf", x)

    def density(self, x: Tensor) -> Tensor:
        return self._average("density", x)

    def cumulant(self, order: Tensor) -> Tensor:
        return torch.where(order == 1, self.mean, self.variance)

    def quantile(self, p: Tensor) -> Tensor:
        # Cantelli's inequality brackets it.
        low, high = self.mean - (self.variance * (1 - p) / p).sqrt(), self.mean + (self.variance * p / (1 - p)).sqrt()
        start = (self.mean + self.variance.sqrt() * torch.special.ndtri(p)).clamp(low, high)
        return invert(self.cdf, self.density, p, low, start, high, differentiable=False, share=1e-6)

    def _average(self, question: str, x: Tensor) -> Tensor:
        return torch.tensordot(self.weights, self.parts.ask(question, self.nodes, x - self.centres[..., None]), 1)
