"""`torchthresh signal`"""

from functools import partial
from typing import TYPE_CHECKING, Any

from torchthresh.api.columns import Column
from torchthresh.api.signal import phylo_d
from torchthresh.cli.arguments import Signal
from torchthresh.cli.display import show, show_frame
from torchthresh.cli.each import EachTrait, is_several
from torchthresh.cli.fits import about_trait, errors_about, fit_and_ask, fit_column, show_trait
from torchthresh.cli.inputs import Inputs
from torchthresh.models.named import Options
from torchthresh.models.table import model_named
from torchthresh.progress import progress_bar
from torchthresh.tree import Tree

if TYPE_CHECKING:
    import pandas as pd

_KEY = """\
lambda is 0 with no signal and 1 under Brownian motion. D is 1 with no signal and 0 under Brownian motion.
A small p_no_signal is evidence of signal. A small p_brownian is evidence of less than Brownian motion gives."""


def run(arguments: Signal) -> None:
    inputs = Inputs(arguments, arguments.trait)
    table = EachTrait(arguments, inputs).run(partial(_one_trait, arguments, inputs), "tests")
    if not arguments.json:
        if is_several(arguments, inputs):
            show_frame(table)
        show(f"\n{_KEY}")


def _one_trait(arguments: Signal, inputs: Inputs, name: str) -> "tuple[dict[str, Any], pd.DataFrame]":
    import pandas as pd

    column, rows = inputs.trait(name, None), []
    show_trait(arguments, name, column)
    with progress_bar("Testing", len(inputs.trees)) as tick, errors_about(f"{arguments.traits}, column {name!r}"):
        for number, tree in enumerate(inputs.trees):
            which = {"tree": number} if len(inputs.trees) > 1 else {}
            rows += [which | row for row in _measures(arguments, tree, column)]
            tick(1)
    table = pd.DataFrame(rows)
    if not arguments.json and not is_several(arguments, inputs):
        show()
        show_frame(table)
    return about_trait(name, column), table


def _measures(arguments: Signal, tree: Tree, column: Column) -> list[dict[str, Any]]:
    model = model_named("threshold-lambda" if column.states else "lambda")
    found, ((lower, upper), (no_signal, brownian)) = fit_and_ask(
        partial(fit_column, model, tree, column, Options(), errors_unwanted=["lambda"]),  # It has an interval instead.
        lambda found: (found.interval("lambda"), found.signal_tests(arguments.bootstrap)["p_value"]),
    )
    row = {"measure": "lambda", "estimate": found.params["lambda"], "lower_95": lower, "upper_95": upper}
    rows = [row | {"p_no_signal": no_signal, "p_brownian": brownian}]
    if len(column.states or ()) == 2:
        d = phylo_d(tree, column.y, arguments.simulations)
        rows.append({"measure": "D", "estimate": d.d, "p_no_signal": d.p_random, "p_brownian": d.p_brownian})
    return rows
