"""Ancestors averaged over parameters, models and trees."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from torchthresh.api.columns import Column, Models
from torchthresh.api.fitting import models_named, warn_not_fitted, warn_of_fitzjohn
from torchthresh.api.posterior import plan_for, posterior_of, seeded_by
from torchthresh.arguments import Value
from torchthresh.inference.sampling.sample import Plan
from torchthresh.messages import DataWarning, collected, listed, pass_on, warn
from torchthresh.models.covariates.coding import prepare
from torchthresh.models.data import as_trait
from torchthresh.models.named import NamedModel, Options
from torchthresh.models.table import MODELS, choose_models, models_to_average
from torchthresh.progress import Tick, progress_bar
from torchthresh.remedies import Argument, Message
from torchthresh.results.ancestors import PosteriorAncestors, ancestors_over
from torchthresh.results.posterior import Posterior, usual_draws
from torchthresh.results.reconstruction import Reconstruction
from torchthresh.results.trees import average_over_trees, check_sample
from torchthresh.tree import Tree


def reconstruct(
    tree: Tree | Sequence[Tree],
    y: Any,
    models: Sequence[str] | None = None,
    covariates: Any = None,
    *,
    seed: int | None = None,
    ordered: bool = True,
    root: str | Value | None = None,
    residual: bool = False,
    tip_variance: Any = None,
    rates: Value | None = None,
    num_samples: int = 1000,
    progress: bool = True,
) -> Reconstruction:
    """The ancestors, averaged over several models and over each one's parameters.

        found = reconstruct(tree, y, seed=1)
        found.state_probs[tree.mrca(["a", "b"])], found.weights, found.history()

    Each model has the default priors of `posterior`, and counts by its evidence. This is less sure than the best model
    at its estimates, and is right more nearly as often as it says.

    Args:
        tree: A tree, or a list of trees with their tips in one order. Every tree then counts equally.
        y: As for `fit`.
        models: Names, or "all" for every model that suits the trait. By default `threshold`, `threshold-lambda`,
            `threshold-ou` and `mk-ard` for a discrete trait, and `bm`, `ou`, `eb` and `lambda` for a continuous one.
        ordered: Whether three or more states have an order. If not, the default is `mk-er`, `mk-sym` and `mk-ard`.
        covariates, root, residual, tip_variance, rates: As for `fit`. A model that does not take one of them is left
            out, with a warning. If you named it, it stays, and sees the same tips without that argument.
        num_samples: The draws of each model's parameters.
        seed, progress: As for `posterior`.
    """
    column = Column.of(as_trait(check_sample(tree)[0], y))._replace(ordered=ordered)
    options = Options(covariates, root, residual or False, tip_variance, None, rates)
    with seeded_by(seed), progress_bar("Sampling", 1, progress) as tick:
        chosen = models_named(None if models == "default" else models, rates is not None)
        return reconstruct_column(chosen, tree, column, options, plan_for(num_samples), tick)


def reconstruct_column(
    models: Models, tree: Tree | Sequence[Tree], column: Column, options: Options, plan: Plan, tick: Tick
) -> Reconstruction:
    chosen, trees = models_for(models, column, options), check_sample(tree)
    y = prepare(trees[0], column.y, options.covariates, chosen[0].response).y
    warn_of_fitzjohn(options.root, ["root" in model.options for model in chosen])
    posteriors, errors = {}, {}
    with collected() as notes:
        for model in chosen:
            taken = options.taken_by(model)
            try:
                posteriors[model.name] = posterior_of(
                    model, tree, y, taken, plan, lambda done: tick(done / len(chosen)), states=column.state_names
                )
            except ValueError as error:
                errors[model.name] = error
    if not posteriors:
        raise next(iter(errors.values()))
    pass_on({str(note): note for note in notes}.values())
    for name, reason in errors.items():
        warn_not_fitted(name, reason)
    return _averaged(posteriors, column.state_names)


def models_for(models: Models, column: Column, options: Options) -> list[NamedModel]:
    """A list that the user did not name keeps only the models that take all the options."""
    if not models:
        chosen = models_to_average(column.kind) + ([] if options.rates is None else [MODELS["mk-custom"]])
    elif isinstance(models, str):
        chosen = choose_models(column.kind, everything=True, custom=options.rates is not None)[0]
    else:
        chosen = list(models)
    if len({model.response.has_states for model in chosen}) > 1:
        names = listed((model.name for model in chosen), 20)
        raise ValueError(Message(Argument("models"), f" must all be for states, or all for values, unlike {names}."))
    for option in options.given():
        unable = [model for model in chosen if option not in model.options]
        names = listed((model.name for model in unable), 20)
        if len(unable) == len(chosen):
            raise ValueError(Message(f"None of the models {names} takes ", Argument(option), "."))
        if not unable or option == "rates":
            continue
        if models and not isinstance(models, str):
            warn(Message(Argument(option), f" does not apply to {names}, which the average still holds."), DataWarning)
        else:
            warn(Message(Argument(option), f" does not apply to {names}, which the average leaves out."), DataWarning)
            chosen = [model for model in chosen if model not in unable]
    return chosen


def _averaged(posteriors: dict[str, Posterior], states: Sequence[str] | None) -> Reconstruction:
    """On each tree, the models count by their evidence there."""
    from scipy.special import softmax

    first = next(iter(posteriors.values()))
    by_tree = list(zip(*(each.by_tree or [each] for each in posteriors.values()), strict=True))
    weights = softmax([[each.log_evidence for each in on_tree] for on_tree in by_tree], axis=1)
    on_tree = partial(_on_one_tree, usual_draws(first.spec) / len(by_tree), states)
    mean_weights = dict(zip(posteriors, weights.mean(0).tolist(), strict=True))
    if not first.by_tree:
        return Reconstruction.of(on_tree(by_tree[0], weights[0]), mean_weights, posteriors)
    trees = [each.spec.data.tree for each in first.by_tree]
    return Reconstruction.of(average_over_trees(trees, map(on_tree, by_tree, weights)), mean_weights, posteriors)


def _on_one_tree(
    draws: float, states: Sequence[str] | None, posteriors: Sequence[Posterior], weights: Any
) -> PosteriorAncestors:
    """A model's share of the draws is its weight. Each has at least one, so that weights decide no field's presence."""
    parts = []
    for each, weight in zip(posteriors, weights.tolist(), strict=True):
        parts += each.parts(max(1, math.ceil(draws * weight)), weight)
    return ancestors_over(parts, states)
