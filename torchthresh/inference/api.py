"""`fit` and `compare`, for one trait on one tree or for many."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from torchthresh import messages, model_names
from torchthresh.distributions.markov import check_root
from torchthresh.inference.data import as_trait, looks_discrete
from torchthresh.inference.fanout import Job, run_jobs
from torchthresh.inference.fitting import check_model, fit_one
from torchthresh.io import Traits
from torchthresh.io.text import PathLike
from torchthresh.messages import FitWarning, counted, listed, warn
from torchthresh.pruning.methods import Method
from torchthresh.tree import Tree

if TYPE_CHECKING:
    import pandas as pd

Progress = Callable[[int, int], None]
_COMPARED = ["model", "num_params", "log_likelihood", "aic", "delta_aic", "weight"]
_FIELDS = ["num_params", "log_likelihood", "aic", "aicc", "bic"]


def fit(
    tree: Tree | Sequence[Tree],
    y: Any,
    model: str = "threshold",
    covariates: Any = None,
    *,
    root: Any = None,
    residual: bool = False,
    tip_variance: Any = None,
    method: Method | None = None,
    executor: Executor | None = None,
    journal: PathLike | None = None,
    progress: Progress | None = None,
) -> Any:
    """Fit a model by maximum likelihood.

    One trait on one tree gives a `Fit`. Several of either, or an `executor` or `journal`, give a pandas table with a
    row for each trait and tree; a fit that fails is then a row with its `error`.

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
        executor: A `concurrent.futures.Executor` to run the fits on.
        journal: A file to keep results in as they arrive. A rerun takes from it what is already done.
        progress: Called with the number of fits done, and their total.
    """
    options = {
        "covariates": covariates,
        "root": root,
        "residual": residual or None,
        "tip_variance": tip_variance,
        "method": method,
    }
    options = {name: value for name, value in options.items() if value is not None}
    if not (_many(tree, y) or executor is not None or journal is not None):
        return fit_one(tree, y, model, **options)  # type: ignore[arg-type]
    check_model(model)
    check_root(root)
    rows = _run(tree, y, [model], lambda _: options, executor, journal, progress)
    for row in rows:
        params, errors = row.pop("params", {}), row.pop("std_errors", {})
        for name, value in params.items():
            pairs = (
                {f"{name}[{k}]": (value[k], errors[name][k]) for k in range(1, len(value))}
                if isinstance(value, list)
                else {name: (value, errors[name])}
            )
            for key, (estimate, error) in pairs.items():
                row[key], row[f"{key}_se"] = estimate, np.nan if error is None else error
    table = _table(rows)
    return table[[name for name in table if name not in ("error", "warnings")] + ["error", "warnings"]]


def compare(
    tree: Tree | Sequence[Tree],
    y: Any,
    models: Sequence[str] | None = None,
    *,
    root: Any = None,
    executor: Executor | None = None,
    journal: PathLike | None = None,
    progress: Progress | None = None,
) -> "pd.DataFrame":
    """Fit several models, and rank them by AIC, best first. The arguments are those of `fit`.

    The columns are `model`, `num_params`, `log_likelihood`, `aic`, `delta_aic` and `weight`. With several traits or
    trees there are also `trait`, `tree`, `best`, `converged`, `error` and `warnings`.

    Args:
        models: By default the threshold and Markov models for a discrete trait, and bm, ou, eb and lambda otherwise.
    """
    models = None if models is None else list(dict.fromkeys([models] if isinstance(models, str) else models))
    for model in models or ():
        check_model(model)
    check_root(root)
    if models is not None and not models:
        raise ValueError("models is empty. Name at least one, or leave it out for the defaults.")
    rows = _run(
        tree,
        y,
        models,
        lambda model: {"root": root} if root is not None and model in model_names.MARKOV else {},
        executor,
        journal,
        progress,
    )
    _warn_if_incomparable({row["model"] for row in rows} if models is None else set(models), root, models is None)
    table = _table(rows)
    groups = table.groupby(["trait", "tree"], sort=False)
    table["delta_aic"] = table["aic"] - groups["aic"].transform("min")
    table["weight"] = np.exp(-table["delta_aic"] / 2)
    table["weight"] /= table.groupby(["trait", "tree"], sort=False)["weight"].transform("sum")
    table = table.assign(best=table["delta_aic"] == 0, group=groups.ngroup()).sort_values(
        ["group", "aic"], kind="stable", ignore_index=True
    )
    if _many(tree, y):
        return table[["trait", "tree", *_COMPARED, "best", "converged", "error", "warnings"]]
    if (table["error"] != "").all():
        raise ValueError(table["error"][0])
    for row in rows:
        for category, text in row["notes"]:
            warn(text, getattr(messages, category))
        if row.get("error"):
            warn(f"Model {row['model']} could not be fitted, and has no weight: {row['error']}", FitWarning)
    return table[_COMPARED]


def _many(tree: Any, y: Any) -> bool:
    return isinstance(tree, list | tuple) or isinstance(y, Mapping | Traits)


def _run(
    tree: Any,
    y: Any,
    models: list[str] | None,
    options: Callable[[str], dict[str, Any]],
    executor: Executor | None,
    journal: PathLike | None,
    progress: Progress | None,
) -> list[dict[str, Any]]:
    trees = list(tree) if isinstance(tree, list | tuple) else [tree]
    if not trees or not all(isinstance(each, Tree) and each.tip_names == trees[0].tip_names for each in trees):
        raise ValueError(
            "tree must be a Tree, or a list of trees with the same tips in the same order, as read_trees gives."
        )
    if isinstance(y, Traits) and y.tip_names != trees[0].tip_names:
        raise ValueError("The traits were matched to another tree's tips. Call read_traits with this tree.")
    labels, jobs = [], []
    for name in y.columns if isinstance(y, Traits) else y if isinstance(y, Mapping) else ["y"]:
        trait: Any
        try:
            trait = column_for(y, name, models) if isinstance(y, Traits) else y[name] if isinstance(y, Mapping) else y
            trait = trait if isinstance(trait, ValueError) else as_trait(trees[0], trait)
        except ValueError as error:
            trait = error
        for number, each in enumerate(trees):
            for model in models or _default_models(trait):
                labels.append({"trait": name, "tree": number, "model": model})
                jobs.append(Job(each, trait, model, options(model)))
    if not jobs:
        raise ValueError("y holds no trait.")
    rows = [
        label | result | {"notes": result["warnings"]}
        for label, result in zip(labels, run_jobs(jobs, executor, journal, progress), strict=True)
    ]
    if _many(tree, y) and (failed := [row["trait"] for row in rows if "error" in row]):
        warn(
            f"{counted(len(failed), 'fit')} failed, for {listed(dict.fromkeys(failed))}. The column 'error' says why.",
            FitWarning,
        )
    return rows


def column_for(traits: Traits, name: str, models: Sequence[str] | None, states: Any = None) -> Any:
    """A column as the models need it: values, states, or weights if any tip is ambiguous."""
    if models and all(model in model_names.CONTINUOUS for model in models):
        return traits.continuous(name)
    try:
        weights = traits.weights(name, states)
    except ValueError as error:
        if models or "looks continuous" not in str(error):
            raise
        return traits.continuous(name)
    counts = weights.sum(1)
    # Only weights can say that the highest state is one that no tip has.
    if ((counts == 1) | (counts == weights.shape[1])).all() and (
        weights[counts == 1, -1].any() or weights.shape[1] < 3
    ):
        return weights.argmax(1).double().where(counts == 1, np.nan)
    return weights


def _default_models(trait: Any) -> tuple[str, ...]:
    if isinstance(trait, ValueError):
        return ("threshold",)
    if not looks_discrete(trait):
        return model_names.CONTINUOUS[:-1]
    binary = trait.shape[1] == 2 if trait.dim() == 2 else not (trait > 1).any()
    return ("threshold", *model_names.MARKOV[: 4 if binary else 2])


def _warn_if_incomparable(models: set[str], root: Any, chosen_by_trait: bool) -> None:
    if not chosen_by_trait and models & set(model_names.DISCRETE) and models & set(model_names.CONTINUOUS):
        warn(
            "These log-likelihoods are not comparable: models of continuous traits give densities, "
            "and the others probabilities.",
            FitWarning,
        )
    if (
        isinstance(root, str)
        and root == "fitzjohn"
        and models & set(model_names.MARKOV)
        and models & set(model_names.THRESHOLD)
    ):
        warn(
            "These log-likelihoods are not strictly comparable: "
            "root='fitzjohn' fits the Markov models' root to the data "
            "without counting a parameter. Use root='flat' or 'stationary'.",
            FitWarning,
        )


def _table(rows: list[dict[str, Any]]) -> "pd.DataFrame":
    import pandas as pd

    blank = dict.fromkeys(_FIELDS, np.nan) | {"converged": False, "error": ""}
    plain = [
        {name: row[name] for name in ("trait", "tree", "model")}
        | blank
        | row
        | {"warnings": " ".join(text for _, text in row["notes"]), "on_bound": ",".join(row.get("on_bound", []))}
        for row in rows
    ]
    table = pd.DataFrame(plain).drop(columns="notes")
    return table.astype(dict.fromkeys(_FIELDS, float)).astype(
        {"num_params": "Int64" if table["num_params"].isna().any() else int}
    )
