"""A Pyro model's posterior, as a density on real coordinates that are each of order 1."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.distributions import ImproperUniform
from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.models.parameters import EXP, IDENTITY, SIGMOID, Bijection, Link, Parameter, Values
from torchthresh.models.pyro_model import PyroModel, Site, mass_within, site_range
from torchthresh.models.shortcuts import ROUGH
from torchthresh.progress import Tick

# An error of this size in the log density is far below what any number of draws can show.
_TOLERANCE = 1e-4
_TIPS_AT_ONCE, _FAR = 2**16, 100.0
_FALLING = Link(lambda u: -(-u).exp(), lambda x: -(-x).log(), lambda u: -u)


class Draws(NamedTuple):
    """What some points stand for."""

    sites: dict[str, Tensor]
    values: Values
    log_prior: Tensor
    """As a density of the coordinates."""


class PosteriorDensity:
    def __init__(self, model: PyroModel) -> None:
        self.model, self.spec = model, model.spec.with_tolerance(ROUGH if model.spec.hints.expensive else _TOLERANCE)
        self.device = model.spec.parameters.device
        self.is_proper = not any(isinstance(prior, ImproperUniform) for prior in model.priors.values())
        self.names = list(model.describe_priors())
        """The site of each coordinate."""

    def __call__(self, points: Tensor) -> Tensor:
        """`[...]` The log of the prior times the likelihood, at `[..., coordinates]` points."""
        if not points.isfinite().all():
            return points.sum(-1) * torch.nan
        draws = self.at(points)
        return draws.log_prior + self.spec.log_likelihood(draws.values)

    @torch.no_grad()
    def parts(self, points: Floats, tick: Tick | None = None) -> tuple[Floats, Floats]:
        """The log prior and the log-likelihood at `[rows, coordinates]` points. `tick` is given shares of the rows."""
        hints, parts = self.spec.hints, []
        size = (
            1
            if hints.expensive
            else max(8, (16 if hints.many_peaks else 1) * _TIPS_AT_ONCE // self.spec.data.tree.num_tips)
        )
        for some in self.tensor(points).split(size):
            draws = self.at(some)
            both = torch.stack([draws.log_prior, self.spec.log_likelihood(draws.values)])
            parts.append(both.nan_to_num(-math.inf, -math.inf, -math.inf).cpu().numpy())
            if tick is not None:
                tick(len(some) / len(points))
        log_priors, log_likelihoods = np.concatenate(parts, axis=1)
        return log_priors, log_likelihoods

    @torch.no_grad()
    def draw_prior(self, count: int) -> Floats:
        """`[count, coordinates]` A draw beyond a parameter's range is put so far out that it has no weight."""
        coordinates = {}

        def choose(site: Site, parameter: Parameter, earlier: Values) -> Tensor:
            bijection, drawn = _to_site(site, parameter, earlier), site.prior.expand([count]).sample()
            coordinates[site.name] = bijection.inverse(self.tensor(drawn)).nan_to_num(-_FAR).clamp(-_FAR, _FAR)
            return bijection(coordinates[site.name])

        self.model.walk(choose)
        return torch.stack([coordinates[name] for name in self.names], dim=-1).cpu().numpy()

    def log_prior_mass(self) -> float:
        """Of the part of the priors that lies within the parameters' ranges."""
        sites = self.model.sites()
        return sum(math.log(mass_within(sites[each.name], each)) for each in self.spec.parameters)

    def tensor(self, values: Floats | Tensor) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self.device)

    def at(self, points: Tensor) -> Draws:
        coordinates = dict(zip(self.names, points.unbind(-1), strict=True))
        sites, log_prior = {}, []

        def choose(site: Site, parameter: Parameter, earlier: Values) -> Tensor:
            bijection, coordinate = _to_site(site, parameter, earlier), coordinates[site.name]
            value = sites[site.name] = bijection(coordinate)
            log_prior.append(site.prior.log_prob(value) + bijection.log_jacobian(coordinate))
            return value

        values = self.model.walk(choose)
        return Draws({name: sites[name] for name in self.names}, values, torch.stack(log_prior).sum(0))

    def point_of(self, sites: Mapping[str, Any], otherwise: Tensor) -> Tensor:
        """With some sites at these values, and the other coordinates as they are in `otherwise`."""
        coordinates = dict(zip(self.names, otherwise.unbind(-1), strict=True))

        def choose(site: Site, parameter: Parameter, earlier: Values) -> Tensor:
            bijection = _to_site(site, parameter, earlier)
            if site.name in sites:
                coordinates[site.name] = bijection.inverse(otherwise.new_tensor(sites[site.name]))
            return bijection(coordinates[site.name])

        self.model.walk(choose)
        return torch.stack(list(coordinates.values()), dim=-1)

    def point_near(self, values: Values) -> Tensor:
        """Where the parameters have these values, but not far out in a tail, and not beyond the priors' range."""
        coordinates = {}

        def choose(site: Site, parameter: Parameter, earlier: Values) -> Tensor:
            bijection = _to_site(site, parameter, earlier)
            coordinate = bijection.inverse(site.to_parameter.inverse(values[parameter.name])).nan_to_num(0.0)
            furthest = 4.0 if bijection.link is SIGMOID else 8.0
            coordinates[site.name] = coordinate.clamp(-furthest, furthest)
            return bijection(coordinates[site.name])

        self.model.walk(choose)
        return torch.stack([coordinates[name] for name in self.names], dim=-1)


def _to_site(site: Site, parameter: Parameter, earlier: Values) -> Bijection:
    """It takes its scale from the parameter's own bijection, so that no coordinate depends on the data's units."""
    (low, high), own = site_range(site, parameter), parameter.bijection(earlier)
    if math.isfinite(high - low):
        return Bijection(SIGMOID, high - low, low)
    if math.isfinite(low):
        return Bijection(EXP, own.scale, low)
    if math.isfinite(high):
        return Bijection(_FALLING, own.scale, high)
    shifts = [0.0 if each.shift is None else each.shift for each in (own, site.to_parameter)]
    return Bijection(IDENTITY, own.scale, shifts[0] - shifts[1])
