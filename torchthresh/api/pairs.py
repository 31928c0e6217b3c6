"""Maximum likelihood for two traits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchthresh.api.fitting import warn_not_fitted, warn_of_fitzjohn
from torchthresh.api.single import fit_spec
from torchthresh.distributions.markov import check_root
from torchthresh.inference.diagnose import ALL
from torchthresh.inference.noise import NoiseTest, noise_test, warn_of_noise
from torchthresh.inference.optimise.local import Peak
from torchthresh.inference.optimise.maximise import Optimum, maximise, maximise_from
from torchthresh.inference.origins import warn_of_few_changes
from torchthresh.messages import collected, pass_on
from torchthresh.models.data import Data
from torchthresh.models.pairs.building import continuous_pair, discrete_pair, discrete_traits, mixed_pair
from torchthresh.models.pairs.table import PAIRS, PairModel, pair_model_named
from torchthresh.models.shortcuts import Solution
from torchthresh.models.spec import ModelSpec
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.results.fit import Fit
from torchthresh.tree import Tree

if TYPE_CHECKING:
    import pandas as pd


def correlate(tree: Tree, y: Any, x: Any) -> Fit:
    """Fit a liability and a continuous trait that evolve as correlated Brownian motions, by maximum likelihood.

    The likelihood is that of both traits, and is exact. `.interval("correlation")` gives the profile interval, and
    `.lr_tests()` the test for a correlation of 0. The model has no noise at the tips, so each trait is tested for that:
    `.noise_tests` has the results, and a warning says if there is noise.

    Args:
        y: A binary or ordered trait, as for `fit`. It is not used at tips where `x` is missing.
        x: `[num_tips]` The continuous trait.
    """
    return correlate_named(tree, y, x, ("y", "x"))


def correlate_named(tree: Tree, y: Any, x: Any, names: Sequence[str]) -> Fit:
    """`correlate`, with the traits' names for its tests of noise."""
    spec = mixed_pair(tree, y, x)
    fit = fit_spec(spec, search=partial(_mixed_optimum, spec.where_x_separates()))
    return _with_noise_tests(
        fit, [noise_test(names[0], spec.data, True), noise_test(names[1], Data.of(tree, spec.x), False)]
    )


def correlate_continuous(tree: Tree, first: Tensor, second: Tensor, names: Sequence[str]) -> Fit:
    """As `correlate_named`, for two continuous traits."""
    spec = continuous_pair(tree, first, second)
    fit, traits = fit_spec(spec), (Data.of(tree, spec.first), spec.data)
    return _with_noise_tests(fit, [noise_test(name, data, False) for name, data in zip(names, traits, strict=True)])


def fit_pair(tree: Tree, first: Any, second: Any, model: str = "threshold-correlated", root: str | None = None) -> Fit:
    """Fit a model of two discrete traits by maximum likelihood.

    For the default model, `params` has `correlation`, and `root_mean` as a list of two. `interval("correlation")` is
    the profile interval, and `lr_tests()` tests for a correlation of 0. The estimate may be exactly 1 or -1, where the
    two traits share one liability.

    Args:
        first, second: `[num_tips]` Binary or ordered states, with NaN for missing. A tip that has one trait is used.
            Weights serve too, but "threshold-correlated" takes an ambiguous tip as missing, with a warning.
        model: "threshold-correlated", "threshold-independent", "pagel-dependent", "pagel-independent", or
            "hidden-independent", which is "mk-hidden" for each trait.
        root: For a Markov model: "flat" (the default), "stationary" or "fitzjohn".
    """
    record = pair_model_named(model)
    _check_root(root)
    if root is not None and not record.takes_root:
        raise ValueError(f"Model {model!r} fits its root, so it does not take root. The Markov models do.")
    traits = discrete_traits(tree, first, second, [record])
    fit = fit_spec(discrete_pair(record, traits, root))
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
    traits = discrete_traits(tree, first, second, records)
    if models is None and any(data.num_states > 2 for data in traits):
        records = [record for record in records if not record.takes_root]
    warn_of_fitzjohn(root, [record.takes_root for record in records])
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
        warn_not_fitted(name, reason)
    if done is None:
        warn_of_few_changes({"the first trait": traits[0], "the second trait": traits[1]})
    table = pd.DataFrame(rows, columns=["model", "num_params", "log_likelihood", "aic"])
    table["delta_aic"] = table["aic"] - table["aic"].min()
    table["weight"] = np.exp(-table["delta_aic"] / 2) / np.exp(-table["delta_aic"] / 2).sum()
    return table.sort_values("aic", kind="stable", ignore_index=True)


def _fit_to_rank(model: PairModel, traits: list[Data], root: str | None) -> Fit:
    """Most fits of many rates have one at 0, which does not matter to a table with no standard errors."""
    spec = discrete_pair(model, traits, root if model.takes_root else None)
    return fit_spec(spec, errors_unwanted=ALL if model.takes_root else ())


def _mixed_optimum(on_edge: Solution | None, spec: ModelSpec) -> Optimum:
    """The correlation is the first coordinate. If the search ends on its bound, it goes on within a wider one."""
    if on_edge is not None:
        value, point, covariance, _ = on_edge
        return Optimum(spec.with_edges(), Peak(point, value, covariance, np.arange(len(point)) == 0, True))
    first, wider = spec.stages()
    found = maximise(first)
    return maximise_from(wider, found.peak.point, np.eye(len(wider.parameters))) if found.peak.on_bound[0] else found


def _with_noise_tests(fit: Fit, tests: Sequence[NoiseTest]) -> Fit:
    with collected() as notes:
        warn_of_noise(tests, Remedy(Argument("residual", True, of="correlations")))
    pass_on(notes)
    kept = tuple((type(note).__name__, Message(note)) for note in notes)
    return replace(fit, noise_tests=tuple(tests), warnings=fit.warnings + kept)


def _check_root(root: object) -> None:
    if not isinstance(root, str | None):
        raise ValueError("For two traits, root must be 'flat', 'stationary' or 'fitzjohn'.")
    check_root(root)
