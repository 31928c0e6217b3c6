"""`fit` and `compare`, for one trait on one tree or for many."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, Unpack, cast, overload

from torchthresh.arguments import Value
from torchthresh.distributions.markov import check_root
from torchthresh.inference.columns import Column, Models
from torchthresh.inference.data import as_trait
from torchthresh.inference.ml.fitting import fit_one
from torchthresh.inference.ml.results import Fit
from torchthresh.inference.models import MarkovModel, Model, model_named
from torchthresh.inference.models.choices import choose_models
from torchthresh.inference.runs.batch import Progress, is_lost, is_many, run_batch
from torchthresh.inference.runs.tables import estimates_table, ranked_table
from torchthresh.io import Traits
from torchthresh.io.text import PathLike
from torchthresh.messages import FitWarning, collected, warn, warn_again
from torchthresh.pruning.methods import Method
from torchthresh.tree import Tree

if TYPE_CHECKING:
    import pandas as pd

Trait: TypeAlias = "Value | pd.Series | pd.DataFrame"
ManyTraits: TypeAlias = "Mapping[Any, Trait] | Traits"
_COMPARED = ["model", "num_params", "log_likelihood", "aic", "delta_aic", "weight"]


class _Options(TypedDict, total=False):
    root: str | Value | None
    residual: bool
    tip_variance: "Trait | None"
    method: Method | None
    rates: Value | None
    progress: Progress | None


@overload
def fit(
    tree: Tree, y: ManyTraits, model: str = ..., covariates: Any = ..., **options: Unpack[_Options]
) -> "pd.DataFrame": ...


@overload
def fit(tree: Tree, y: Trait, model: str = ..., covariates: Any = ..., **options: Unpack[_Options]) -> Fit: ...


@overload
def fit(
    tree: Tree | Sequence[Tree],
    y: "Trait | ManyTraits",
    model: str = ...,
    covariates: Any = ...,
    *,
    executor: Executor | None = ...,
    journal: PathLike | None = ...,
    **options: Unpack[_Options],
) -> "pd.DataFrame": ...


def fit(
    tree: Tree | Sequence[Tree],
    y: "Trait | ManyTraits",
    model: str = "threshold",
    covariates: Any = None,
    *,
    root: str | Value | None = None,
    residual: bool = False,
    tip_variance: "Trait | None" = None,
    method: Method | None = None,
    rates: Value | None = None,
    executor: Executor | None = None,
    journal: PathLike | None = None,
    progress: Progress | None = None,
) -> "Fit | pd.DataFrame":
    """Fit a model by maximum likelihood.

    One trait on one tree gives a `Fit`. Several of either, or an `executor` or `journal`, give a pandas table with a
    row for each trait and tree; a fit that fails is then a row with its `error`. One that an executor loses is tried
    three times, and the table's `attrs["lost"]` counts those that stay lost.

    Args:
        tree: A tree, or a list of trees with their tips in one order.
        y: `[num_tips]` states or values with NaN for missing, or `[num_tips, num_states]` weights. For several traits,
            a dict of those by name, or a `Traits` for all its columns.
        model: One of those in docs/models.md.
        covariates: A dict of columns, a pandas table, or a `[num_tips]` or `[num_tips, columns]` tensor. Text is
            categorical.
        root: For a Markov model: "flat" (the default), "stationary", "fitzjohn", or probabilities.
        residual: Whether to estimate `heritability`, the share of the variance at the tips that follows the tree.
        tip_variance: Known noise at the tips, such as squared standard errors.
        method: As for `PhyloThreshold`.
        rates: For "mk-custom", a matrix with a row for each state that is left: 0 where a change is forbidden, and 1, 2
            and so on elsewhere. Cells with the same number share a rate. `[[0, 1], [0, 0]]` allows only a gain.
        executor: A `concurrent.futures.Executor` to run the fits on.
        journal: A file to keep results in as they arrive. A rerun takes from it what is already done.
        progress: Called with the number of fits done, and their total.
    """
    options: dict[str, Any] = {
        "covariates": covariates,
        "root": root,
        "residual": residual or None,
        "tip_variance": tip_variance,
        "method": method,
        "rates": rates,
    }
    options = {name: value for name, value in options.items() if value is not None}
    if not is_many(tree, y) and executor is None and journal is None:
        return fit_one(tree, y, model, **options)  # type: ignore[arg-type]
    record = model_named(model)
    check_root(root)
    return estimates_table(run_batch(tree, y, [record], lambda _: options, executor, journal, progress))


def compare(
    tree: Tree | Sequence[Tree],
    y: "Trait | ManyTraits",
    models: Sequence[str] | None = None,
    covariates: Any = None,
    *,
    root: str | Value | None = None,
    tip_variance: "Trait | None" = None,
    rates: Value | None = None,
    executor: Executor | None = None,
    journal: PathLike | None = None,
    progress: Progress | None = None,
) -> "pd.DataFrame":
    """Fit several models, and rank them by AIC, best first. The arguments are those of `fit`.

    The columns are `model`, `num_params`, `log_likelihood`, `aic`, `delta_aic` and `weight`. With several traits or
    trees there are also `trait`, `tree`, `best`, `converged`, `error` and `warnings`.

    Args:
        models: Names, or "all" for every model that suits the trait. By default `threshold`, `mk-er`, `mk-ard` and the
            precursor models for a discrete trait, and `bm`, `ou`, `eb` and `lambda` otherwise. For one trait on one
            tree, the table's `attrs["left_out"]` then says why each other model is not there.
        covariates: For the models that take them, as a column `covariates` says. The others are fitted without them, to
            the same tips.
        root, tip_variance: For the models that take them.
        rates: Adds "mk-custom".
    """
    records: Models = "all" if isinstance(models, str) and models == "all" else None
    if models is not None and records is None:
        names = [models] if isinstance(models, str) else list(models)
        if not names:
            raise ValueError("models is empty. Name at least one, or leave it out for the defaults.")
        records = [model_named(name) for name in dict.fromkeys(names + ["mk-custom"] * (rates is not None))]
    check_root(root)
    given = {"covariates": covariates, "root": root, "tip_variance": tip_variance, "rates": rates}

    def options(model: Model) -> dict[str, Any]:
        return {name: value for name, value in given.items() if value is not None and name in model.options}

    rows = run_batch(tree, y, records, options, executor, journal, progress, covariates)
    fitted = [model_named(name) for name in {row["model"] for row in rows}]
    if isinstance(records, list):
        _warn_of_densities(records)
    if isinstance(root, str) and root == "fitzjohn":
        _warn_of_fitzjohn(fitted)
    table, columns = ranked_table(rows), list(_COMPARED)
    if covariates is not None:
        table["covariates"] = ["covariates" in model_named(name).options for name in table["model"]]
        columns.insert(1, "covariates")
    if is_many(tree, y):
        return table[["trait", "tree", *columns, "best", "converged", "error", "warnings"]]
    if (table["error"] != "").all():
        raise ValueError(table["error"][0])
    for row in rows:
        warn_again(row["warnings"])
        if row.get("error") and not is_lost(row):
            warn(f"Model {row['model']} could not be fitted, and has no weight: {row['error']}", FitWarning)
    if not isinstance(records, list):
        with collected():
            column = y if isinstance(y, Column) else Column.of(as_trait(cast(Tree, tree), y))
        custom = rates is not None or column.rates is not None
        table.attrs["left_out"] = choose_models(column.kind, records == "all", custom)[1]
    return table[columns]


def _warn_of_densities(models: list[Model]) -> None:
    if len({model.discrete for model in models}) > 1:
        warn(
            "These log-likelihoods are not comparable: models of continuous traits give densities, "
            "and the others probabilities.",
            FitWarning,
        )


def _warn_of_fitzjohn(models: list[Model]) -> None:
    if len({isinstance(model, MarkovModel) for model in models if model.discrete}) > 1:
        warn(
            "These log-likelihoods are not strictly comparable: root='fitzjohn' fits the Markov models' root to the "
            "data without counting a parameter. Use root='flat' or 'stationary'.",
            FitWarning,
        )
