"""Every trait, on every tree, under every model: a row for each."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from torchthresh.inference.columns import Column, Models, column_for
from torchthresh.inference.covariates import prepare
from torchthresh.inference.data import as_trait
from torchthresh.inference.models import ALL, Model
from torchthresh.inference.models.choices import choose_models
from torchthresh.inference.reports.trees import check_sample
from torchthresh.inference.runs.fanout import run_jobs
from torchthresh.inference.runs.jobs import Job
from torchthresh.io import Traits
from torchthresh.io.text import PathLike
from torchthresh.messages import FitWarning, counted, listed, warn
from torchthresh.tree import Tree

Progress = Callable[[int, int], None]
Row = dict[str, Any]


class LostFitWarning(FitWarning):
    """The commands give an error in its place."""


def is_lost(row: Row) -> bool:
    return row["version"] is None


def is_many(tree: Any, y: Any) -> bool:
    return isinstance(tree, list | tuple) or isinstance(y, Mapping | Traits)


def run_batch(
    tree: Any,
    y: Any,
    models: Models,
    options: Callable[[Model], dict[str, Any]],
    executor: Executor | None,
    journal: PathLike | None,
    progress: Progress | None,
    covariates: Any = None,
) -> list[Row]:
    """Each row has `trait`, `tree` and `model`, and what `run_jobs` gives.

    Args:
        covariates: Tips that lack one of these are left out for every model, whether or not it takes them.
    """
    trees, labels, jobs = check_sample(tree), [], []
    custom = "rates" in options(ALL["mk-custom"])
    for name, column in _traits(trees[0], y, models, covariates).items():
        trait, own = (column, {}) if isinstance(column, ValueError) else (column.y, column.options)
        chosen = _chosen(column, models, custom or "rates" in own)
        for number, each in enumerate(trees):
            for model in chosen:
                taken = {key: value for key, value in own.items() if key in model.options or len(chosen) == 1}
                labels.append({"trait": name, "tree": number, "model": model.name})
                jobs.append(Job(each, trait, model.name, taken | options(model)))
    if not jobs:
        raise ValueError("y holds no trait.")
    rows = [label | result for label, result in zip(labels, run_jobs(jobs, executor, journal, progress), strict=True)]
    if lost := [row for row in rows if is_lost(row)]:
        rerun = "With a journal, a rerun would resume." if journal is None else f"A rerun resumes from {journal}."
        warn(
            f"{counted(len(lost), 'fit')} failed for a reason other than the data, "
            f"for {listed(dict.fromkeys(row['trait'] for row in lost))} ({lost[0]['error'].rstrip('.')}). {rerun}",
            LostFitWarning,
        )
    if is_many(tree, y) and (failed := [row["trait"] for row in rows if "error" in row and not is_lost(row)]):
        warn(
            f"{counted(len(failed), 'fit')} failed, for {listed(dict.fromkeys(failed))}. The column 'error' says why.",
            FitWarning,
        )
    return rows


def _traits(tree: Tree, y: Any, models: Models, covariates: Any) -> dict[Any, Column | ValueError]:
    """Each trait by name, or the error that keeps it from being read."""
    if isinstance(y, Traits):
        if y.tip_names != tree.tip_names:
            raise ValueError("The traits were matched to another tree's tips. Call read_traits with this tree.")
        given: Mapping[Any, Any] = dict.fromkeys(y.columns)
    else:
        given = y if isinstance(y, Mapping) else {"y": y}
    traits: dict[Any, Column | ValueError] = {}
    for name, trait in given.items():
        try:
            if isinstance(y, Traits):
                trait = column_for(y, name, models)
            elif not isinstance(trait, Column | ValueError):
                trait = Column.of(as_trait(tree, trait))
            if covariates is not None and isinstance(trait, Column):
                trait = trait._replace(y=prepare(tree, trait.y, covariates, trait.states is not None).y)
            traits[name] = trait
        except ValueError as error:
            traits[name] = error
    return traits


def _chosen(column: Column | ValueError, models: Models, custom: bool) -> Sequence[Model]:
    if models and not isinstance(models, str):
        return models
    if isinstance(column, ValueError):
        return [ALL["threshold"]]
    return choose_models(column.kind, models == "all", custom)[0]
