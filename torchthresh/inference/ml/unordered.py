"""Fitting the threshold model of unordered states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.distributions import PhyloUnordered
from torchthresh.histories.history import Mapped
from torchthresh.inference.ml.costly import CostlyFamily
from torchthresh.inference.ml.diffusion import Diffusion
from torchthresh.inference.ml.search import maximise
from torchthresh.inference.models.diffusions import THRESHOLD
from torchthresh.inference.models.record import Parameter, Values
from torchthresh.io.ancestors import state_names
from torchthresh.io.nodes import AtNodes
from torchthresh.pruning.methods import Spectral


@dataclass(frozen=True, eq=False)
class FittedUnorderedAncestors(Mapped, AtNodes):
    """The posterior of an unordered trait. Only differences between its liabilities matter, so it has no `mean`."""

    log_likelihood: Tensor
    state_probs: Tensor
    """`[num_nodes, num_states]`"""
    root: str
    ordered = False


@dataclass(frozen=True, eq=False)
class Unordered(CostlyFamily):
    """Adding a constant to every liability changes no state, so the first one's root is 0."""

    def _parameters(self) -> list[Parameter]:
        unit = math.sqrt(self.data.tree.height)
        return [Parameter(f"root_mean[{k}]", lambda u, _: u * unit) for k in range(1, self.data.num_states)]

    def distribution(self, values: Values, validate: bool | None) -> PhyloUnordered:
        others = [values[each.name] for each in self.parameters]
        return PhyloUnordered(
            self.data.tree,
            root_mean=torch.stack([torch.zeros_like(others[0]), *others], dim=-1),
            root_variance=values.get("root_variance", 0.0),
            method=Spectral(self.tolerance),
            validate_args=validate,
        )

    @property
    def states(self) -> Tensor:
        return self.data.y

    def labels(self, states: Sequence[str] | None) -> dict[str, str]:
        first, *others = state_names(states, self.data.num_states)
        return {each.name: f"{name} vs {first}" for each, name in zip(self.parameters, others, strict=True)}

    def grouped(self, flat: dict[str, float]) -> dict[str, Any]:
        return {"root_mean": [0.0, *flat.values()]}

    @torch.no_grad()
    def ancestral(self, values: Values, root: str) -> FittedUnorderedAncestors:
        log_likelihood = self.distribution(values, None).log_prob(self.states)
        posterior = FittedUnorderedAncestors(log_likelihood, self.posteriors(values, root).probabilities, root)
        return posterior._from(self.source(values, root))

    def guess(self) -> tuple[np.ndarray, np.ndarray]:
        """A start and a curvature, from each state's own fit against the first state."""
        y, start, curvature = self.data.y, [], []
        for state in range(1, self.data.num_states):
            against_first = (y == state).to(y).where((y == state) | (y == 0), torch.nan)
            optimum = maximise(Diffusion(replace(self.data, y=against_first), THRESHOLD[0]))
            start.append(optimum.point[0])
            curvature.append(1 / optimum.covariance[0, 0] if optimum.covariance[0, 0] > 0 else 1.0)
        return np.array(start), np.diag(curvature)
