"""The threshold model of unordered states."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchthresh.distributions import PhyloUnordered
from torchthresh.distributions.unordered import UnorderedAncestors
from torchthresh.io.nodes import Context
from torchthresh.models.latent.joint import JointSpec
from torchthresh.models.latent.processes import DiffusionSpec
from torchthresh.models.latent.spec import LatentSpec
from torchthresh.models.parameters import IDENTITY, Bijection, Parameter, Prior, Values
from torchthresh.models.responses import PRIOR_WIDTH, THRESHOLDED
from torchthresh.models.spec import NormalPrior, Submodel
from torchthresh.pruning.methods import Spectral
from torchthresh.remedies import Message, State


@dataclass(frozen=True, eq=False)
class UnorderedSpec(JointSpec):
    """Adding a constant to every liability changes no state, so the first one's root is 0."""

    root_prior_variance: float = field(default=0.0, kw_only=True)
    """That of a normal prior for the difference between any two roots, which is then integrated out."""

    def list_parameters(self) -> list[Parameter]:
        unit = math.sqrt(self.data.tree.height)

        def prior(state: int, values: Values) -> Prior:
            """All the states' roots have the same prior, and this is one's difference given the earlier ones'."""
            earlier = sum(values[f"root_mean[{each}]"] for each in range(1, state))
            spread = PRIOR_WIDTH * unit * math.sqrt((1 + 1 / state) / 2)
            return Prior(
                "Normal",
                (earlier / state, spread),
                words=f"Normal(0, {PRIOR_WIDTH * unit:.3g}), as is its difference from any other",
            )

        return [
            Parameter(
                f"root_mean[{state}]",
                lambda _: Bijection(IDENTITY, unit),
                partial(prior, state),
                label=Message(State(state), " vs ", State(0)),
                description=Message("the root mean of ", State(state)),
            )
            for state in range(1, self.data.num_states)
        ]

    def with_root_integrated(self, values: Values, priors: Mapping[str, NormalPrior]) -> tuple[Self, Values]:
        if not all(name in priors and priors[name].is_default for name in values):
            return self, values
        variance = PRIOR_WIDTH**2 * self.data.tree.height
        return replace(self, root_prior_variance=variance), {name: 0 * each for name, each in values.items()}

    def distribution(self, values: Values, validate: bool | None = None, root_variance: float = 0.0) -> PhyloUnordered:
        others = [values[name] for name in self.parameters.names]
        return PhyloUnordered(
            self.data.tree,
            root_mean=torch.stack([torch.zeros_like(others[0]), *others], dim=-1),
            root_variance=root_variance or self.root_prior_variance,
            method=Spectral(self.tolerance),
            validate_args=validate,
        )

    @property
    def states(self) -> Tensor:
        return self.data.y

    @torch.no_grad()
    def ancestors(
        self, values: Values, root: str | None = None, states: Sequence[str] | None = None
    ) -> UnorderedAncestors:
        log_likelihood = self.distribution(values).log_prob(self.states)
        context = Context(self.data.tree, states, root, ordered=False)
        probs = self.posteriors(values, root).probabilities
        return UnorderedAncestors(log_likelihood, probs, context=context, map_source=self.map_source(values, root))

    def submodels(self) -> list[Submodel]:
        """Each state against the first, on the tips that have one of the two."""
        y, factors = self.data.y, []
        for state in range(1, self.data.num_states):
            against_first = (y == state).to(y).where((y == state) | (y == 0), torch.nan)
            factors.append(LatentSpec("threshold", replace(self.data, y=against_first), DiffusionSpec(), THRESHOLDED))
        return [Submodel("pairs_of_states", factors=tuple(factors), starts=lambda point: [point])]

    def grouped(self, flat: Mapping[str, float]) -> dict[str, Any]:
        return {"root_mean": [0.0, *flat.values()]}
