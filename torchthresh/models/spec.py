"""`ModelSpec`: a model with its data. Every algorithm works from this, and none asks what kind of model it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import torch
from torch import Tensor

from torchthresh.compiled import Floats, Ints
from torchthresh.distributions import (
    AncestralStates,
    AncestralValues,
    MarkovAncestors,
    PhyloMarkov,
    PhyloMultiThreshold,
    PhyloNormal,
    PhyloThreshold,
    PhyloTrait,
    PhyloUnordered,
)
from torchthresh.distributions.unordered import UnorderedAncestors
from torchthresh.io.ancestors import state_names
from torchthresh.models.covariates.design import Design
from torchthresh.models.data import Data
from torchthresh.models.identical import identical_tips
from torchthresh.models.named import ProcessSpec
from torchthresh.models.pairs.ancestors import PairAncestors
from torchthresh.models.pairs.edges import Edge
from torchthresh.models.parameters import Parameter, Values
from torchthresh.models.regression import Regression
from torchthresh.models.responses import ResponseSpec
from torchthresh.models.shortcuts import Concentrated, Evaluate, SearchHints
from torchthresh.models.space import ParameterSpace

Distribution: TypeAlias = PhyloThreshold | PhyloNormal | PhyloTrait | PhyloMarkov | PhyloUnordered | PhyloMultiThreshold
Ancestors: TypeAlias = AncestralStates | AncestralValues | MarkovAncestors | UnorderedAncestors | PairAncestors


class Submodel(NamedTuple):
    """A simpler model: this one with some values `held`, or else the product of some independent `factors`."""

    name: str
    held: Mapping[str, float] | None = None
    factors: tuple["ModelSpec", ...] = ()
    starts: Callable[[Floats], list[Floats]] | None = None
    """From the factors' optimum, to points at which to start the search of the whole model."""
    test: str | None = None
    """The name of its row in `Fit.lr_tests`, if it has one."""


class NormalPrior(NamedTuple):
    mean: Tensor
    variance: Tensor
    is_default: bool


class Asymptote(NamedTuple):
    """A log-likelihood that is approached as some parameters go to infinity."""

    log_likelihood: float
    parameters: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class ModelSpec(ABC):
    """A process, a response, a design and parameters, with the tree and the data.

    A subclass says how those are put together. It needs the three abstract methods, and the others have defaults.
    """

    name: str
    data: Data
    process: ProcessSpec
    response: ResponseSpec
    _: KW_ONLY
    fixed: Mapping[str, float] = field(default_factory=dict)
    """Parameters that are held at a value."""

    @abstractmethod
    def list_parameters(self) -> list[Parameter]: ...

    @abstractmethod
    def distribution(self, values: Values, validate: bool | None = None) -> Distribution: ...

    @abstractmethod
    def ancestors(self, values: Values, root: str | None = None, states: Sequence[str] | None = None) -> Ancestors:
        """The posterior at every node. `root` is as for `Fit.ancestral`; None takes it as given, as for a draw."""

    @property
    def design(self) -> Design:
        return self.data.design

    @cached_property
    def parameters(self) -> ParameterSpace:
        return ParameterSpace(self.list_parameters(), self.fixed, self.data.y.device)

    @property
    def has_only_roots(self) -> bool:
        """Whether integrating the root out leaves no parameter to average over."""
        return all(name.partition("[")[0] == "root_mean" for name in self.parameters.names)

    def log_likelihood(self, values: Values, validate: bool = False) -> Tensor:
        """`[...]` For a batch of values. With no validation it never raises, and may be NaN or minus infinity."""
        return self.data.score(self.distribution(values, validate))

    def simulate(self, values: Values, count: int) -> Tensor:
        """`[count, num_tips]` Traits that are coded as `data` is."""
        return self.distribution(values, False).sample((count,))

    def holding(self, held: Mapping[str, float]) -> Self:
        return replace(self, fixed=held)

    def submodels(self) -> list[Submodel]:
        """The models that this one contains, beside those at its parameters' `null_values`."""
        return [Submodel(term, dict.fromkeys(slopes, 0.0), test=term) for term, slopes in self.design.terms.items()]

    def for_draws(self, kept: Tensor) -> Self:
        """From a spec `with_root_integrated` for a batch of draws, that for some of them."""
        return self

    def forgets_root(self, values: Values) -> Tensor:
        """Whether the tips would say nothing of the root, if the model did not tie it to another parameter."""
        return torch.tensor(False)

    def with_root_integrated(self, values: Values, priors: Mapping[str, NormalPrior]) -> tuple[Self, Values]:
        """A spec whose likelihood and ancestors are averaged over the root's prior, if that can be done exactly.

        Args:
            priors: Those that are normal, by parameter. The result has the means of those that it uses as values.
        """
        return self, values

    def regression(self) -> Regression:
        """What predicts the trait from covariates."""
        raise ValueError(f"Model {self.name!r} takes no covariates, so it predicts only tips: use ancestral.")

    def linear_model(self) -> Regression:
        """The same, for what needs an intercept and slopes among the parameters."""
        takes_covariates = "covariates" in self.process.options(self.response)
        if takes_covariates and isinstance(self, Regression) and {*self.coefficient_names} <= {*self.parameters.names}:
            return self
        raise ValueError(
            f"Model {self.name!r} takes no covariates, so it has no coefficients, residuals or R². "
            "Its parameters are in estimates()."
        )

    # What tests and intervals must allow for.

    @property
    def shapes(self) -> tuple[str, ...]:
        """The parameters, such as lambda, that say how alike relatives are. The data often leave them near a bound."""
        return ()

    def residual_df(self, held: Collection[str]) -> int | None:
        """If a test of these parameters is an F test, its denominator's degrees of freedom. Otherwise None."""
        return None

    def is_in_liability_units(self, name: str) -> bool:
        """Whether a parameter grows with the square root of the tree's height, only because a liability has rate 1."""
        return self.response.has_states and self.process.has_root_mean and name not in self.shapes

    # What makes a search quicker.

    @property
    def hints(self) -> SearchHints:
        return SearchHints()

    @property
    def factors(self) -> tuple["ModelSpec", ...]:
        """Independent models, if the likelihood is their product. Their coordinates come one after the other."""
        return ()

    def concentrated(self) -> Concentrated | None:
        """The likelihood with some parameters maximised out in closed form, if that can be done."""
        return None

    def compiled_likelihood(self) -> Evaluate | None:
        """A quicker way to the log-likelihood at a point than through the distribution, if there is one."""
        return None

    def cheaper_at(self, start: Floats) -> Self:
        """A spec with the same parameters and, for the shape at this start, the same likelihood at less cost."""
        return self

    def symmetry(self) -> Ints | None:
        """An order of the coordinates that only relabels hidden states, and so leaves the likelihood as it is."""
        return None

    def canonical(self, point: Floats) -> Floats:
        """Of the points that differ from this one only in how hidden states are labelled, the one to report."""
        return point

    def with_tolerance(self, tolerance: float) -> Self:
        """The same, with its likelihood computed only to this tolerance, if that saves time."""
        return self

    def with_bounds_excluding(self, refused: Floats, reached: Floats) -> Self:
        """The same with narrower bounds, if those would keep a search from a point whose grid is too large."""
        return self

    def stages(self) -> list[Self]:
        """The same with ever wider bounds on a correlation, which are ever dearer to search. None reaches an edge."""
        return [self]

    def edges(self) -> list[Edge]:
        """The likelihood at a correlation of 1 and of -1, unless what is held, or the data, plainly rule that out."""
        return []

    def with_edges(self) -> Self:
        """The same with bounds that reach its `edges`."""
        return self

    # What a fit reports.

    def grouped(self, flat: Mapping[str, float]) -> dict[str, Any]:
        """Values as `Fit.params` has them: the root mean first, and the thresholds as one list."""
        grouped: dict[str, Any] = {"root_mean": flat["root_mean"]} if "root_mean" in flat else {}
        grouped |= {name: value for name, value in flat.items() if not name.startswith("thresholds[")}
        if thresholds := [value for name, value in flat.items() if name.startswith("thresholds[")]:
            grouped["thresholds"] = [0.0, *thresholds]
        return grouped

    def labels(self, states: Sequence[str] | None) -> dict[str, str]:
        """What those parameters mean whose names hold the numbers of states."""
        labels = {each.name: each.label for each in self.parameters if each.label is not None}
        names = state_names(states, self.data.num_states) if labels else None
        return {name: str(label.with_states(names, quoted=False)) for name, label in labels.items()}

    def rate_matrix(self, values: Values, states: Sequence[str] | None) -> tuple[Floats, list[str]]:
        """The rates between a chain's own states, and their names."""
        raise ValueError(f"rate_matrix is for one Markov chain, which {self.name!r} is not.")

    def asymptotes(self, values: Values) -> list[Asymptote]:
        return []

    def why_impossible(self) -> str:
        """A message for data whose likelihood is 0 wherever a search began."""
        return identical_tips(self.data, self.response.has_states) or "The likelihood is 0 wherever the search began."

    def recipe(self) -> dict[str, Any]:
        """What a saved fit keeps, for `spec_from_recipe` to make this again."""
        return {"data": self.data}

    def __getstate__(self) -> dict[str, Any]:
        """The parameters hold functions that cannot be pickled, and are made again."""
        return {name: value for name, value in self.__dict__.items() if name != "parameters"}


def ungrouped(grouped: Mapping[str, Any]) -> dict[str, Any]:
    """From what `ModelSpec.grouped` gives, to an entry for each number, such as `thresholds[1]`."""
    flat: dict[str, Any] = {}
    for name, value in grouped.items():
        is_list = isinstance(value, list)
        flat |= ungrouped({f"{name}[{k}]": each for k, each in enumerate(value)}) if is_list else {name: value}
    return flat
