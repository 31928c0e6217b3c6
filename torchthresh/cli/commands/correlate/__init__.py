"""`torchthresh correlate`"""

from dataclasses import replace
from typing import Any

from torchthresh.api.correlations import correlations
from torchthresh.cli import figures
from torchthresh.cli.arguments import Correlate
from torchthresh.cli.commands.correlate.kinds import Reading, discrete_data, read_columns, show_readings
from torchthresh.cli.commands.correlate.pairs import run_pair
from torchthresh.cli.display import show, show_frame, show_table, show_text
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.outputs import Outputs, named_after
from torchthresh.distributions.markov import check_root
from torchthresh.inference.origins import warn_of_few_changes
from torchthresh.messages import counted, listed
from torchthresh.remedies import Message
from torchthresh.results.correlations import CorrelationPosterior
from torchthresh.tree import Tree

_MOST_SHOWN = 200
_GROUPS = {"binary": "discrete", "ordered": "discrete", "continuous": "continuous", "unordered": "unordered"}
_TITLES = {
    "correlation": "Correlations along the tree",
    "partial_correlation": "Partial correlations (all the other traits held fixed)",
    "residual_correlation": "Correlations of the noise at the tips",
    "residual_partial_correlation": "Partial correlations of the noise",
    "heritability": "Heritability, the tree's share of the variance",
}


def run(arguments: Correlate) -> None:
    inputs = Inputs(arguments, arguments.trait)
    chosen = arguments.trait or arguments.all_traits
    names = inputs.trait_names if chosen else list(inputs.table.columns)
    if len(names) < 2 or (len(names) > 2 and not chosen):
        raise ValueError(
            f"Choose two or more columns of {arguments.traits}, each with its own --trait: "
            f"{listed(inputs.table.columns, 20) or 'it has none'}."
        )
    if arguments.figure is None and not arguments.json:
        stem = "_".join(names) if len(names) == 2 else arguments.traits.name.partition(".")[0]
        arguments = replace(arguments, figure=named_after(stem, "_correlation.png"))
    outputs = Outputs(arguments, figure=arguments.figure)
    readings = read_columns(arguments, inputs, names)
    reason = _why_sample(arguments, readings, inputs.trees)
    _check_options(arguments, readings, sampling=reason is not None)
    if not arguments.json:
        show_readings(readings, inputs.trees[0].num_tips)
    result = {"traits": [each.record() for each in readings], "names_from": inputs.table.names_from}
    if reason is None:
        return run_pair(arguments, inputs.trees[0], readings, outputs, result)
    if not arguments.json:
        show(f"Sampling the posterior, since {reason}.")
    _sample(arguments, inputs.trees, readings, outputs, result)


def _why_sample(arguments: Correlate, readings: list[Reading], trees: list[Tree]) -> str | None:
    unordered = [each.name for each in readings if each.kind == "unordered"]
    reasons = {
        "--bayes was given": arguments.bayes,
        "there are more than two traits": len(readings) > 2,
        f"{listed(unordered)} {'is' if len(unordered) == 1 else 'are'} unordered": bool(unordered),
        "there are several trees": len(trees) > 1,
        "--residual was given": arguments.residual,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _check_options(arguments: Correlate, readings: list[Reading], sampling: bool) -> None:
    check_root(arguments.root and str(arguments.root))  # Two traits take a rule, and no probabilities.
    if arguments.root is not None and (sampling or any(each.kind != "binary" for each in readings)):
        raise ValueError("--root is for the Markov models, which are fitted only to two binary traits without --bayes.")
    if arguments.equal_trees and not (arguments.all_trees or arguments.burnin is not None):
        raise ValueError("--equal-trees is for a sample of trees. Add --all-trees or --burnin.")
    if not sampling and (given := [name for name in ("samples", "warmup", "chains") if _given(arguments, name)]):
        raise ValueError(f"--{given[0]} is for sampling, but two traits are fitted by maximum likelihood. Add --bayes.")


def _given(arguments: Correlate, name: str) -> bool:
    return getattr(arguments, name) is not None


def _sample(
    arguments: Correlate, trees: list[Tree], readings: list[Reading], outputs: Outputs, result: dict[str, Any]
) -> None:
    import pandas as pd

    options: dict[str, Any] = {group: {} for group in _GROUPS.values()}
    for each in readings:
        options[_GROUPS[each.kind]][each.name] = each.column.y
    sizes = {"samples": "num_samples", "warmup": "warmup", "chains": "num_chains"}
    options |= {keyword: getattr(arguments, name) for name, keyword in sizes.items() if _given(arguments, name)}
    try:
        posterior = correlations(
            trees if len(trees) > 1 else trees[0],
            states={each.name: each.column.states for each in readings if each.column.states},
            residual=arguments.residual,
            weigh_trees=not arguments.equal_trees,
            seed=arguments.seed,
            **options,
        )
    except ValueError as error:
        raise ValueError(Message(f"{arguments.traits}: ", error)) from error
    warn_of_few_changes(discrete_data(trees[0], readings))
    wanted = [name for name in _TITLES if name in posterior.samples]
    wanted = [name for name in wanted if "partial" not in name or len(posterior.names) > 2]
    tables = {name: posterior.summary(of=name).reset_index() for name in wanted}
    if not arguments.json:
        _show_posterior(posterior, tables, saved=arguments.output is not None)
    parts = [table.rename(columns={"trait": "first"}).assign(parameter=name) for name, table in tables.items()]
    table = pd.concat(parts, ignore_index=True).fillna({"second": ""})
    result |= {"method": "sampling", "num_trees": len(trees), "priors": posterior.priors, "notes": posterior.notes}
    outputs.deliver_table(result, "posterior", table[["parameter", *table.columns.drop("parameter")]])
    if arguments.figure:
        figures.save(figures.plotting().plot_correlations(posterior), arguments.figure)
        outputs.wrote(arguments.figure)


def _show_posterior(posterior: CorrelationPosterior, tables: dict[str, Any], saved: bool) -> None:
    chains, draws = posterior.samples["correlation"].shape[:2]
    show(f"\n{counted(chains, 'chain')} of {draws:,} draws, with the priors:")
    show_table(["parameter", "prior"], list(posterior.priors.items()))
    for name, table in tables.items():
        show(f"\n{_TITLES[name]}, with 95% intervals:")
        most = _MOST_SHOWN if saved else len(table)
        show_frame(table.head(most).round(dict.fromkeys(["mean", "sd", "lower", "upper"], 3)))
        if len(table) > most:
            show(f"... and {counted(len(table) - most, 'more row')}")
    for note in posterior.notes:
        show()
        show_text(note)
    show()
