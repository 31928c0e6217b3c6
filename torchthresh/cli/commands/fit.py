"""`torchthresh fit`"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from torchthresh.api.fitting import fit_many
from torchthresh.cli import figures
from torchthresh.cli.arguments import Fit
from torchthresh.cli.commands import bayes
from torchthresh.cli.commands.effects import draw_effects, predictions, wanted_values
from torchthresh.cli.display import show, show_fit, show_frame, show_text
from torchthresh.cli.fits import fit_all, fit_trait, wants_many
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.outputs import Outputs, named_after, records
from torchthresh.models.named import Options
from torchthresh.models.table import model_named
from torchthresh.results import fit as results

if TYPE_CHECKING:
    import pandas as pd

_TOTALS = "trait", "model", "log_likelihood", "num_params", "aic", "aicc", "bic", "converged"
_FOR_ONE = "intervals", "figure", "check", "check_figure", "bootstrap", "predict", "effects", "save"


def run(arguments: Fit) -> None:
    inputs = Inputs(arguments, arguments.trait, arguments.covariates)
    model = model_named(arguments.model)
    options = Options(inputs.covariates(), arguments.root, arguments.residual)
    if arguments.bayes:
        return bayes.run(arguments, inputs, model, options)
    if arguments.samples:
        raise ValueError("--samples is for --bayes.")
    checking = arguments.check or arguments.check_figure is not None
    if arguments.simulations and not checking:
        raise ValueError("--simulations is for --check.")
    if wants_many(arguments, inputs):
        if given := [f"--{name.replace('_', '-')}" for name in _FOR_ONE if getattr(arguments, name)]:
            raise ValueError(f"{' and '.join(given)} can be used only for one trait on one tree.")
        return fit_all(arguments, inputs, [model], partial(fit_many, model, options=options))

    name, wanted = inputs.trait_names[0], wanted_values(arguments, inputs)
    if checking and arguments.check_figure is None and not arguments.json:
        arguments = replace(arguments, check_figure=named_after(name, "_check.png"))
    outputs = Outputs(
        arguments,
        figure=arguments.figure,
        check_figure=arguments.check_figure,
        effects=arguments.effects,
        save=arguments.save,
    )
    found, column, result = fit_trait(arguments, inputs, name, model, options)
    estimates = found.estimates()
    header, intervals = ["parameter", "estimate", "std_error"], {}
    if arguments.intervals:
        intervals = result["intervals"] = {name: found.interval(name) for name in estimates}
        header += ["lower_95", "upper_95"]
    if not arguments.json:
        show_fit(found, intervals, column.states)
    if arguments.save:
        found.save(arguments.save, column.states)
    result |= _tests(arguments, found) | predictions(arguments, found, wanted, column)
    if checking:
        check = found.check(arguments.simulations or 1000, states=column.states)
        result["check"] = records(check.reset_index())
        if not arguments.json:
            _show_check(check)
    totals = [result[name] for name in _TOTALS]
    rows = [[name, *pair, *intervals.get(name, ()), *totals] for name, pair in estimates.items()]
    header += _TOTALS
    if model.process.has_rate_matrix:
        header, rows = [*header, "change"], [[*row, result["labels"][row[0]]] for row in rows]
    outputs.deliver(result, header, rows)

    if arguments.save:
        outputs.wrote(arguments.save)
    if arguments.figure:
        plot = figures.plotting()
        figures.save_panels(list(estimates), lambda name, ax: plot.plot_profile(found, name, ax=ax), arguments.figure)
        outputs.wrote(arguments.figure)
    if arguments.check_figure:
        plot = figures.plotting()
        panels = {"all": plot.plot_check, "distance": plot.plot_disagreement}
        figures.save_panels(list(panels), lambda name, ax: panels[name](check, ax), arguments.check_figure, 6.2)
        outputs.wrote(arguments.check_figure)
    draw_effects(arguments, found, column, outputs)


def _tests(arguments: Fit, found: results.Fit) -> dict[str, Any]:
    """Shows them, and gives what the result gains."""
    slopes, shapes = found.lr_tests().reset_index(), found.signal_tests(arguments.bootstrap)
    if arguments.bootstrap and shapes.empty:
        raise ValueError(f"Model {found.model} has no shape to test, so --bootstrap does not apply.")
    if len(slopes) and not arguments.json:
        show("\nLikelihood-ratio tests:")
        show_frame(slopes)
    if len(shapes) and not arguments.json:
        show("\nLikelihood-ratio tests at the ends of a range:")
        show_frame(shapes)
        if (shapes["method"] == "upper bound").any():
            show("An upper bound is safe, but may miss a real effect. --bootstrap 199 gives a closer p-value.")
    return {name: records(table) for name, table in {"lr_tests": slopes, "signal_tests": shapes}.items() if len(table)}


def _show_check(check: "pd.DataFrame") -> None:
    show("\nThe data, against traits simulated from the fit (their mean, and central 95%):")
    show_frame(check.reset_index())
    if (overall := check.loc["overall", "p_value"]) <= 0.05:
        worst = check["p_value"].drop("overall").idxmin()
        show_text(f"The model does not fit these data (p = {overall:.2g}). Of the statistics, {worst} is furthest out.")
    else:
        show_text(f"These statistics show no misfit (p = {overall:.2g}). That does not show the model to be right.")
