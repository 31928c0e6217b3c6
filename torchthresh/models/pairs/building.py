"""From a user's arguments to the `ModelSpec` of a model of two traits."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from torchthresh.messages import DataWarning, listed, warn
from torchthresh.models.building import assemble, check_informative
from torchthresh.models.covariates.coding import prepare
from torchthresh.models.data import Data, as_trait, looks_discrete
from torchthresh.models.identical import check_identical_tips
from torchthresh.models.latent.processes import DiffusionSpec
from torchthresh.models.named import Options
from torchthresh.models.pairs.chains import DependentChains, IndependentChains
from torchthresh.models.pairs.continuous import ContinuousPair
from torchthresh.models.pairs.independent import ORDINALS, joined
from torchthresh.models.pairs.liabilities import CorrelatedLiabilities, IndependentLiabilities
from torchthresh.models.pairs.mixed import MixedPair
from torchthresh.models.pairs.table import PairModel
from torchthresh.models.responses import MEASURED, STATES, THRESHOLDED
from torchthresh.models.spec import ModelSpec
from torchthresh.models.table import MODELS
from torchthresh.remedies import Message, Option, Remedy
from torchthresh.tree import Tree

MIXED, CONTINUOUS = "correlation", "bm-correlated"
"""The names of the models of a discrete and a continuous trait, and of two continuous traits."""

_MOST_JOINT_STATES, _FEW_VALUES, _FEWEST_TIPS = 9, 5, 4


def discrete_traits(tree: Tree, first: Any, second: Any, models: Sequence[PairModel]) -> list[Data]:
    """Models that are to be compared must all see the same data."""
    traits: list[Data] = []
    for which, given in enumerate((first, second)):
        y = as_trait(tree, given, ORDINALS[which])
        if not looks_discrete(y):
            raise ValueError(
                f"{ORDINALS[which]} must hold states from 0 up, or NaN. For a discrete and a continuous trait, use "
                "correlate; for any mix, correlations."
            )
        with _in_trait(which):
            data = prepare(tree, y.to(traits[0].y.device) if traits else y, None, STATES)
            if not all(model.takes_weights for model in models):
                data = data.with_certain_states(f"The {ORDINALS[which]} trait")
            check_informative(MODELS["mk-er"], data)
            check_identical_tips(data, has_states=True)
        traits.append(data)
    return traits


def discrete_pair(model: PairModel, traits: Sequence[Data], root: str | None) -> ModelSpec:
    sizes, each = [data.num_states for data in traits], MODELS[model.each]
    if model.dependent and model.takes_root and math.prod(sizes) > _MOST_JOINT_STATES:
        raise ValueError(
            f"With {sizes[0]} and {sizes[1]} states, {model.name} has {math.prod(sizes) * (sum(sizes) - 2)} rates, "
            "which is too many to search. Merge some states, or use threshold-correlated."
        )
    for which, data in enumerate(traits):
        with _in_trait(which):
            check_informative(each, data)
    singles: Any = tuple(assemble(each, data, Options(root=root)) for data in traits)
    parts = model.name, joined(*traits), each.process, each.response
    if not model.takes_root:
        return (CorrelatedLiabilities if model.dependent else IndependentLiabilities)(*parts, singles=singles)
    independent = IndependentChains(*parts, singles=singles)
    return DependentChains.beyond(model.name, independent) if model.dependent else independent


def mixed_pair(tree: Tree, y: Any, x: Any) -> MixedPair:
    data = prepare(tree, y, None, THRESHOLDED)
    measured = prepare(tree, as_trait(tree, x, "x").to(data.y.device), None, MEASURED)
    check_informative(MODELS["bm"], measured)
    check_identical_tips(measured, has_states=False)
    _warn_if_states(measured.y)
    data = data.with_missing(~measured.observed, "The continuous trait is missing")
    check_informative(MODELS["threshold"], data)
    return MixedPair(MIXED, data, DiffusionSpec(), THRESHOLDED, x=measured.y)


def continuous_pair(tree: Tree, first: Tensor, second: Tensor) -> ContinuousPair:
    """From the tips that have both."""
    one, other = (prepare(tree, y, None, MEASURED) for y in (first, second))
    lacking = ~(one.observed & other.observed)
    one = one.with_missing(lacking, "The second trait is missing")
    other = other.with_missing(lacking, "The first trait is missing")
    if (~lacking).sum() < _FEWEST_TIPS:
        raise ValueError(f"A correlation needs at least {_FEWEST_TIPS} tips that have both traits.")
    for data in one, other:
        check_informative(MODELS["bm"], data)
    return ContinuousPair(CONTINUOUS, other, DiffusionSpec(), MEASURED, first=one.y)


@contextmanager
def _in_trait(which: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(Message(f"In the {ORDINALS[which]} trait: ", error).of_trait(which)) from error


def _warn_if_states(x: Tensor) -> None:
    seen = x[~x.isnan()]
    distinct = seen.unique()
    few_whole_numbers = bool((distinct % 1 == 0).all()) and len(distinct) <= min(_FEW_VALUES, len(seen) / 2)
    if len(seen) > len(distinct) and (len(distinct) == 2 or few_whole_numbers):
        in_python = Remedy("If x is the discrete trait, swap y and x. If both are discrete, use fit_pair.")
        message = Message(
            f"x has only the values {listed(distinct.tolist())}, so it looks like a discrete trait, but correlate "
            "takes it as continuous: the correlation is not that of two liabilities. ",
            Remedy("If it is discrete, leave it out of ", Option("--continuous"), ".", otherwise=in_python),
        )
        warn(message, DataWarning)
