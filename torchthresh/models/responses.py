"""What is seen at a tip. To add a response, write a `TraitResponse` here and list it in `RESPONSES`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import ClassVar, NamedTuple, TypeAlias, cast

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from torchthresh.compiled import Floats
from torchthresh.distributions import PhyloNormal, PhyloThreshold, PhyloTrait
from torchthresh.distributions.ancestors import Conditioned
from torchthresh.messages import DataWarning, warn
from torchthresh.models.covariates.separation import separating, separation
from torchthresh.models.data import MAX_STATES, Data, looks_discrete
from torchthresh.models.parameters import EXP, POSITIVE, REAL, SIGMOID, Bijection, Parameter, Prior, Range, Values
from torchthresh.observations import GaussianError
from torchthresh.processes import GaussianProcess, Process
from torchthresh.pruning.methods import Method, Spectral
from torchthresh.remedies import Argument, Message, Option, Remedy, State, joined

TraitDistribution: TypeAlias = PhyloThreshold | PhyloNormal | PhyloTrait
Unit: TypeAlias = Callable[[Values], Tensor | float]
"""About the trait's standard deviation at the tips, given the parameters of its process."""

PRIOR_WIDTH = 2.5
"""The standard deviation of a default prior, in units of the trait's."""


class LatentTrait(NamedTuple):
    """A trait on the real line, before it is observed. The fields are those of `PhyloThreshold`."""

    process: Process
    root_mean: Tensor
    root_variance: Tensor | float = 0.0
    offset: Tensor | float = 0.0
    tip_variance: Tensor | float = 0.0
    method: Method | None = None


class RootSearch(NamedTuple):
    """Where the search for the root starts and may go, as for `Parameter`."""

    start: float = 0.0
    bounds: Range = REAL
    limits: Range = REAL


class NewSpecies(NamedTuple):
    """The trait of a species that is related to no other: a mixture of normals with one mean."""

    mean: Floats
    """`[..., rows]`"""
    weights: Floats
    """`[..., parts]`"""
    variances: Floats
    """`[..., parts]`"""


class ResponseSpec(ABC):
    """It holds no data, and is given them."""

    has_states: ClassVar[bool] = False

    @abstractmethod
    def check_values(self, y: Tensor) -> None:
        """Raise if these are not data of this kind."""

    @abstractmethod
    def check_informative(self, data: Data) -> None:
        """Raise if the likelihood of these data has no finite optimum."""

    def check_for_posterior(self, data: Data) -> None:
        """A proper prior can take some data that have no optimum. For those, this only warns."""
        self.check_informative(data)


class TraitResponse(ResponseSpec):
    """An observation of one trait on the real line."""

    is_normal: ClassVar[bool] = False
    """Whether the data are the trait itself, so that a Gaussian process can be fitted by least squares."""

    @abstractmethod
    def distribution(self, data: Data, trait: LatentTrait, values: Values, validate: bool | None) -> TraitDistribution:
        """Of the data, given the trait and this response's own parameters."""

    @abstractmethod
    def predict(self, data: Data, species: NewSpecies, values: Values) -> Floats:
        """`[..., rows, num_states]` probabilities, or `[..., rows, 1]` means."""

    @abstractmethod
    def centre_and_spread(self, data: Data) -> tuple[float, float | None]:
        """A rough mean and standard deviation of the trait. The second is None if the data say nothing of its scale."""

    def parameters(self, data: Data, unit: Unit, fixed: Mapping[str, float]) -> list[Parameter]:
        return []

    def as_numbers(self, data: Data) -> Floats:
        """`[num_tips]` The data on the scale of `expected`, with NaN where they are not one number."""
        return data.y.cpu().numpy()

    def expected(self, data: Data, species: NewSpecies, values: Values) -> Floats:
        """`[..., rows]` The mean of the data."""
        return self.predict(data, species, values)[..., 0]

    def root_search(self, data: Data, tips_are_exact: bool) -> RootSearch:
        """`tips_are_exact` is whether the tips have neither an offset nor noise."""
        return RootSearch()

    def conditioned(self, data: Data, distribution: TraitDistribution) -> Conditioned:
        return distribution.conditioned(data.y)


class States(ResponseSpec):
    """States, or a weight for each."""

    has_states = True

    def check_values(self, y: Tensor) -> None:
        if not looks_discrete(y):
            remedy = Remedy(" For a continuous trait, use ", Argument("model", "bm"), ".")
            raise ValueError(Message(f"y must hold states from 0 to {MAX_STATES - 1}, or NaN.", remedy))

    def check_informative(self, data: Data) -> None:
        weights = data.weights[data.observed]
        if (weights == weights.amax(1, keepdim=True)).all(0).any():
            raise ValueError(
                "The trait has only one observed state, so its likelihood has no finite optimum. "
                "It needs tips in at least two states."
            )

    def check_for_posterior(self, data: Data) -> None:
        if slopes := separating(data):
            warn(separation(slopes) + " The size of its slope comes from the prior.", DataWarning)
        if data.allowed.all(0).any() and not data.weighted:
            warn("The trait has only one observed state, so the posterior is mostly the prior.", DataWarning)


class Thresholded(States, TraitResponse):
    """Ordered states, between which a liability has thresholds. The first is 0, since a liability has no origin."""

    def check_informative(self, data: Data) -> None:
        super().check_informative(data)
        check_all_states_seen(data, "the thresholds have")
        if slopes := separating(data):
            raise ValueError(
                separation(slopes) + " The likelihood has no finite optimum. Drop or regroup it, or use regress, "
                "whose priors keep slopes finite."
            )

    def distribution(self, data: Data, trait: LatentTrait, values: Values, validate: bool | None) -> PhyloThreshold:
        thresholds = thresholds_in(values, data.num_states)
        return PhyloThreshold(data.tree, **trait._asdict(), thresholds=thresholds, validate_args=validate)

    def conditioned(self, data: Data, distribution: TraitDistribution) -> Conditioned:
        assert isinstance(distribution, PhyloThreshold)
        return distribution.conditioned(data.y, data.weighted)

    def predict(self, data: Data, species: NewSpecies, values: Values) -> Floats:
        from scipy.special import ndtr

        ends = (-math.inf, *thresholds_in(values, data.num_states), math.inf)
        edges = np.stack(np.broadcast_arrays(*(torch.as_tensor(end).cpu().numpy() for end in ends)), axis=-1)
        distances = edges[..., None, :] - species.mean[..., None]
        z = distances[..., None] / np.sqrt(species.variances)[..., None, None, :]
        low, high = z[..., :-1, :], z[..., 1:, :]
        # An interval's mass is taken in its own tail, where it keeps its digits.
        masses = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
        return np.asarray((masses * species.weights[..., None, None, :]).sum(-1))

    def as_numbers(self, data: Data) -> Floats:
        """The numbers of the states, where they are certain."""
        if not data.weighted:
            return super().as_numbers(data)
        return data.y.argmax(1).double().where((data.y > 0).sum(1) == 1, torch.nan).cpu().numpy()

    def expected(self, data: Data, species: NewSpecies, values: Values) -> Floats:
        return self.predict(data, species, values) @ np.arange(data.num_states, dtype=np.float64)

    def centre_and_spread(self, data: Data) -> tuple[float, None]:
        return 0.0, None

    def parameters(self, data: Data, unit: Unit, fixed: Mapping[str, float]) -> list[Parameter]:
        cuts = _marginal_cuts(data)

        def bijection(k: int, values: Values) -> Bijection:
            below = values.get(f"thresholds[{k - 1}]", 0.0)
            # While a higher threshold is held, this one must move within the room that it leaves.
            for higher in range(k + 1, len(cuts)):
                if (ceiling := fixed.get(f"thresholds[{higher}]")) is not None:
                    return Bijection(SIGMOID, ceiling - below, below)
            return Bijection(EXP, unit(values), below)

        def prior(k: int, values: Values) -> Prior:
            above_last = Bijection(shift=values.get(f"thresholds[{k - 1}]", 0.0))
            words = f"HalfNormal({PRIOR_WIDTH} sd)"
            return Prior("HalfNormal", (PRIOR_WIDTH * unit(values),), f"gap[{k}]", above_last, words)

        return [
            Parameter(
                f"thresholds[{k}]",
                partial(bijection, k),
                partial(prior, k),
                starts=(math.log(cuts[k] - cuts[k - 1]),),
                bounds=(-20, 8),
                limits=POSITIVE,
                domain=POSITIVE,
                label=Message(State(k), " | ", State(k + 1)),
                description=Message("the threshold between ", State(k), " and ", State(k + 1)),
            )
            for k in range(1, len(cuts))
        ]

    def root_search(self, data: Data, tips_are_exact: bool) -> RootSearch:
        """A tip at distance 0 from the root holds it in its own state, beyond which the likelihood is 0."""
        cuts, weights = _marginal_cuts(data), data.weights_at_root()
        if weights is None:
            return RootSearch(-cuts[0] / 2)
        edges, state = [cuts[0] - 1, *cuts, cuts[-1] + 1], int(weights.argmax())
        start = (edges[state] + edges[state + 1]) / 2 - cuts[0]
        if tips_are_exact and not weights[1:].any():
            return RootSearch(start, (-math.inf, 0.0), (-math.inf, 0.0))
        if tips_are_exact and not weights[0]:
            return RootSearch(start, (1e-9, math.inf), (1e-300, math.inf))
        return RootSearch(start)


class Measured(TraitResponse):
    """The value of a continuous trait."""

    is_normal = True

    def check_values(self, y: Tensor) -> None:
        if y.dim() == 2:
            raise ValueError(
                "y holds weights, which only a model of a discrete trait takes. If it holds several traits, pick one."
            )

    def check_informative(self, data: Data) -> None:
        if len(data.y[data.observed].unique()) < 2 or data.observed.sum() <= len(data.design.slopes) + 1:
            raise ValueError("The trait does not vary, or has too few tips, so its likelihood has no finite optimum.")

    def distribution(self, data: Data, trait: LatentTrait, values: Values, validate: bool | None) -> TraitDistribution:
        process, root_mean, root_variance, offset, noise, method = trait
        if isinstance(process, GaussianProcess):
            return PhyloNormal(
                data.tree,
                process,
                root_mean=root_mean,
                root_variance=root_variance,
                offset=offset,
                tip_variance=noise,
                validate_args=validate,
            )
        root: Tensor | Normal = root_mean
        if isinstance(root_variance, Tensor):
            root = Normal(root_mean, root_variance.sqrt(), validate_args=False)
        return PhyloTrait(
            data.tree, process, GaussianError(noise), root, method=cast(Spectral, method), validate_args=validate
        )

    def predict(self, data: Data, species: NewSpecies, values: Values) -> Floats:
        return species.mean[..., None]

    def centre_and_spread(self, data: Data) -> tuple[float, float]:
        seen = data.y[data.observed]
        return float(seen.mean()), float(seen.std())


STATES, THRESHOLDED, MEASURED = States(), Thresholded(), Measured()
RESPONSES: dict[str, ResponseSpec] = {"states": STATES, "thresholded": THRESHOLDED, "measured": MEASURED}


def thresholds_in(values: Mapping[str, Tensor], num_states: int) -> tuple[Tensor | float, ...]:
    return 0.0, *(values[f"thresholds[{k}]"] for k in range(1, num_states - 1))


def check_all_states_seen(data: Data, subject: str) -> None:
    if absent := (~data.allowed.any(0)).nonzero()[:, 0].tolist():
        in_python = Remedy("states, and number the others from 0")
        raise ValueError(
            Message(
                "No tip has ",
                joined(" or ", [State(state) for state in absent]),
                f", so {subject} no finite optimum. Leave it out of ",
                Remedy(Option("--states"), otherwise=in_python),
                ".",
            )
        )


def _marginal_cuts(data: Data) -> list[float]:
    """The thresholds that would give the states' frequencies, if tips were independent."""
    allowed = data.allowed.double()
    counts = (allowed / allowed.sum(1, keepdim=True)).sum(0) + 0.5
    return torch.special.ndtri(counts.cumsum(0)[:-1] / counts.sum()).tolist()
