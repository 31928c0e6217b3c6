"""Piecewise polynomials, held as their values at the Gauss points of each panel, and the scales that they live on."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchthresh.pruning.densities import invert


class Coordinates(NamedTuple):
    """A map from a trait's range to the real line.

    There a density that is infinite at a boundary, or that has a heavy tail, simply falls off exponentially.
    """

    kind: str = "plain"
    origin: float = 0.0
    scale: float = 1.0
    limits: tuple[float, float] = (-18.0, 18.0)
    """Beyond these a message is taken as constant."""

    @classmethod
    def for_support(cls, support: Any, centre: float, spread: float) -> "Coordinates":
        low, high = (
            float(torch.as_tensor(getattr(support, name, bound), device="cpu").min())
            for name, bound in (("lower_bound", -math.inf), ("upper_bound", math.inf))
        )
        if support.is_discrete or support.event_dim or (low == -math.inf and high < math.inf):
            raise ValueError(
                f"A transition must be continuous, on the real line, above a bound or between two, not {support}."
            )
        if low == -math.inf:
            return cls("real", centre, spread)
        return cls("positive", low, centre - low + spread) if high == math.inf else cls("interval", low, high - low)

    def inward(self, x: Tensor) -> Tensor:
        u = (x - self.origin) / self.scale
        if self.kind in ("plain", "real"):
            return u if self.kind == "plain" else torch.asinh(u)
        return u.clamp(min=1e-300).log() - (0.0 if self.kind == "positive" else (1 - u).clamp(min=1e-300).log())

    def place(self, x: Tensor) -> Tensor:
        """Like `inward`, but infinite at and beyond the ends of the trait's range."""
        low = -math.inf if self.kind in ("plain", "real") else self.origin
        high = self.origin + self.scale if self.kind == "interval" else math.inf
        beyond = (x <= low) | (x >= high)
        z = self.inward(torch.where(beyond, self.origin + self.scale / 2, x))
        return torch.where(beyond, torch.where(x <= low, -torch.inf, torch.inf), z)

    def outward(self, z: Tensor) -> Tensor:
        maps: dict[str, Callable[[Tensor], Tensor]] = {
            "plain": torch.clone,
            "real": torch.sinh,
            "positive": torch.exp,
            "interval": torch.sigmoid,
        }
        return self.origin + self.scale * maps[self.kind](z)

    def slope(self, x: Tensor) -> Tensor:
        """`dx / dz`"""
        u = (x - self.origin) / self.scale
        if self.kind in ("plain", "real"):
            return self.scale * (torch.ones_like(u) if self.kind == "plain" else (1 + u * u).sqrt())
        return self.scale * (u if self.kind == "positive" else u * (1 - u))

    def log_slope(self, z: Tensor) -> Tensor:
        """The log of `slope`, from `z`."""
        if self.kind == "interval":
            return math.log(self.scale) + torch.nn.functional.logsigmoid(z) + torch.nn.functional.logsigmoid(-z)
        return math.log(self.scale) + (z if self.kind == "positive" else z.cosh().log())

    def logit_at(self, z: Tensor) -> Tensor:
        """Like `logit`, from `z`."""
        if self.kind == "positive":
            return z + math.log(self.scale)
        return z if self.kind == "interval" else self.outward(z)

    def logit(self, x: Tensor) -> Tensor:
        """The trait as the logit of a chance of success."""
        if self.kind == "positive":
            return (x - self.origin).log()
        return self.inward(x) if self.kind == "interval" else x

    def inward_from_logit(self, logit: Tensor) -> Tensor:
        if self.kind == "positive":
            return logit - math.log(self.scale)
        return logit if self.kind == "interval" else self.inward(logit)


@cache
def gauss_tables(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Gauss points from -1 to 1, their weights, and the matrix from values there to Legendre coefficients."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    to_legendre = np.polynomial.legendre.legvander(nodes, order - 1).T * weights * (np.arange(order) + 0.5)[:, None]
    return nodes, weights, to_legendre


def chebyshev_tables(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from values at `points` to a Chebyshev series; and one with a row of powers for each of its terms."""
    count = len(points)
    powers = [np.pad(chebyshev.cheb2poly(row), (0, count - 1 - degree)) for degree, row in enumerate(np.eye(count))]
    return np.linalg.inv(chebyshev.chebvander(points, count - 1)), np.array(powers)


def gauss(edges: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """`[..., panels, order]` The Gauss points and weights between successive `edges`."""
    nodes, weights, _ = (edges.new_tensor(table) for table in gauss_tables(order))
    half = edges.diff()[..., None] / 2
    return edges[..., :-1, None] + half * (1 + nodes), half * weights


def legendre(u: Tensor, count: int) -> Tensor:
    """`[..., count]` The first Legendre polynomials."""
    values = [torch.ones_like(u), u]
    for n in range(1, count - 1):
        values.append(torch.addcmul(values[-2] * (-n / (n + 1)), u, values[-1], value=(2 * n + 1) / (n + 1)))
    return torch.stack(values[:count], dim=-1)


def to_legendre(like: Tensor, order: int) -> Tensor:
    """`[order, order]` The matrix from values at the Gauss points to Legendre coefficients."""
    return like.new_tensor(gauss_tables(order)[2])


def locate(edges: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """For `[rows, edges]` and `[rows, points]`: each point's panel, and its place there from -1 to 1."""
    panel = (torch.searchsorted(edges.detach().contiguous(), z.detach().contiguous()) - 1).clamp(0, edges.shape[1] - 2)
    low, high = edges.gather(1, panel), edges.gather(1, panel + 1)
    return panel, (2 * (z - low) / torch.where(high > low, high - low, 1.0) - 1).clamp(-1.0, 1.0)


class PanelDensities(NamedTuple):
    """Posteriors as quadrature weights on a mesh. The methods are those of `torchthresh.pruning.densities`."""

    coordinates: Coordinates
    edges: Tensor
    """`[count, panels + 1]`"""
    masses: Tensor
    """`[count, panels, order]` The probability that each Gauss point stands for."""
    beyond: Tensor
    """`[count, 2]` The probability below the first edge, and above the last."""

    @property
    def terms(self) -> int:
        return self.masses[0].numel() if len(self.masses) else 1

    def take(self, rows: Tensor) -> "PanelDensities":
        return PanelDensities(self.coordinates, self.edges[rows], self.masses[rows], self.beyond[rows])

    def cdf(self, x: Tensor) -> Tensor:
        z = self.coordinates.inward(x.clamp(-1e300, 1e300))
        inner = self._cdf(z).clamp(0.0, 1.0)
        return torch.where(z < self.edges[:, :1], 0.0, torch.where(z >= self.edges[:, -1:], 1.0, inner))

    def density(self, x: Tensor) -> Tensor:
        z = self.coordinates.inward(x.clamp(-1e100, 1e100))
        within = (self.edges[:, :1] <= z) & (z <= self.edges[:, -1:])
        return torch.where(
            within, self.density_in_z(z).clamp(min=0.0) / torch.where(within, self.coordinates.slope(x), 1.0), 0.0
        )

    def cumulant(self, order: Tensor) -> Tensor:
        z = torch.cat([gauss(self.edges, self.masses.shape[2])[0].flatten(1), self.edges[:, [0, -1]]], dim=1)
        x, masses = self.coordinates.outward(z), torch.cat([self.masses.flatten(1), self.beyond], dim=1)
        mean = (masses * x).sum(1, keepdim=True)
        return torch.where(order == 1, mean, (masses * (x - mean) ** 2).sum(1, keepdim=True).clamp(min=0.0))

    def quantile(self, p: Tensor) -> Tensor:
        with torch.no_grad():
            panel = torch.searchsorted(self._below().cummax(1).values.contiguous(), p.contiguous()).clamp(
                1, self.masses.shape[1]
            )
            low, high = self.edges.gather(1, panel - 1), self.edges.gather(1, panel)
        return self.coordinates.outward(invert(self._cdf, self.density_in_z, p, low, (low + high) / 2, high, True))

    def _below(self) -> Tensor:
        return torch.cat([self.beyond[:, :1], self.masses.sum(2)], dim=1).cumsum(1)

    def _local(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each point's panel, the Legendre polynomials there, and the Legendre moments of that panel's masses."""
        order = self.masses.shape[2]
        panel, u = locate(self.edges, z)
        moments = self.masses @ legendre(self.masses.new_tensor(gauss_tables(order)[0]), order)
        return panel, legendre(u, order + 1), moments.gather(1, panel[..., None].expand(-1, -1, order))

    def _cdf(self, z: Tensor) -> Tensor:
        panel, polynomials, moments = self._local(z)
        integrals = polynomials[..., 1:] - torch.cat([-polynomials[..., :1], polynomials[..., :-2]], dim=-1)
        return self._below().gather(1, panel) + (moments * integrals).sum(-1) / 2

    def density_in_z(self, z: Tensor) -> Tensor:
        panel, polynomials, moments = self._local(z)
        degrees = torch.arange(moments.shape[-1], device=z.device)
        return (moments * polynomials[..., :-1] * (2 * degrees + 1)).sum(-1) / self.edges.diff().gather(1, panel).clamp(
            min=1e-300
        )
