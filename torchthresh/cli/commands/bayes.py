"""`torchthresh fit --bayes`"""

from functools import partial
from typing import TYPE_CHECKING, Any

from torchthresh.api.posterior import plan_for, posterior_of
from torchthresh.cli.arguments import Fit
from torchthresh.cli.commands.effects import draw_effects, predictions, wanted_values
from torchthresh.cli.commands.posteriors import draw_posteriors, posterior_facts, summary_table
from torchthresh.cli.display import show, show_blocks
from torchthresh.cli.each import EachTrait, is_several
from torchthresh.cli.fits import about_trait, errors_about, show_trait
from torchthresh.cli.inputs import Inputs
from torchthresh.models.named import NamedModel, Options
from torchthresh.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd

_NOT_FOR_A_POSTERIOR = (
    "intervals",
    "check",
    "check_figure",
    "simulations",
    "bootstrap",
    "save",
    "summary",
    "save_residuals",
    "jobs",
    "scheduler",
    "journal",
)


def run(arguments: Fit, inputs: Inputs, model: NamedModel, options: Options) -> None:
    if given := [f"--{name.replace('_', '-')}" for name in _NOT_FOR_A_POSTERIOR if getattr(arguments, name)]:
        raise ValueError(f"{' and '.join(given)} can be used only for maximum likelihood. Leave out --bayes.")
    if arguments.effects and is_several(arguments, inputs):
        raise ValueError("--effects can be used only for one trait.")
    each = EachTrait(arguments, inputs, figure=arguments.figure, effects=arguments.effects)
    each.run(partial(_one_trait, arguments, inputs, model, options, each), "posterior")


def _one_trait(
    arguments: Fit, inputs: Inputs, model: NamedModel, options: Options, each: EachTrait, name: str
) -> "tuple[dict[str, Any], pd.DataFrame]":
    column, wanted = inputs.trait(name, [model]), wanted_values(arguments, inputs)
    show_trait(arguments, name, column)
    plan, options = plan_for(arguments.samples), options._replace(**column.options)
    with progress_bar("Sampling", 1) as tick, errors_about(f"{arguments.traits}, column {name!r}"):
        posterior = posterior_of(model, inputs.tree_or_trees, column.y, options, plan, tick, states=column.states)
    if not arguments.json:
        show(f"Model: {model.name}\n")
        show_blocks(posterior.account())
    result = about_trait(name, column) | {"model": model.name, "labels": posterior.spec.labels(column.states)}
    result |= posterior_facts(posterior) | predictions(arguments, posterior, wanted, column)
    if path := each.file("figure", name):
        draw_posteriors(posterior, path, each.outputs)
    draw_effects(arguments, posterior, column, each.outputs)
    return result, summary_table(posterior)
