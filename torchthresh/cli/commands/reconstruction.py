"""A trait's ancestors, on one tree or over a sample, which `ancestral` and `history` share."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchthresh.api.columns import Column, Models
from torchthresh.api.posterior import plan_for, posterior_of, seeded_by
from torchthresh.api.reconstruct import models_for, reconstruct_column
from torchthresh.api.single import fit_one
from torchthresh.cli import figures
from torchthresh.cli.arguments import Reconstructing
from torchthresh.cli.commands.posteriors import posterior_facts, summary_table
from torchthresh.cli.display import show, show_blocks, show_fit, show_frame, show_pooled
from torchthresh.cli.fits import about_trait, errors_about, show_trait
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.outputs import records
from torchthresh.inference.diagnose import ALL
from torchthresh.inference.intervals.pooling import pool
from torchthresh.io.ancestors import hidden_names
from torchthresh.messages import alike, collected, counted, pass_on, warn
from torchthresh.models.named import NamedModel, Options
from torchthresh.models.spec import Ancestors
from torchthresh.models.table import model_named
from torchthresh.progress import progress_bar
from torchthresh.remedies import Message
from torchthresh.results.fit import Fit
from torchthresh.results.posterior import Posterior
from torchthresh.results.trees import TreeAverage, average_over_trees
from torchthresh.tree import Tree

_FIXED_ROOT = "The root is fixed at its estimate, so it and the nodes near it look more certain than they are."
_ONLY_ROOT = "The root is integrated out, under a flat prior. The model has no other parameter."
_AT_ESTIMATES = "The root is integrated out. The other parameters are at their estimates, as if they were known."
_OVER_PARAMETERS = (
    "These results are averaged over the posterior of the parameters. --at-estimates takes them as known."
)
_OVER_MODELS = "These results are averaged over the models, by their weights, and over each one's parameters."


class Reconstructed(NamedTuple):
    column: Column
    posterior: Any
    thresholds: list[float]
    """Their estimates, or their means over the posterior or the trees."""
    treatment: str
    """What was done about the parameters, in a sentence."""
    result: dict[str, Any]

    @property
    def tree(self) -> Tree:
        return self.posterior.context.tree


def models_wanted(arguments: Reconstructing) -> Models:
    """The one `--model`, or those of `--models`. None stands for the default list."""
    names = [name.strip() for given in arguments.models or () for name in given.split(",")]
    at_estimates = [option for option in ("at_estimates", "fixed_root") if getattr(arguments, option, False)]
    averaging = [option for option in ("models", "bayes", "samples") if getattr(arguments, option, None)]
    if at_estimates and averaging:
        raise ValueError(f"Give --{at_estimates[0].replace('_', '-')} or --{averaging[0]}, not both.")
    if not names:
        return [model_named(arguments.model)]
    if arguments.model != "threshold":
        raise ValueError("Give --model or --models, not both.")
    if {"all", "default"} & set(names):
        if len(names) > 1:
            raise ValueError("--models takes default, all, or a list of names, but only one of those.")
        return "all" if names == ["all"] else None
    if arguments.rates:
        names.append("mk-custom")
    return [model_named(name) for name in dict.fromkeys(names)]


def reconstruct(
    arguments: Reconstructing, inputs: Inputs, name: str, models: Models, check: Callable[[NamedModel], None]
) -> Reconstructed:
    """Shows the trait, the fit and any posterior. `check` refuses a model that the command's options do not suit."""
    column = inputs.trait(name, models or "all")
    options = Options(inputs.covariates(), arguments.root, arguments.residual)._replace(**column.options)
    if not isinstance(models, list):
        models = models_for(models, column, options)
        for model in models:
            check(model)
    if arguments.colors or arguments.state_names:  # A fault in these must be found before any work is done.
        figures.state_style(arguments, mapped_states(arguments, models, column.states))
    show_trait(arguments, name, column)
    with errors_about(f"{arguments.traits}, column {name!r}"), _each_warning_once():
        if arguments.models:
            found = _over_models(arguments, inputs, column, models, options)
        else:
            found = _under_one_model(arguments, inputs, column, model_named(arguments.model), options)
    result = found.result | about_trait(name, column)
    if len(inputs.trees) > 1:
        result |= {"num_trees": len(inputs.trees), "reference_tree": inputs.trees.index(found.tree)}
    return found._replace(result=result)


def mapped_states(arguments: Reconstructing, models: Models, states: Sequence[str] | None) -> Sequence[str] | None:
    """With `--hidden`, the chain's own."""
    if states and getattr(arguments, "hidden", False) and isinstance(models, list):
        return hidden_names(models[0].process.hidden_states(len(states)), states)
    return states


def _under_one_model(
    arguments: Reconstructing, inputs: Inputs, column: Column, model: NamedModel, options: Options
) -> Reconstructed:
    root = "fitted" if getattr(arguments, "fixed_root", False) else "integrated"
    at_estimates = arguments.at_estimates or root == "fitted"
    fits = (_fits if at_estimates else _fits_if_any)(model, inputs.trees, column, options, errors_matter=at_estimates)
    if fits and not arguments.json:
        _show_fits(fits, column)
    only_root = bool(fits) and fits[0].spec.has_only_roots and not getattr(arguments, "bayes", False)
    if at_estimates or only_root:
        ancestors = _at_estimates(fits, inputs.trees, root)
        thresholds = _mean_thresholds(model, [fit.params for fit in fits])
        treatment = _FIXED_ROOT if root == "fitted" else _ONLY_ROOT if only_root else _AT_ESTIMATES
        return Reconstructed(
            column, ancestors, thresholds, treatment, _facts(model, fits, column) | {"averaged_over": None}
        )
    plan = plan_for(arguments.samples)
    with seeded_by(arguments.seed or 0), progress_bar("Sampling", 1) as tick:
        posterior = posterior_of(model, inputs.tree_or_trees, column.y, options, plan, tick, states=column.states)
    if not arguments.json:
        show()
        show_blocks(posterior.account())
    with progress_bar("Ancestral states", None):
        averaged = posterior.ancestral()
    result = _facts(model, fits, column) | {"averaged_over": "parameters", "posterior": _posterior_record(posterior)}
    return Reconstructed(column, averaged, _posterior_thresholds(posterior), _OVER_PARAMETERS, result)


def _over_models(
    arguments: Reconstructing, inputs: Inputs, column: Column, models: Models, options: Options
) -> Reconstructed:
    """The result also has the fit of the model with the most weight, under the keys that one model's has."""
    with seeded_by(arguments.seed or 0), progress_bar("Sampling", 1) as tick:
        found = reconstruct_column(models, inputs.tree_or_trees, column, options, plan_for(arguments.samples), tick)
    table = found.models()
    best = model_named(table["model"][0])
    fits = []
    with collected(), suppress(ValueError):
        fits = _fits(best, inputs.trees, column, options.taken_by(best), errors_matter=False)
    if not arguments.json:
        show("\nThe models, all equally likely beforehand. fit --bayes shows each one's priors and posterior.")
        show_frame(table)
    posteriors = {name: _posterior_record(each) for name, each in found.posteriors.items()}
    result = _facts(best, fits, column) | {
        "averaged_over": "models",
        "models": records(table),
        "posteriors": posteriors,
    }
    return Reconstructed(column, found, _posterior_thresholds(found.posteriors[best.name]), _OVER_MODELS, result)


def _fits(model: NamedModel, trees: list[Tree], column: Column, options: Options, errors_matter: bool) -> list[Fit]:
    fit_on = partial(
        fit_one, model, y=column.y, options=options, states=column.states, errors_unwanted=() if errors_matter else ALL
    )
    if len(trees) == 1:
        with progress_bar("Fitting", None):
            return [fit_on(trees[0])]
    fits = []
    with progress_bar("Fitting each tree", len(trees)) as tick, _counted_over(trees):
        for number, tree in enumerate(trees):
            with errors_about(f"on tree {number}"):
                fits.append(fit_on(tree))
            tick(1)
    return fits


def _fits_if_any(
    model: NamedModel, trees: list[Tree], column: Column, options: Options, errors_matter: bool
) -> list[Fit]:
    """A posterior needs no fit. If a covariate separates the states there is none, and the posterior warns of that."""
    try:
        return _fits(model, trees, column, options, errors_matter)
    except ValueError:
        if options.covariates is None:
            raise
        return []


def _at_estimates(fits: list[Fit], trees: list[Tree], root: str) -> Ancestors | TreeAverage:
    with progress_bar("Ancestral states", None):
        if len(fits) == 1:
            return fits[0].ancestral(root)
        with _counted_over(trees):
            return average_over_trees(trees, (fit.ancestral(root) for fit in fits))


@contextmanager
def _counted_over(trees: list[Tree]) -> Iterator[None]:
    """Warnings that differ only in their numbers are given once, with the number of trees that gave them."""
    with collected() as notes:
        yield
    for first, *others in alike(notes):
        count = min(1 + len(others), len(trees))
        warn(Message(f"On {count:,} of {counted(len(trees), 'tree')}: ", first), type(first))


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """The fit and the posterior say the same of the data."""
    notes: list[Warning] = []
    try:
        with collected() as notes:
            yield
    finally:
        pass_on(note for at, note in enumerate(notes) if not any(str(each).endswith(str(note)) for each in notes[:at]))


def _facts(model: NamedModel, fits: list[Fit], column: Column) -> dict[str, Any]:
    if len(fits) == 1:
        return fits[0].to_dict() | {"labels": fits[0].spec.labels(column.states)}
    return {"model": model.name, "fits": [each.to_dict() for each in fits]}


def _posterior_record(posterior: Posterior) -> dict[str, Any]:
    return posterior_facts(posterior) | {"summary": records(summary_table(posterior))}


def _posterior_thresholds(posterior: Posterior) -> list[float]:
    means = {name: float(draws.mean()) for name, draws in posterior.samples.items()}
    return _mean_thresholds(model_named(posterior.spec.name), [posterior.spec.grouped(means)])


def _show_fits(fits: list[Fit], column: Column) -> None:
    if len(fits) == 1:
        show_fit(fits[0], states=column.states)
    else:
        _show_estimates(fits, column)


def _show_estimates(fits: list[Fit], column: Column) -> None:
    labels = fits[0].spec.labels(column.states)
    pooled = pool(fits[0].spec, [each.to_dict() for each in fits], [each.spec.data.tree.height for each in fits])
    show(f"Model: {fits[0].model}, fitted to each of {counted(len(fits), 'tree')}\n")
    notes = ["; ".join(filter(None, [labels.get(each.parameter), each.note])) for each in pooled]
    show_pooled([each._asdict() | {"note": note} for each, note in zip(pooled, notes, strict=True)])
    show("\nEvery tree counts equally. Nodes are those of the tree whose clades are the commonest.")


def _mean_thresholds(model: NamedModel, params: list[dict[str, Any]]) -> list[float]:
    return (
        np.mean([each.get("thresholds", [0.0]) for each in params], axis=0).tolist()
        if model.response.has_states
        else []
    )
