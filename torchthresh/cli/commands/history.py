"""`torchthresh history`"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from torchthresh.api.columns import Models
from torchthresh.cli import figures
from torchthresh.cli.arguments import History
from torchthresh.cli.commands.reconstruction import mapped_states, models_wanted, reconstruct
from torchthresh.cli.display import show, show_frame, show_text
from torchthresh.cli.each import EachTrait, usual_output
from torchthresh.cli.inputs import Inputs
from torchthresh.histories import history
from torchthresh.messages import counted
from torchthresh.models.named import NamedModel
from torchthresh.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd

_FILES = "figure", "timeline", "branches", "lineages", "simmap"
_BRANCHES_SHOWN = 10


def run(arguments: History) -> None:
    inputs, models = Inputs(arguments, arguments.trait, arguments.covariates), models_wanted(arguments)
    for model in models if isinstance(models, list) else ():
        _check_options(arguments, model)
    if not arguments.json:
        output = usual_output(arguments, inputs, "_history.csv")
        figure = arguments.figure or output.with_suffix(".png")
        timeline = arguments.timeline or figure.with_name(f"{figure.stem}_timeline{figure.suffix}")
        arguments = replace(arguments, output=output, figure=figure, timeline=timeline)
    each = EachTrait(arguments, inputs, **{option: getattr(arguments, option) for option in _FILES})
    each.run(partial(_one_trait, arguments, inputs, models, each, figures.tree_style(arguments, inputs)), "summary")
    if arguments.figure:
        figures.say_if_unnamed(arguments, inputs.trees[0].num_tips)


def _check_options(arguments: History, model: NamedModel) -> None:
    if not model.response.has_states:
        raise ValueError(f"Model {model.name} has no states to change between. Use the command ancestral.")
    if arguments.hidden and not model.process.hidden_states(2):
        raise ValueError(f"Model {model.name} has no hidden states, so --hidden does not apply.")
    if arguments.hidden and arguments.models:
        raise ValueError("--hidden is for one model, since hidden states differ between them. Give --model.")


def _one_trait(
    arguments: History, inputs: Inputs, models: Models, each: EachTrait, style: dict[str, Any], name: str
) -> "tuple[dict[str, Any], pd.DataFrame]":
    found = reconstruct(arguments, inputs, name, models, partial(_check_options, arguments))
    with progress_bar("Drawing maps", None):
        maps: history.History = found.posterior.history(arguments.maps, hidden=arguments.hidden)
    states = mapped_states(arguments, models, found.column.states)
    summary, branches = maps.summary(states), maps.branches(states)
    notes = [each for each in (found.treatment, maps.note) if each]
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
