"""`torchthresh compare`"""

from functools import partial

from torchthresh.cli.arguments import Compare
from torchthresh.cli.display import show, show_frame
from torchthresh.cli.fits import check_none_lost, fit_many, show_trait, wants_many
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.outputs import Outputs
from torchthresh.inference.api import compare
from torchthresh.inference.models import model_named
from torchthresh.progress import progress_bar


def run(arguments: Compare) -> None:
    inputs = Inputs(arguments, arguments.trait)
    names = [name.strip() for given in arguments.models or () for name in given.split(",")]
    models = [model_named(name) for name in names]
    rank = partial(compare, models=names or None, root=arguments.root)
    if wants_many(arguments, inputs):
        return fit_many(arguments, inputs, models, rank)

    outputs = Outputs(arguments)
    name = inputs.trait_names[0]
    column = inputs.trait(name, models)
    with progress_bar("Fitting", None) as tick:
        table = rank(inputs.trees[0], column, progress=tick)
    show_trait(arguments, name, column)
    if not arguments.json:
        show()
        show_frame(table.assign(best=table["delta_aic"] == 0))
    outputs.deliver_table({"trait": name, "states": column.states, "names_from": column.names_from}, "models", table)
    check_none_lost(table, None)
