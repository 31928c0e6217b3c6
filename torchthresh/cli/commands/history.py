"""`torchthresh history`"""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from torchthresh.api.regression import over_rates, regress
from torchthresh.cli import figures
from torchthresh.cli.arguments import History
from torchthresh.cli.commands.reconstruction import mapped_states, reconstruct
from torchthresh.cli.display import show, show_frame, show_text
from torchthresh.cli.each import EachTrait, usual_output
from torchthresh.cli.inputs import Inputs
from torchthresh.histories import history
from torchthresh.messages import counted
from torchthresh.models.named import NamedModel
from torchthresh.models.table import model_named
from torchthresh.progress import progress_bar
from torchthresh.results.fit import Fit

if TYPE_CHECKING:
    import pandas as pd

_FILES = "figure", "timeline", "branches", "lineages", "simmap"
_RATE_PRIOR = "Each rate has an exponential prior, whose mean is 10 times the fewest changes over the tree's length."
_MOST_DRAWS, _BRANCHES_SHOWN = 200, 10


def run(arguments: History) -> None:
    inputs = Inputs(arguments, arguments.trait)
    model = model_named(arguments.model)
    _check_options(arguments, model)
    if not arguments.json:
        output = usual_output(arguments, inputs, "_history.csv")
        figure = arguments.figure or output.with_suffix(".png")
        timeline = arguments.timeline or figure.with_name(f"{figure.stem}_timeline{figure.suffix}")
        arguments = replace(arguments, output=output, figure=figure, timeline=timeline)
    each = EachTrait(arguments, inputs, **{option: getattr(arguments, option) for option in _FILES})
    each.run(partial(_one_trait, arguments, inputs, model, each, figures.tree_style(arguments, inputs)), "summary")
    if arguments.figure:
        figures.say_if_unnamed(arguments, inputs.trees[0].num_tips)


def _check_options(arguments: History, model: NamedModel) -> None:
    markov = model.process.has_rate_matrix
    if not model.response.has_states:
        raise ValueError(f"Model {model.name} has no states to change between. Use the command ancestral.")
    if arguments.hidden and not model.process.hidden_states(2):
        raise ValueError(f"Model {model.name} has no hidden states, so --hidden does not apply.")
    if arguments.bayes and (not (markov or model.name == "threshold") or arguments.tip_variance):
        raise ValueError("--bayes is for the model threshold, with no --tip-variance, and for the Markov models.")
    if arguments.bayes and arguments.hidden and model.name == "mk-hidden":
        raise ValueError("Over the posterior, the slow and the fast class swap names. Leave out --bayes or --hidden.")


def _one_trait(
    arguments: History, inputs: Inputs, model: NamedModel, each: EachTrait, style: dict[str, Any], name: str
) -> "tuple[dict[str, Any], pd.DataFrame]":
    draws = math.ceil(min(arguments.maps, _MOST_DRAWS) / len(inputs.trees))
    ancestors = partial(_over_parameters, draws) if arguments.bayes else lambda fit: fit.ancestral("integrated")
    found = reconstruct(arguments, inputs, name, model, ancestors)
    with progress_bar("Drawing maps", None):
        maps: history.History = found.posterior.history(arguments.maps, hidden=arguments.hidden)
    states = mapped_states(arguments, model, found.column.states)
    summary, branches = maps.summary(states), maps.branches(states)
    notes = [each for each in (_treatment(arguments, model), maps.note) if each]
    if not arguments.json:
        _show(maps, summary, branches, notes)
    if path := each.file("branches", name):
        each.outputs.save_table(path, branches)
    if path := each.file("lineages", name):
        each.outputs.save_table(path, maps.through_time(states))
    if path := each.file("simmap", name):
        each.outputs.save_text(path, maps.to_simmap(states))
    if path := each.file("figure", name):
        y, look = None if arguments.hidden else found.column.y, figures.state_style(arguments, states)
        figures.save(figures.plotting().plot_history(maps, y, title=name, **look, **style), path)
        each.outputs.wrote(path)
    if path := each.file("timeline", name):
        plot, look = figures.plotting(), figures.state_style(arguments, states)
        panels = {"changes": plot.plot_changes, "lineages": plot.plot_lineages}
        figures.save_panels(list(panels), lambda panel, ax: panels[panel](maps, ax=ax, **look), path, 6.2)
        each.outputs.wrote(path)
    return found.result | {"num_maps": maps.num_maps, "notes": notes}, summary


def _over_parameters(draws: int, fit: Fit) -> Any:
    if fit.spec.process.has_rate_matrix:
        return over_rates(fit, draws)
    return regress(fit.spec.data.tree, fit.spec.data.y, method="importance", progress=False).ancestral(draws)


def _treatment(arguments: History, model: NamedModel) -> str:
    if arguments.bayes:
        prior = _RATE_PRIOR if model.process.has_rate_matrix else "The priors are those of the command regress."
        return f"The maps average over the parameters' posterior. {prior}"
    if model.process.has_rate_matrix:
        return "The rates are at their estimates, so the intervals leave out their uncertainty. --bayes adds it."
    return "The root is integrated out. Any other parameters are at their estimates."


def _show(maps: history.History, summary: "pd.DataFrame", branches: "pd.DataFrame", notes: list[str]) -> None:
    show(f"\nOver {counted(maps.num_maps, 'map')}, with 95% intervals. Ages are times before the highest tip.")
    show_frame(summary)
    show("first_age is that of the oldest such change, in the maps that have one.")
    likely = branches[branches["prob_change"] > 0.5].sort_values(["num_tips", "prob_change"], ascending=False)
    if len(likely):
        largest = f" The {_BRANCHES_SHOWN} largest clades:" if len(likely) > _BRANCHES_SHOWN else ""
        show(f"\nA change is more likely than not on {counted(len(likely), 'branch')}.{largest}")
        kinds = likely.loc[:, "age_upper":].iloc[:, 1:]
        likeliest = [kind.removeprefix("prob_") for kind in kinds.idxmax(axis=1)]
        columns = ["first_tip", "last_tip", "num_tips", "prob_change", "age"]
        show_frame(likely[columns].assign(likeliest=likeliest).head(_BRANCHES_SHOWN))
    for note in notes:
        show()
        show_text(note)
    show()
