"""Every trait, on every tree, under every model: a row for each."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from torchthresh.api.columns import Column, Models, column_for
from torchthresh.api.single import fit_job
from torchthresh.inference.intervals.pooling import pool
from torchthresh.inference.runs.fanout import RunOptions, run_jobs
from torchthresh.inference.runs.jobs import Job
from torchthresh.io import Traits
from torchthresh.messages import FitWarning, collected, counted, listed, warn
from torchthresh.models.building import build_spec
from torchthresh.models.covariates.coding import prepare
from torchthresh.models.data import as_trait
from torchthresh.models.named import NamedModel, Options
from torchthresh.models.responses import MEASURED, STATES
from torchthresh.models.table import MODELS, choose_models
from torchthresh.remedies import Message
from torchthresh.results.tables import Row, is_lost
from torchthresh.results.trees import check_sample
from torchthresh.tree import Tree


class LostFitWarning(FitWarning):
    """The commands give an error in its place."""


class Batch(NamedTuple):
    rows: list[Row]
    """Each has `trait`, `tree` and `model`, and what `run_jobs` gives."""
    jobs: list[Job]
    """That of each row."""


def is_many(tree: Any, y: Any) -> bool:
    return isinstance(tree, list | tuple) or isinstance(y, Mapping | Traits)


def run_batch(
    tree: Any,
    y: Any,
    models: Models,
    options: Callable[[NamedModel], dict[str, Any]],
    run: RunOptions,
    covariates: Any = None,
) -> Batch:
    """
    Args:
        covariates: Tips that lack one of these are left out for every model, whether or not it takes them.
    """
    trees, journal, labels, jobs = check_sample(tree), run.journal, [], []
    custom = "rates" in options(MODELS["mk-custom"])
    traits = _traits(trees[0], y, models, covariates)
    for name, column in traits.items():
        trait, own = (column, {}) if isinstance(column, ValueError) else (column.y, column.options)
        chosen = _chosen(column, models, custom or "rates" in own)
        for number, each in enumerate(trees):
            for model in chosen:
                taken = {key: value for key, value in own.items() if key in model.options or len(chosen) == 1}
                labels.append({"trait": name, "tree": number, "model": model.name})
                jobs.append(Job(each, trait, model.name, taken | options(model), fit_job))
    if not jobs:
        raise ValueError("y holds no trait.")
    results = zip(labels, run_jobs(jobs, run), strict=True)
    rows = [label | _with_state_names(result, traits[label["trait"]]) for label, result in results]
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
    return Batch(rows, jobs)


def pooled_over_trees(batch: Batch) -> list[Row]:
    """A row for each parameter of each trait, from the fits of one model that did not fail."""
    by_trait: dict[Any, list[tuple[Row, Job]]] = {}
    for row, job in zip(*batch, strict=True):
        if "params" in row:
            by_trait.setdefault(row["trait"], []).append((row, job))
    found = []
    for trait, fits in by_trait.items():
        job = fits[0][1]
        with collected():  # The rows have these warnings already.
            spec = build_spec(MODELS[job.model], job.tree, job.y, Options(**job.options), needs_optimum=False)
        pooled = pool(spec, [row for row, _ in fits], [each.tree.height for _, each in fits])
        found += [{"trait": trait} | each._asdict() for each in pooled]
    return found


def _with_state_names(result: Row, column: Column | ValueError) -> Row:
    names = None if isinstance(column, ValueError) else column.state_names
    named: Row = {"warnings": [[category, Message(text).with_states(names)] for category, text in result["warnings"]]}
    if "error" in result:
        named["error"] = Message(result["error"]).with_states(names)
    return result | named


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
                trait = trait._replace(y=prepare(tree, trait.y, covariates, STATES if trait.states else MEASURED).y)
            traits[name] = trait
        except ValueError as error:
            traits[name] = error
    return traits


def _chosen(column: Column | ValueError, models: Models, custom: bool) -> Sequence[NamedModel]:
    if models and not isinstance(models, str):
        return models
    if isinstance(column, ValueError):
        return [MODELS["threshold"]]
    return choose_models(column.kind, models == "all", custom)[0]
