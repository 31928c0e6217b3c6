"""`--predict` and `--effects`, which `fit` and `regress` share."""

import itertools
from typing import TYPE_CHECKING, Any

from torchthresh.api.columns import Column
from torchthresh.cli import figures
from torchthresh.cli.arguments import Fit, Regress
from torchthresh.cli.display import show, show_frame
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.outputs import Outputs, records
from torchthresh.results.predictions import Predicting

if TYPE_CHECKING:
    import pandas as pd


def wanted_values(arguments: Fit | Regress, inputs: Inputs) -> dict[str, list[str]]:
    """What `--predict` asks for. Call it before the work, since it checks both options."""
    if (arguments.predict or arguments.effects) and not inputs.covariate_names:
        raise ValueError("--predict and --effects need a --covariate.")
    wanted: dict[str, list[str]] = {}
    for text in arguments.predict or ():
        name, _, values = text.rpartition("=")
        if not (name and values.strip()) or inputs.table.column_named(name.strip()) not in inputs.covariate_names:
            example = inputs.covariate_names[0]
            raise ValueError(f"--predict takes a covariate and its values, as {example}=1,2, not {text!r}.")
        wanted.setdefault(inputs.table.column_named(name.strip()), []).extend(map(str.strip, values.split(",")))
    return wanted


def predictions(
    arguments: Fit | Regress, found: Predicting, wanted: dict[str, list[str]], column: Column
) -> dict[str, Any]:
    """Shows them, and gives what the result gains."""
    return show_predictions(arguments, predicted_table(found, wanted, column), column)


def predicted_table(found: Predicting, wanted: dict[str, list[str]], column: Column) -> "pd.DataFrame":
    """Another covariate is at its mean, or at each of its categories."""
    import pandas as pd

    if not wanted:
        return pd.DataFrame()
    data = found.spec.regression().predictors
    design = data.design
    means = dict(zip(design.slopes, design.centre_and_scale(data.observed)[0].tolist(), strict=True))
    values = {name: wanted.get(name) or design.levels.get(name) or [means[name]] for name in design.terms}
    grid = pd.DataFrame(itertools.product(*values.values()), columns=list(values))
    predicted = found.predict(grid, states=column.states)
    return pd.concat([grid.astype({name: float for name in values if name not in design.levels}), predicted], axis=1)


def show_predictions(arguments: Fit | Regress, table: "pd.DataFrame", column: Column) -> dict[str, Any]:
    """Gives what the result gains."""
    if table.empty:
        return {}
    if not arguments.json:
        show("\nPredictions for a species that is related to no other, with 95% intervals:")
        show_frame(table)
        if column.states is None:
            show("lower and upper bound the mean. A single species lies between species_lower and species_upper.")
    return {"predictions": records(table)}


def draw_effects(arguments: Fit | Regress, found: Predicting, column: Column, outputs: Outputs) -> None:
    if arguments.effects:
        plot, names = figures.plotting(), list(found.spec.design.terms)
        figures.save_panels(
            names, lambda name, ax: plot.plot_effect(found, name, states=column.states, ax=ax), arguments.effects, 6.2
        )
        outputs.wrote(arguments.effects)
