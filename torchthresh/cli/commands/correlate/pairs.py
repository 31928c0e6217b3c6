"""`correlate` for two traits, by maximum likelihood."""

import math
from typing import Any

import torch

from torchthresh.api.pairs import compare_beside, correlate_continuous, correlate_named, fit_pair
from torchthresh.api.single import fit_one, naming_states
from torchthresh.cli import figures
from torchthresh.cli.arguments import Correlate
from torchthresh.cli.commands.correlate.kinds import Reading, discrete_data
from torchthresh.cli.display import say, show, show_frame, show_table, show_text
from torchthresh.cli.outputs import Outputs, records
from torchthresh.inference.origins import fewest_changes, warn_of_few_changes
from torchthresh.messages import collected
from torchthresh.models.named import Options
from torchthresh.models.table import MODELS
from torchthresh.progress import progress_bar
from torchthresh.remedies import Message
from torchthresh.results.fit import Fit
from torchthresh.tree import Tree

_RIVALS = (
    "threshold-correlated and pagel-dependent tie the traits together, and the others do not. hidden-independent lets "
    "each trait's rates vary over the tree, which pagel-dependent can mistake for dependence."
)


def run_pair(arguments: Correlate, tree: Tree, pair: list[Reading], outputs: Outputs, result: dict[str, Any]) -> None:
    first, second = pair
    with progress_bar("Fitting", None), naming_states(*(each.column.states for each in pair if each.column.states)):
        try:
            found = _fit(tree, pair)
        except ValueError as error:
            subject = f"{arguments.traits}, with {first.name!r} first and {second.name!r} second: "
            remedy = " --bayes samples instead, and with --residual allows noise at the tips."
            raise ValueError(Message(subject, error, remedy)) from error
        interval, tests = _interval_and_tests(found, exact=first.kind == second.kind == "continuous")
    test = tests.loc["correlation"]
    estimate, std_error = found.estimates()["correlation"]
    row = {
        "first": first.name,
        "second": second.name,
        "correlation": estimate,
        "std_error": std_error,
        "lower_95": interval[0],
        "upper_95": interval[1],
        "statistic": float(test["statistic"]),
        "p_value": float(test["p_value"]),
        "log_likelihood": found.log_likelihood,
        "converged": found.converged,
    }
    noise = {each["trait"]: each["p_value"] for each in found.noise_tests}
    if noise:
        row |= {"noise_p_value_first": noise[first.name], "noise_p_value_second": noise[second.name]}
    discrete = discrete_data(tree, pair)
    changes = {name: fewest_changes(data) for name, data in discrete.items()}
    if len(discrete) == 1:  # For two, fit_pair has warned.
        warn_of_few_changes(discrete)
    result |= found.to_dict() | {"method": "maximum likelihood", "fewest_changes": changes}
    result |= {"intervals": {"correlation": interval}, "lr_tests": tests.reset_index().to_dict("records")}
    if not arguments.json:
        _show_data(pair, changes)
        _show_correlation(pair, row, "correlation" in found.on_bound)
        _show_noise(found)
    if first.kind == second.kind == "binary":
        with progress_bar("Fitting the rivals", None), naming_states(first.column.states, second.column.states):
            table = compare_beside(found, tree, first.column.y, second.column.y, None, arguments.root)
        result["models"] = records(table)
        row |= {f"aic_{model}": aic for model, aic in zip(table["model"], table["aic"], strict=True)}
        if not arguments.json:
            show_frame(table.assign(best=table["delta_aic"] == 0))
            show()
            show_text(_RIVALS)
            show()
    outputs.deliver(result, list(row), [list(row.values())])
    if arguments.figure:
        bound = " (on a bound)" if "correlation" in found.on_bound else ""
        title = f"correlation {estimate:.2f}{bound}; 95% from {interval[0]:.2f} to {interval[1]:.2f}"
        style = {"names": [each.name for each in pair], "states": [each.column.states for each in pair], "title": title}
        with progress_bar("Ancestral states", None):
            posterior = _ancestors(tree, pair, found)
        ax = figures.plotting().plot_pair(tree, posterior, first.column.y, second.column.y, **style)
        figures.save(ax, arguments.figure)
        outputs.wrote(arguments.figure)


def _fit(tree: Tree, pair: list[Reading]) -> Fit:
    first, second = (each.column.y for each in pair)
    names = [each.name for each in pair]
    match [each.kind == "continuous" for each in pair]:
        case [False, False]:
            return fit_pair(tree, first, second)
        case [False, True]:
            return correlate_named(tree, first, second, names)
        case [True, False]:
            return correlate_named(tree, second, first, names[::-1])
    return correlate_continuous(tree, first, second, names)


def _interval_and_tests(found: Fit, exact: bool) -> tuple[tuple[float, float], Any]:
    """For two continuous traits the ratio is a function of Student's t, which gives its exact distribution.

    The interval then takes its critical value from that too, so that it holds 0 just when the test accepts it.
    """
    from scipy.special import chdtr, fdtrc, fdtri

    tests, count, level = found.lr_tests(), found.num_observed, 0.95
    if exact:
        spare = count - 2
        tests["p_value"] = fdtrc(1, spare, spare * math.expm1(tests["statistic"].item() / count))
        level = float(chdtr(1, count * math.log1p(fdtri(1, spare, level) / spare)))
    return found.interval("correlation", level), tests


def _ancestors(tree: Tree, pair: list[Reading], found: Fit) -> Any:
    """A continuous trait is drawn from its own values alone."""
    if not any(each.kind == "continuous" for each in pair):
        try:
            return found.ancestral("integrated")
        except ValueError:
            say("Warning: the pair's ancestors need too large a grid, so the figure shows each trait's own.")
            return [_alone(tree, each, "threshold") for each in pair]
    return [_alone(tree, each, "bm") if each.kind == "continuous" else found.ancestral("integrated") for each in pair]


def _alone(tree: Tree, trait: Reading, model: str) -> Any:
    with collected():  # The pair's fit has given any warning about these data.
        return fit_one(MODELS[model], tree, trait.column.y, Options()).ancestral("integrated")


def _show_data(pair: list[Reading], changes: dict[str, int]) -> None:
    first, second = pair
    if first.column.states and second.column.states:
        counts = (_certain(first).T @ _certain(second)).long().tolist()
        show(f"Tips, by {first.name} (rows) and {second.name} (columns):")
        rows = [[state, *row] for state, row in zip(first.column.states, counts, strict=True)]
        show_table(["", *second.column.states], rows)
        show()
    if changes:
        scores = ", ".join(f"{count} in {name}" for name, count in changes.items())
        show(f"Changes, by parsimony: {scores}. The evidence lies in these, not in the number of tips.\n")


def _certain(trait: Reading) -> torch.Tensor:
    """`[num_tips, num_states]` 1 where a tip is known to have that state."""
    y = trait.column.y.cpu()
    marks = y > 0 if y.dim() == 2 else y[:, None] == torch.arange(len(trait.column.states or ()))
    return (marks & (marks.sum(1, keepdim=True) == 1)).double()


def _show_correlation(pair: list[Reading], row: dict[str, Any], on_bound: bool) -> None:
    header = ["correlation", "std_error", "lower_95", "upper_95"]
    show("By maximum likelihood, with a profile interval:")
    show_table([*header, ""], [[*(round(row[name], 4) for name in header), "on a bound" if on_bound else ""]])
    first, second = pair
    how = ", exact by Student's t" if first.kind == second.kind == "continuous" else ""
    show(f"\nLikelihood-ratio test of no correlation: {row['statistic']:.2f} on 1 df, p = {row['p_value']:.2g}{how}")
    sign = "positive" if row["correlation"] > 0 else "negative"
    show(f"A {sign} correlation means that {_end(first, True)} goes with {_end(second, row['correlation'] > 0)}.\n")


def _show_noise(found: Fit) -> None:
    if found.noise_tests:
        show("The model has no noise at the tips. Tests of that, for each trait alone:")
        show_table(list(found.noise_tests[0]), [list(each.values()) for each in found.noise_tests])
        show()


def _end(trait: Reading, high: bool) -> str:
    if trait.kind == "binary" and trait.column.states:
        return f"{trait.name} = {trait.column.states[high]}"
    return f"{'higher' if high else 'lower'} {trait.name}"
