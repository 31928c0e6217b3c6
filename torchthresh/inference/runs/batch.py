"""Every trait, on every tree, under every model: a row for each."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from torch import Tensor

from torchthresh.inference.columns import Column, column_for
from torchthresh.inference.data import as_trait, looks_discrete
from torchthresh.inference.models import ALL, Model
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
    models: Sequence[Model] | None,
    options: Callable[[Model], dict[str, Any]],
    executor: Executor | None,
    journal: PathLike | None,
    progress: Progress | None,
) -> list[Row]:
    """Each row has `trait`, `tree` and `model`, and what `run_jobs` gives."""
    trees = list(tree) if isinstance(tree, list | tuple) else [tree]
    if not trees or not all(isinstance(each, Tree) and each.tip_names == trees[0].tip_names for each in trees):
        raise ValueError(
            "tree must be a Tree, or a list of trees with the same tips in the same order, as read_trees gives."
        )
    labels, jobs = [], []
    for name, given in _traits(trees[0], y, models).items():
        trait, own_options = (given.y, given.options) if isinstance(given, Column) else (given, {})
        for number, each in enumerate(trees):
            for model in models or _default_models(trait):
                labels.append({"trait": name, "tree": number, "model": model.name})
                jobs.append(Job(each, trait, model.name, own_options | options(model)))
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


def _traits(tree: Tree, y: Any, models: Sequence[Model] | None) -> dict[Any, Tensor | Column | ValueError]:
    """Each trait by name, or the error that keeps it from being read."""
    if isinstance(y, Traits):
        if y.tip_names != tree.tip_names:
            raise ValueError("The traits were matched to another tree's tips. Call read_traits with this tree.")
        given: Mapping[Any, Any] = dict.fromkeys(y.columns)
    else:
        given = y if isinstance(y, Mapping) else {"y": y}
    traits: dict[Any, Tensor | Column | ValueError] = {}
    for name, trait in given.items():
        try:
            if isinstance(y, Traits):
                trait = column_for(y, name, models)
            traits[name] = trait if isinstance(trait, Column | ValueError) else as_trait(tree, trait)
        except ValueError as error:
            traits[name] = error
    return traits


def _default_models(trait: Tensor | ValueError) -> list[Model]:
    defaults = [model for model in ALL.values() if model.compared]
    if isinstance(trait, ValueError):
        return defaults[:1]
    discrete = looks_discrete(trait)
    binary = trait.shape[1] == 2 if trait.dim() == 2 else not (trait > 1).any()
    return [model for model in defaults if model.discrete == discrete and (binary or not model.binary)]
