"""`torchthresh fit`"""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from torchthresh.api.columns import Column
from torchthresh.api.fitting import fit_many
from torchthresh.cli import figures
from torchthresh.cli.arguments import Fit
from torchthresh.cli.commands import bayes
from torchthresh.cli.commands.effects import draw_effects, predicted_table, show_predictions, wanted_values
from torchthresh.cli.display import show, show_fit, show_frame, show_pooled, show_text
from torchthresh.cli.fits import about_fit, fit_all, fit_and_ask, fit_shown, wants_many
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.outputs import Outputs, named_after, records
from torchthresh.models.named import Options
from torchthresh.models.table import model_named
from torchthresh.progress import progress_bar
from torchthresh.results import fit as results

if TYPE_CHECKING:
    import pandas as pd

_TOTALS = "trait", "model", "log_likelihood", "num_params", "aic", "aicc", "bic", "converged"
_FOR_ONE = "intervals", "figure", "check", "check_figure", "bootstrap", "predict", "effects", "save", "save_residuals"
_MOST_POOLED = 200
# The columns that a table of estimates gains from the coefficients.
_OF_COEFFICIENTS = {
    "std_error": "coefficient_std_error",
    "lower": "coefficient_lower",
    "upper": "coefficient_upper",
    "statistic": "statistic",
    "p_value": "p_value",
}


class _Answers(NamedTuple):
    """All that may turn up a better fit. Nothing is shown or written until these are known."""

    coefficients: "pd.DataFrame | None"
    intervals: dict[str, tuple[float, float]]
    lr_tests: "pd.DataFrame"
    signal_tests: "pd.DataFrame"
    predictions: "pd.DataFrame"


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
    if arguments.summary and len(inputs.trees) == 1:
        raise ValueError("--summary is for a sample of trees. Add --all-trees or --burnin, or use --output.")
    if arguments.save_residuals and "covariates" not in model.options:
        raise ValueError(f"Model {model.name!r} takes no covariates, so --save-residuals does not apply.")
    if wants_many(arguments, inputs):
        if given := [f"--{name.replace('_', '-')}" for name in _FOR_ONE if getattr(arguments, name)]:
            raise ValueError(f"{' and '.join(given)} can be used only for one trait on one tree.")
        return fit_all(
            arguments, inputs, [model], partial(fit_many, model, options=options), partial(_pooled, arguments)
        )

    name, wanted = inputs.trait_names[0], wanted_values(arguments, inputs)
    if checking and arguments.check_figure is None and not arguments.json:
        arguments = replace(arguments, check_figure=named_after(name, "_check.png"))
    outputs = Outputs(
        arguments,
        figure=arguments.figure,
        check_figure=arguments.check_figure,
        effects=arguments.effects,
        save=arguments.save,
        save_residuals=arguments.save_residuals,
    )
    column = inputs.trait(name, [model])
    found, answers = fit_and_ask(
        lambda: fit_shown(arguments, inputs, name, column, model, options), partial(_ask, arguments, wanted, column)
    )
    result, estimates = about_fit(found, name, column), found.estimates()
    header, intervals = ["parameter", "estimate", "std_error"], {}
    if arguments.intervals:
        intervals = result["intervals"] = answers.intervals
        header += ["lower_95", "upper_95"]
    if not arguments.json:
        show_fit(found, intervals, column.states)
    if arguments.save:
        found.save(arguments.save, column.states)
    result |= _coefficients(arguments, found, answers.coefficients) | _tests(arguments, found, answers)
    result |= show_predictions(arguments, answers.predictions, column)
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
    if answers.coefficients is not None:
        added = answers.coefficients.reindex(list(estimates))[list(_OF_COEFFICIENTS)].to_numpy().tolist()
        header += [*_OF_COEFFICIENTS.values(), "r_squared"]
        rows = [[*row, *more, result["r_squared"]] for row, more in zip(rows, added, strict=True)]
    outputs.deliver(result, header, rows)

    if arguments.save_residuals:
        outputs.save_table(arguments.save_residuals, found.residuals().reset_index())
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


def _ask(arguments: Fit, wanted: dict[str, list[str]], column: Column, found: results.Fit) -> _Answers:
    with progress_bar("Testing", None):
        coefficients, intervals = found.coefficients() if found.spec.design.terms else None, {}
        if arguments.intervals or arguments.figure:
            rows = [] if coefficients is None else coefficients.itertuples()
            known = {row.Index: (row.lower, row.upper) for row in rows}
            intervals = {name: known.get(name) or found.interval(name) for name in found.estimates()}
        slopes, predicted = found.lr_tests().reset_index(), predicted_table(found, wanted, column)
    return _Answers(coefficients, intervals, slopes, found.signal_tests(arguments.bootstrap), predicted)


def _coefficients(arguments: Fit, found: results.Fit, table: "pd.DataFrame | None") -> dict[str, Any]:
    """Shows them, and gives what the result gains."""
    if table is None:
        return {}
    df, r_squared = found.spec.residual_df(list(table.index)), found.r_squared
    if not arguments.json:
        show("\nCoefficients, with 95% intervals. root_mean is the intercept:")
        show_frame(table.reset_index())
        if df is None:
            note = "The statistic is the z of the likelihood-ratio test."
        else:
            note = f"The statistic is t, with {df:,} degrees of freedom."
        pairs = zip(table["std_error"], (found.estimates()[name][1] for name in table.index), strict=True)
        if any(own > first and not math.isclose(own, first, rel_tol=1e-5) for own, first in pairs):
            reasons = [] if df is None else ["the small sample"]
            reasons += [f"{name}, which is on a bound" for name in found.on_bound]
            note += " Report these standard errors: unlike the first table's, they allow for "
            note += " and for ".join(reasons) + "."
        show_text(note)
        kind = "of generalised least squares" if found.spec.linear_model().is_least_squares else "on the latent scale"
        show(f"R-squared {kind}: {r_squared:.4f}")
    return {"coefficients": records(table.reset_index()), "residual_df": df, "r_squared": r_squared}


def _pooled(arguments: Fit, table: "pd.DataFrame", columns: list[Column], outputs: Outputs) -> dict[str, Any]:
    """Over a sample of trees. Shows them, and gives what the result gains."""
    import pandas as pd

    if not (rows := table.attrs.get("pooled")):
        return {}
    if not arguments.json:
        shown = rows if arguments.summary is None else rows[:_MOST_POOLED]
        show("\nPooled over the trees, which count equally:")
        show_pooled(shown)
        if len(shown) < len(rows):
            show(f"{arguments.summary} has all {len(rows):,} rows.")
    if arguments.summary:
        outputs.save_table(arguments.summary, pd.DataFrame(rows))
    return {"pooled": rows}


def _tests(arguments: Fit, found: results.Fit, answers: _Answers) -> dict[str, Any]:
    """Shows them, and gives what the result gains."""
    slopes, shapes = answers.lr_tests, answers.signal_tests
    if arguments.bootstrap and shapes.empty:
        raise ValueError(f"Model {found.model} has no shape to test, so --bootstrap does not apply.")
    if len(slopes) and not arguments.json:
        show("\nLikelihood-ratio tests:")
        show_frame(slopes)
        if found.spec.residual_df(found.spec.design.slopes) is not None:
            show("Each p-value is that of the equivalent F test.")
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
