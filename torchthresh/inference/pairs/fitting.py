"""`fit_pair` and `compare_pair`."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchthresh.distributions.markov import check_root
from torchthresh.inference.covariates import prepare
from torchthresh.inference.data import Data, as_trait, looks_discrete
from torchthresh.inference.identical import check_identical_tips
from torchthresh.inference.ml.family import Family
from torchthresh.inference.ml.fitting import certain_states, check_informative, family_of, optimum_of
from torchthresh.inference.ml.results import Fit
from torchthresh.inference.ml.summary import summarise
from torchthresh.inference.models import MarkovModel, model_named
from torchthresh.inference.models.pairs import PAIRS, PairModel, pair_model_named
from torchthresh.inference.optimisers.bounded import Optimum
from torchthresh.inference.pairs.chains import IndependentChains, Pagel
from torchthresh.inference.pairs.independent import Independent, joined
from torchthresh.inference.pairs.liabilities import CorrelatedLiabilities, IndependentLiabilities
from torchthresh.inference.pairs.origins import warn_of_few_changes
from torchthresh.messages import FitWarning, collected, warn
from torchthresh.tree import Tree

if TYPE_CHECKING:
    import pandas as pd

_NAMES = "first", "second"
_MOST_JOINT_STATES = 9
# Minus the second derivative in the correlation's coordinate, for a handful of changes. The first step corrects it.
_FIRST_CURVATURE = 10.0


def fit_pair(tree: Tree, first: Any, second: Any, model: str = "threshold-correlated", root: str | None = None) -> Fit:
    """Fit a model of two discrete traits by maximum likelihood.

    For the default model, `params` has `correlation`, and `root_mean` as a list of two. `interval("correlation")` is
    the profile interval, and `lr_tests()` tests for a correlation of 0. The search ends at a correlation of ±0.98.

    Args:
        first, second: `[num_tips]` Binary or ordered states, with NaN for missing. A tip that has one trait is used.
            Weights serve too, but "threshold-correlated" takes an ambiguous tip as missing, with a warning.
        model: "threshold-correlated", "threshold-independent", "pagel-dependent", "pagel-independent", or
            "hidden-independent", which is "mk-hidden" for each trait.
        root: For a Markov model: "flat" (the default), "stationary" or "fitzjohn".
    """
    record = pair_model_named(model)
    _check_root(root)
    if root is not None and not _is_markov(record):
        raise ValueError(f"Model {model!r} fits its root, so it does not take root. The Markov models do.")
    traits = _prepared(tree, first, second, [record])
    fit = summarise(model, *_maximised(record, traits, root))
    if record.dependent:
        warn_of_few_changes({"the first trait": traits[0], "the second trait": traits[1]})
    return fit


def compare_pair(
    tree: Tree, first: Any, second: Any, models: Sequence[str] | None = None, *, root: str | None = None
) -> "pd.DataFrame":
    """Fit the models of `fit_pair`, and rank them by AIC, best first. The columns are those of `compare`.

    Args:
        models: By default all five for two binary traits, and otherwise the two threshold models.
        root: For the Markov models.
    """
    return compare_beside(None, tree, first, second, models, root)


def compare_beside(
    done: Fit | None, tree: Tree, first: Any, second: Any, models: Sequence[str] | None, root: str | None
) -> "pd.DataFrame":
    """`compare_pair`, where one of the fits may be `done` already."""
    import pandas as pd

    _check_root(root)
    names = PAIRS if models is None else dict.fromkeys([models] if isinstance(models, str) else models)
    if not (records := [pair_model_named(name) for name in names]):
        raise ValueError("models is empty. Name at least one, or leave it out for the defaults.")
    traits = _prepared(tree, first, second, records)
    if models is None and any(data.num_states > 2 for data in traits):
        records = [record for record in records if not _is_markov(record)]
    if root == "fitzjohn" and len(set(map(_is_markov, records))) > 1:
        warn(
            "These log-likelihoods are not strictly comparable: root='fitzjohn' fits the Markov models' root to the "
            "data without counting a parameter. Use root='flat' or 'stationary'.",
            FitWarning,
        )
    rows, errors = [], {}
    for record in records:
        try:
            fit = done if done is not None and done.model == record.name else _fit_to_rank(record, traits, root)
            rows.append((record.name, fit.num_params, fit.log_likelihood, fit.aic))
        except ValueError as error:
            errors[record.name] = error
            rows.append((record.name, pd.NA, math.nan, math.nan))
    if len(errors) == len(records):
        raise next(iter(errors.values()))
    for name, reason in errors.items():
        warn(f"Model {name} could not be fitted, and has no weight: {reason}", FitWarning)
    if done is None:
        warn_of_few_changes({"the first trait": traits[0], "the second trait": traits[1]})
    table = pd.DataFrame(rows, columns=["model", "num_params", "log_likelihood", "aic"])
    table["delta_aic"] = table["aic"] - table["aic"].min()
    table["weight"] = np.exp(-table["delta_aic"] / 2) / np.exp(-table["delta_aic"] / 2).sum()
    return table.sort_values("aic", kind="stable", ignore_index=True)


def pair_family(model: PairModel, traits: list[Data], root: str | None, at_independence: float | None) -> Family:
    """The family of a saved fit."""
    if model.dependent and _is_markov(model):
        with collected():
            independent, optimum = _independent(model, traits, root)
        assert isinstance(independent, IndependentChains)
        return Pagel.beyond(independent, optimum)
    singles: Any = tuple(family_of(model_named(model.each), data, root) for data in traits)
    if at_independence is not None:
        return CorrelatedLiabilities(joined(*traits), singles, at_independence)
    return (IndependentChains if _is_markov(model) else IndependentLiabilities)(joined(*traits), singles)


def _fit_to_rank(model: PairModel, traits: list[Data], root: str | None) -> Fit:
    """Most fits of many rates have one at 0, which does not matter to a table with no standard errors."""
    return summarise(model.name, *_maximised(model, traits, root), errors_matter=not _is_markov(model))


def _is_markov(model: PairModel) -> bool:
    return isinstance(model_named(model.each), MarkovModel)


def _check_root(root: object) -> None:
    if not isinstance(root, str | None):
        raise ValueError("For two traits, root must be 'flat', 'stationary' or 'fitzjohn'.")
    check_root(root)


def _prepared(tree: Tree, first: Any, second: Any, models: list[PairModel]) -> list[Data]:
    """Models that are to be compared must all see the same data."""
    traits: list[Data] = []
    for name, given in zip(_NAMES, (first, second), strict=True):
        y = as_trait(tree, given, name)
        if not looks_discrete(y):
            raise ValueError(
                f"{name} must hold states from 0 up, or NaN. For a discrete and a continuous trait, use correlate; "
                "for any mix, correlations."
            )
        try:
            data = prepare(tree, y.to(traits[0].y.device) if traits else y, None, discrete=True)
            if any(model.dependent and not _is_markov(model) for model in models):
                data = certain_states(data, f"The {name} trait")
            check_informative(data, model_named("mk-er"))
            check_identical_tips(data, discrete=True)
        except ValueError as error:
            raise ValueError(f"In the {name} trait: {error}") from error
        traits.append(data)
    return traits


def _maximised(model: PairModel, traits: list[Data], root: str | None) -> tuple[Family, Optimum]:
    sizes = [data.num_states for data in traits]
    if model.dependent and _is_markov(model) and math.prod(sizes) > _MOST_JOINT_STATES:
        raise ValueError(
            f"With {sizes[0]} and {sizes[1]} states, {model.name} has {math.prod(sizes) * (sum(sizes) - 2)} rates, "
            "which is too many to search. Merge some states, or use threshold-correlated."
        )
    independent, optimum = _independent(model, traits, root)
    if not model.dependent:
        return independent, optimum
    if isinstance(independent, IndependentChains):
        return optimum_of(Pagel.beyond(independent, optimum))
    assert isinstance(independent, IndependentLiabilities)
    usable = np.isfinite(optimum.covariance).all() and not optimum.on_bound.any()
    curvature = np.diag(np.append(np.ones(len(optimum.point)), _FIRST_CURVATURE))
    if usable:
        curvature[:-1, :-1] = np.linalg.inv(optimum.covariance)
    family = CorrelatedLiabilities(independent.data, independent.singles, optimum.value)
    return family.maximised(np.append(optimum.point, 0.0), curvature)


def _independent(model: PairModel, traits: list[Data], root: str | None) -> tuple[Independent, Optimum]:
    from scipy.linalg import block_diag

    each, found = model_named(model.each), []
    for name, data in zip(_NAMES, traits, strict=True):
        try:
            check_informative(data, each)
            found.append(optimum_of(family_of(each, data, root)))
        except ValueError as error:
            raise ValueError(f"In the {name} trait: {error}") from error
    singles, (one, other) = zip(*found, strict=True)
    family = (IndependentChains if _is_markov(model) else IndependentLiabilities)(joined(*traits), singles)
    point = np.concatenate([one.point, other.point])
    return family, Optimum(
        point,
        float(family.log_likelihood(family.data.y.new_tensor(point))),
        block_diag(one.covariance, other.covariance),
        np.concatenate([one.on_bound, other.on_bound]),
        one.converged and other.converged,
    )
