"""`fit` and `compare`, for one trait on one tree or for many."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, Unpack, cast, overload

from torchthresh.api.batch import is_many, pooled_over_trees, run_batch
from torchthresh.api.columns import Column, Models
from torchthresh.api.single import fit_one
from torchthresh.arguments import Value
from torchthresh.distributions.markov import check_root
from torchthresh.inference.runs.fanout import Progress, RunOptions
from torchthresh.io import Traits
from torchthresh.io.text import PathLike
from torchthresh.messages import FitWarning, collected, warn, warn_again
from torchthresh.models.data import as_trait
from torchthresh.models.named import NamedModel, Options
from torchthresh.models.table import choose_models, model_named
from torchthresh.pruning.methods import Method
from torchthresh.remedies import Argument, Message, Wording, in_python
from torchthresh.results.fit import Fit
from torchthresh.results.tables import estimates_table, is_lost, ranked_table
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
    three times, and the table's `attrs["lost"]` counts those that stay lost. For several trees,
    `pd.DataFrame(table.attrs["pooled"])` has each parameter's estimate and 95% interval over them all.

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
    options = Options(covariates, root, residual or False, tip_variance, method, rates)
    if not is_many(tree, y) and executor is None and journal is None:
        return fit_one(model_named(model), cast(Tree, tree), y, options)
    return fit_many(model_named(model), tree, y, options, RunOptions(executor, journal, progress))


def fit_many(
    model: NamedModel, tree: Any, y: Any, options: Options, run: RunOptions, wording: Wording = in_python
) -> "pd.DataFrame":
    check_root(options.root)
    batch = run_batch(tree, y, [model], lambda _: options.given(), run)
    table = estimates_table(batch.rows, wording)
    if batch.rows[-1]["tree"] > 0:
        table.attrs["pooled"] = pooled_over_trees(batch)  # Plain rows, since pandas copies and compares these.
    return table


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
    options = Options(covariates, root, tip_variance=tip_variance, rates=rates)
    run = RunOptions(executor, journal, progress)
    return compare_many(models_named(models, with_custom=rates is not None), tree, y, options, run)


def models_named(names: str | Sequence[str] | None, with_custom: bool) -> Models:
    if names is None or (isinstance(names, str) and names == "all"):
        return None if names is None else "all"
    wanted = [names] if isinstance(names, str) else list(names)
    if not wanted:
        raise ValueError("models is empty. Name at least one, or leave it out for the defaults.")
    if with_custom:
        wanted.append("mk-custom")
    return [model_named(name) for name in dict.fromkeys(wanted)]


def compare_many(
    models: Models, tree: Any, y: Any, options: Options, run: RunOptions, wording: Wording = in_python
) -> "pd.DataFrame":
    check_root(options.root)
    rows = run_batch(tree, y, models, lambda model: options.taken_by(model).given(), run, options.covariates).rows
    if isinstance(models, list):
        _warn_of_densities(models)
    fitted = [model_named(name) for name in {row["model"] for row in rows}]
    warn_of_fitzjohn(options.root, ["root" in model.options for model in fitted if model.response.has_states])
    table, columns = ranked_table(rows, wording), list(_COMPARED)
    if options.covariates is not None:
        table["covariates"] = ["covariates" in model_named(name).options for name in table["model"]]
        columns.insert(1, "covariates")
    if is_many(tree, y):
        return table[["trait", "tree", *columns, "best", "converged", "error", "warnings"]]
    if (table["error"] != "").all():
        raise ValueError(rows[0]["error"])
    for row in rows:
        warn_again(row["warnings"])
        if row.get("error") and not is_lost(row):
            warn_not_fitted(row["model"], row["error"])
    if not isinstance(models, list):
        with collected():
            column = y if isinstance(y, Column) else Column.of(as_trait(cast(Tree, tree), y))
        custom = options.rates is not None or column.rates is not None
        table.attrs["left_out"] = choose_models(column.kind, models == "all", custom)[1]
    return table[columns]


def _warn_of_densities(models: list[NamedModel]) -> None:
    if len({model.response.has_states for model in models}) > 1:
        warn(
            "These log-likelihoods are not comparable: models of continuous traits give densities, "
            "and the others probabilities.",
            FitWarning,
        )


def warn_not_fitted(model: str, reason: str | ValueError) -> None:
    warn(Message(f"Model {model} could not be fitted, and has no weight: ", reason), FitWarning)


def warn_of_fitzjohn(root: object, takes_root: list[bool]) -> None:
    """`takes_root` has an entry for each model that is compared."""
    if isinstance(root, str) and root == "fitzjohn" and len(set(takes_root)) > 1:
        message = Message(
            "These log-likelihoods are not strictly comparable: ",
            Argument("root", "fitzjohn"),
            " fits the Markov models' root to the data without counting a parameter. Use ",
            Argument("root", "flat"),
            " or ",
            Argument("root", "stationary"),
            ".",
        )
        warn(message, FitWarning)
