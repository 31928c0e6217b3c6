"""`torchthresh ancestral`"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from torchthresh.api.columns import Models
from torchthresh.cli import figures
from torchthresh.cli.arguments import Ancestral
from torchthresh.cli.commands.reconstruction import Reconstructed, models_wanted, reconstruct
from torchthresh.cli.display import show, show_frame, show_text
from torchthresh.cli.each import EachTrait, usual_output
from torchthresh.cli.inputs import Inputs
from torchthresh.io.ancestors import ancestral_table, to_nexus
from torchthresh.models.named import NamedModel
from torchthresh.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd


def run(arguments: Ancestral) -> None:
    inputs, models = Inputs(arguments, arguments.trait, arguments.covariates), models_wanted(arguments)
    figures.check_choice("--color", arguments.color, "classes", "probability", "mean", "along", "hidden", "none")
    figures.check_choice("--nodes", arguments.nodes, "pies", "bars")
    for model in models if isinstance(models, list) else ():
        _check_options(arguments, model)
    if not arguments.json:  # With --json, nothing is written unless it is asked for.
        output = usual_output(arguments, inputs, "_ancestral.csv")
        arguments = replace(arguments, output=output, figure=arguments.figure or output.with_suffix(".png"))
    files = {option: getattr(arguments, option) for option in ("figure", "densities", "liability", "nexus")}
    each = EachTrait(arguments, inputs, **files)
    if arguments.densities and len(inputs.trees) > 1:
        raise ValueError("--densities is for one tree. Leave out --all-trees and --burnin.")
    clades = {clade: inputs.tips(clade) for clade in arguments.clades or ()}
    for tips in clades.values():
        inputs.trees[0].mrca(tips)
    style = figures.tree_style(arguments, inputs)
    each.run(partial(_one_trait, arguments, inputs, models, each, clades, style), "nodes")
    if arguments.figure:
        figures.say_if_unnamed(arguments, inputs.trees[0].num_tips)


def _one_trait(
    arguments: Ancestral,
    inputs: Inputs,
    models: Models,
    each: EachTrait,
    clades: dict[str, list[str]],
    style: dict[str, Any],
    name: str,
) -> "tuple[dict[str, Any], pd.DataFrame]":
    found = reconstruct(arguments, inputs, name, models, partial(_check_options, arguments))
    with progress_bar("Ancestral states", None):
        table = ancestral_table(found.tree, found.posterior, found.column.states)
    nodes = {"root": found.tree.num_nodes - 1} | {clade: found.tree.mrca(tips) for clade, tips in clades.items()}
    root = getattr(found.posterior, "root", None)
    if not arguments.json:
        show()
        _show_ancestors(table, nodes)
        show_text(found.treatment)
        show()
    if path := each.file("nexus", name):
        each.outputs.save_text(path, to_nexus(found.tree, table))
    _draw(arguments, found, each, name, nodes, style)
    return found.result | {"root": root}, table


def _draw(
    arguments: Ancestral,
    found: Reconstructed,
    each: EachTrait,
    name: str,
    nodes: dict[str, int],
    style: dict[str, Any],
) -> None:
    if not (arguments.figure or arguments.densities or arguments.liability):
        return
    plot, states = figures.plotting(), figures.state_style(arguments, found.column.states)
    tree, posterior, own = found.tree, found.posterior, {"color": arguments.color, "nodes": arguments.nodes}
    drawings = {
        "figure": partial(plot.plot_tree, tree, posterior, found.column.y, title=name, **own, **style),
        "densities": partial(plot.plot_densities, posterior, nodes, found.thresholds),
        "liability": partial(plot.plot_liability, tree, posterior, found.thresholds, axis=arguments.axis, title=name),
    }
    for option, draw in drawings.items():
        if path := each.file(option, name):
            figures.save(draw(**states), path)
            each.outputs.wrote(path)


def _check_options(arguments: Ancestral, model: NamedModel) -> None:
    process = model.process
    if not process.has_node_values and (arguments.densities or arguments.liability or arguments.color == "mean"):
        lack = "no single liability" if process.has_root_mean else "no liability"
        raise ValueError(f"Model {model.name} has {lack}, so --densities, --liability and --color mean do not apply.")
    if not model.can_rank_states and arguments.color == "classes":
        raise ValueError(f"Under {model.name} no state is above another, so --color classes does not apply.")
    if arguments.color == "hidden" and not process.hidden_states(2):
        raise ValueError(f"Model {model.name} has no hidden states, so --color hidden does not apply.")
    if arguments.fixed_root and not process.has_root_mean:
        raise ValueError(f"Model {model.name} fits no root, so --fixed-root does not apply. --root sets its prior.")
    if not model.response.has_states and (arguments.nodes or arguments.color not in (None, "mean", "along", "none")):
        raise ValueError(f"Model {model.name} has no states, so --color must be mean, along or none, with no --nodes.")


def _show_ancestors(table: "pd.DataFrame", nodes: dict[str, int]) -> None:
    shown = table.iloc[list(nodes.values())].drop(columns=["first_tip", "last_tip", "depth", "root"], errors="ignore")
    shown.insert(0, "ancestor", list(nodes))
    show_frame(shown)
