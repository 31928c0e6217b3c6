"""A trait's ancestors, on one tree or over a sample, which `ancestral` and `history` share."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchthresh.api.columns import Column
from torchthresh.cli import figures
from torchthresh.cli.arguments import Ancestral, History
from torchthresh.cli.display import show, show_fit, show_pooled
from torchthresh.cli.fits import about_trait, errors_about, fit_column, fit_trait, show_trait
from torchthresh.cli.inputs import Inputs
from torchthresh.inference.intervals.pooling import pool
from torchthresh.io.ancestors import hidden_names
from torchthresh.messages import collected, counted, warn
from torchthresh.models.named import NamedModel, Options
from torchthresh.progress import progress_bar
from torchthresh.remedies import Message
from torchthresh.results.fit import Fit
from torchthresh.results.trees import average_over_trees
from torchthresh.tree import Tree


class Reconstruction(NamedTuple):
    tree: Tree
    column: Column
    posterior: Any
    thresholds: list[float]
    """Over a sample of trees, their means."""
    result: dict[str, Any]


def reconstruct(
    arguments: Ancestral | History, inputs: Inputs, name: str, model: NamedModel, ancestors: Callable[[Fit], Any]
) -> Reconstruction:
    """Shows the trait and the fit."""
    if arguments.colors or arguments.state_names:  # A fault in these must be found before any work is done.
        with collected():
            states = inputs.trait(name, [model]).states
        figures.state_style(arguments, mapped_states(arguments, model, states))
    if len(inputs.trees) > 1:
        return _over_trees(arguments, inputs, name, model, ancestors)
    found, column, result = fit_trait(arguments, inputs, name, model, Options(root=arguments.root))
    if not arguments.json:
        show_fit(found, states=column.states)
    with progress_bar("Ancestral states", None):
        return Reconstruction(inputs.trees[0], column, ancestors(found), _thresholds(model, [found.params]), result)


def mapped_states(
    arguments: Ancestral | History, model: NamedModel, states: Sequence[str] | None
) -> Sequence[str] | None:
    """With `--hidden`, the chain's own."""
    if states and getattr(arguments, "hidden", False):
        return hidden_names(model.process.hidden_states(len(states)), states)
    return states


def _over_trees(
    arguments: Ancestral | History, inputs: Inputs, name: str, model: NamedModel, ancestors: Callable[[Fit], Any]
) -> Reconstruction:
    column, trees = inputs.trait(name, [model]), inputs.trees
    show_trait(arguments, name, column)
    fits: list[Fit] = []

    def each_tree() -> Iterator[Any]:
        for number, tree in enumerate(trees):
            with errors_about(f"{arguments.traits}, column {name!r}, on tree {number}"):
                fits.append(fit_column(model, tree, column, Options(root=arguments.root)))
                yield ancestors(fits[-1])
            tick(1)

    with progress_bar("Fitting each tree", len(trees)) as tick, collected() as notes:
        average = average_over_trees(trees, each_tree())
    for (category, text), count in Counter((type(note), Message(note)) for note in notes).items():
        warn(Message(f"On {min(count, len(trees)):,} of {counted(len(trees), 'tree')}: ", text), category)
    if not arguments.json:
        _show_estimates(fits, column)
    result = about_trait(name, column) | {"model": model.name, "num_trees": len(trees)}
    result |= {"reference_tree": trees.index(average.tree), "fits": [each.to_dict() for each in fits]}
    return Reconstruction(average.tree, column, average, _thresholds(model, [each.params for each in fits]), result)


def _show_estimates(fits: list[Fit], column: Column) -> None:
    labels = fits[0].spec.labels(column.states)
    pooled = pool(fits[0].spec, [each.to_dict() for each in fits], [each.spec.data.tree.height for each in fits])
    show(f"Model: {fits[0].model}, fitted to each of {counted(len(fits), 'tree')}\n")
    notes = ["; ".join(filter(None, [labels.get(each.parameter), each.note])) for each in pooled]
    show_pooled([each._asdict() | {"note": note} for each, note in zip(pooled, notes, strict=True)])
    show("\nEvery tree counts equally. Nodes are those of the tree whose clades are the commonest.")


def _thresholds(model: NamedModel, params: list[dict[str, Any]]) -> list[float]:
    return (
        np.mean([each.get("thresholds", [0.0]) for each in params], axis=0).tolist()
        if model.response.has_states
        else []
    )
