"""The posterior of a tip's trait plus its noise."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchthresh.observations.emission import Emission
from torchthresh.pruning.densities import Points
from torchthresh.pruning.panels import PanelDensities, gauss
from torchthresh.pruning.posteriors import Distributions

_ORDER = 12
_STEPS = (-8.0, -5.0, -3.0, -1.5, 0.0, 1.5, 3.0, 5.0, 8.0)


class NoisyTips(NamedTuple):
    """It answers only to `cdf`."""

    traits: PanelDensities | Points
    emission: Emission

    @classmethod
    def of(cls, traits: PanelDensities | Points, emission: Emission) -> Distributions:
        return cast(Distributions, cls(traits, emission))

    @property
    def terms(self) -> int:
        return (self.traits.terms + _ORDER * len(_STEPS)) * _ORDER * self.emission.edges.shape[1]

    def take(self, rows: Tensor) -> "NoisyTips":
        return NoisyTips(self.traits.take(rows), self.emission.take(rows))

    def cdf(self, x: Tensor) -> Tensor:
        return torch.stack([self._below(column[:, None]) for column in x.unbind(1)], dim=1)

    def _below(self, x: Tensor) -> Tensor:
        emission, traits = self.emission, self.traits
        if isinstance(traits, Points):
            at, masses = traits.value, torch.ones_like(traits.value)
        else:
            # The noise may be far narrower than a panel, so cut the panels where it decides.
            near = traits.coordinates.place(x + emission.noise.sqrt()[:, None] * x.new_tensor(_STEPS)).detach()
            edges = torch.cat([traits.edges, near.clamp(traits.edges[:, :1], traits.edges[:, -1:])], dim=1).sort()[0]
            z, weights = (part.flatten(1) for part in gauss(edges, _ORDER))
            masses = torch.cat([traits.density_in_z(z) * weights, traits.beyond], dim=1)
            at = traits.coordinates.outward(torch.cat([z, edges[:, [0, -1]]], dim=1))
        below = emission._replace(edges=torch.minimum(emission.edges, x)).log_factor(at, at)
        return (masses * (below - emission.log_factor(at, at)).exp()).sum(1)
