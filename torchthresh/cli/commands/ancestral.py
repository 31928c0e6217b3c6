"""`torchthresh ancestral`"""

from dataclasses import replace
from typing import TYPE_CHECKING

from torchthresh.cli import figures
from torchthresh.cli.arguments import Ancestral
from torchthresh.cli.display import show, show_fit, show_frame
from torchthresh.cli.fits import fit_trait
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.outputs import Outputs, named_after
from torchthresh.inference.models import MarkovModel, Model, UnorderedModel, model_named
from torchthresh.io.ancestors import ancestral_table, to_nexus
from torchthresh.io.output import write_atomically
from torchthresh.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd

_ROOTS = {
    "integrated": "The root is integrated out, under a flat prior. The other parameters are at their estimates.",
    "fitted": "The root is fixed at its estimate, so it and the nodes near it look more certain than they are.",
}


def run(arguments: Ancestral) -> None:
    inputs = Inputs(arguments, arguments.trait)
    model = model_named(arguments.model)
    _check_options(arguments, model)
    if not arguments.json:  # With --json, nothing is written unless it is asked for.
        output = arguments.output or named_after(inputs.trait_names[0], "_ancestral.csv")
        arguments = replace(arguments, output=output, figure=arguments.figure or output.with_suffix(".png"))
    outputs = Outputs(arguments, figure=arguments.figure, densities=arguments.densities, nexus=arguments.nexus)
    tree = inputs.trees[0]
    nodes = {"root": tree.num_nodes - 1}
    for clade in arguments.clades or ():
        nodes[clade] = tree.mrca(name.strip() for name in clade.split(","))

    found, column, result = fit_trait(arguments, inputs, model, root=arguments.root)
    with progress_bar("Ancestral states", None):
        posterior = found.ancestral("fitted" if arguments.fixed_root else "integrated")
        table = ancestral_table(tree, posterior, column.states)
    root = result["root"] = getattr(posterior, "root", None)
    if not arguments.json:
        show_fit(found)
        show()
        _show_ancestors(table, nodes)
        if root is not None:
            show(_ROOTS[root])
        show()
    outputs.deliver_table(result, "nodes", table)
    if arguments.nexus:
        write_atomically(arguments.nexus, to_nexus(tree, table))
        outputs.wrote(arguments.nexus)
    if arguments.figure:
        style = {"states": column.states, "color": arguments.color, "layout": arguments.layout}
        figures.save(
            figures.plotting().plot_tree(tree, posterior, column.y, title=result["trait"], **style), arguments.figure
        )
        outputs.wrote(arguments.figure)
    if arguments.densities:
        thresholds = found.params.get("thresholds", [0.0]) if model.discrete else []
        figures.save(figures.plotting().plot_densities(posterior, nodes, thresholds), arguments.densities)
        outputs.wrote(arguments.densities)


def _check_options(arguments: Ancestral, model: Model) -> None:
    if arguments.color not in (None, "classes", "probability", "mean"):
        raise ValueError(f"--color must be classes or probability or mean, not {arguments.color!r}.")
    if arguments.layout not in (None, "rectangular", "fan"):
        raise ValueError(f"--layout must be rectangular or fan, not {arguments.layout!r}.")
    if isinstance(model, MarkovModel) and (arguments.densities or arguments.color == "mean"):
        raise ValueError(f"Model {model.name} has no liability, so --densities and --color mean do not apply.")
    if isinstance(model, UnorderedModel) and (arguments.densities or arguments.color not in (None, "probability")):
        raise ValueError(f"Model {model.name} has no single liability, so --densities and --color do not apply.")
    if isinstance(model, MarkovModel) and arguments.fixed_root:
        raise ValueError(f"Model {model.name} fits no root, so --fixed-root does not apply. --root sets its prior.")
    if not model.discrete and arguments.color not in (None, "mean"):
        raise ValueError(f"Model {model.name} has no states, so --color must be mean.")


def _show_ancestors(table: "pd.DataFrame", nodes: dict[str, int]) -> None:
    shown = table.iloc[list(nodes.values())].drop(columns=["first_tip", "last_tip", "depth", "root"], errors="ignore")
    shown.insert(0, "ancestor", list(nodes))
    show_frame(shown)
