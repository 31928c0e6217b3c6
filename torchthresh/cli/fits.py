"""What the commands that fit share: one fit with its account on the screen, or many with their table."""

import warnings
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from torchthresh.api.batch import LostFitWarning
from torchthresh.api.columns import Column, Models
from torchthresh.api.single import fit_one
from torchthresh.cli.display import say, show, show_frame
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.machine import workers
from torchthresh.cli.options import Analysis, Batch, Workers
from torchthresh.cli.outputs import Outputs, check_files
from torchthresh.cli.wording import wording_for
from torchthresh.inference.runs.fanout import RunOptions
from torchthresh.messages import FitWarning, collected, counted, listed, pass_on, warn, warn_again
from torchthresh.models.data import observed_tips
from torchthresh.models.named import NamedModel, Options
from torchthresh.progress import progress_bar
from torchthresh.remedies import Message
from torchthresh.results.fit import Fit
from torchthresh.tree import Tree

if TYPE_CHECKING:
    import pandas as pd

_Answer = TypeVar("_Answer")
_MOST_SHOWN = 200
_NOT_SHOWN = "error", "warnings", "aicc", "bic", "num_observed", "on_bound", "num_starts"


def show_trait(arguments: Analysis, name: str, column: Column) -> None:
    if not arguments.json:
        known = int(observed_tips(column.y).sum())
        show(f"Trait: {name}, known at {known:,} of {counted(len(column.y), 'tip')}, named by {column.names_from}")
        order = "lowest first" if column.ordered else "numbered from 0, in no order"
        show(f"States, {order}: {column.described}" if column.states else "It is continuous.")


def fit_column(
    model: NamedModel, tree: Tree, column: Column, options: Options, errors_unwanted: Container[str] = ()
) -> Fit:
    return fit_one(model, tree, column.y, options._replace(**column.options), column.states, errors_unwanted)


def fit_trait(
    arguments: Analysis, inputs: Inputs, name: str, model: NamedModel, options: Options
) -> tuple[Fit, Column, dict[str, Any]]:
    """The fit to one trait on the first tree, its data, and the start of the command's result."""
    column = inputs.trait(name, [model])
    found = fit_shown(arguments, inputs, name, column, model, options)
    return found, column, about_fit(found, name, column)


def fit_shown(
    arguments: Analysis, inputs: Inputs, name: str, column: Column, model: NamedModel, options: Options
) -> Fit:
    """Shows the trait, and fits it on the first tree."""
    show_trait(arguments, name, column)
    with progress_bar("Fitting", None), errors_about(f"{arguments.traits}, column {name!r}"):
        return fit_column(model, inputs.trees[0], column, options)


def about_fit(found: Fit, name: str, column: Column) -> dict[str, Any]:
    return found.to_dict() | about_trait(name, column) | {"labels": found.spec.labels(column.states)}


def fit_and_ask(fit: Callable[[], Fit], ask: Callable[[Fit], _Answer]) -> tuple[Fit, _Answer]:
    """If the questions turn up a better fit, it takes the place of the first, with its own warnings and answers."""
    notes: list[Warning] = []
    try:
        with collected() as notes:
            first = found = fit()
            of_data = [note for note in notes if str(note) not in {text for _, text in first.warnings}]
            answer = ask(found)
            while found.improved is not found:
                found, notes[:] = found.improved, of_data
                warn(
                    f"The first search stopped at a log-likelihood of {first.log_likelihood:.4f}, and a test or an "
                    f"interval then found {found.log_likelihood:.4f}. The results are those of the better fit.",
                    FitWarning,
                )
                warn_again(found.warnings)
                answer = ask(found)
    finally:
        pass_on(notes)
    return found, answer


def about_trait(name: str, column: Column) -> dict[str, Any]:
    return {"trait": name, "states": column.states, "names_from": column.names_from}


@contextmanager
def errors_about(subject: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(Message(f"{subject}: ", error)) from error


def wants_many(arguments: Batch, inputs: Inputs) -> bool:
    asked = arguments.all_traits or arguments.all_trees or arguments.jobs or arguments.scheduler or arguments.journal
    return len(inputs.trait_names) > 1 or len(inputs.trees) > 1 or bool(asked)


def fit_all(
    arguments: Batch,
    inputs: Inputs,
    models: Models,
    function: Callable[..., "pd.DataFrame"],
    conclude: Callable[["pd.DataFrame", list[Column], Outputs], dict[str, Any]] | None = None,
) -> None:
    """`function` is `fit_many` or `compare_many`, with its own arguments. `conclude` adds to the result."""
    journal = journal_for(arguments.journal, arguments.output, [arguments.tree, arguments.traits])
    arguments = replace(arguments, journal=journal)
    outputs = Outputs(arguments, journal=arguments.journal, summary=getattr(arguments, "summary", None))
    traits: dict[str, Any] = {}
    orders = dict.fromkeys(inputs.trait_names, "")
    for name in inputs.trait_names:
        try:
            column = inputs.trait(name, models)
            traits[name], orders[name] = column, column.described
        except ValueError as error:
            traits[name] = error
    with fanned_out(arguments, "Fitting") as run:
        table = function(inputs.trees, traits, run=run, wording=wording_for(type(arguments).__name__.lower()))
    table.insert(2, "states", table["trait"].map(orders))
    if not arguments.json:
        _show_many(table, len(table) if arguments.output is None else _MOST_SHOWN)
        show(f"Tips are named by {inputs.table.names_from}.")
    result = {"fitted_by": table.attrs["versions"], "names_from": inputs.table.names_from}
    if conclude is not None:
        result |= conclude(table, [each for each in traits.values() if isinstance(each, Column)], outputs)
    outputs.deliver_table(result, "results", table)
    check_none_lost(table, arguments.journal)
    if (table["error"] != "").all():
        raise ValueError(f"Every fit failed. The first: {table['error'].iloc[0]}")


def journal_for(journal: Path | None, output: Path | None, inputs: list[Path]) -> Path | None:
    """The one that is named, or else one beside the output."""
    if journal is not None or output is None:
        return journal
    check_files(inputs, output=output)
    return output.with_name(output.name + ".journal")


@contextmanager
def fanned_out(arguments: Workers, description: str) -> Iterator[RunOptions]:
    """If the fits are interrupted, says how to resume."""
    try:
        with (
            workers(arguments.jobs, arguments.scheduler) as executor,
            progress_bar(description, None) as tick,
            warnings.catch_warnings(action="ignore", category=LostFitWarning),
        ):
            yield RunOptions(executor, arguments.journal, tick)
    except KeyboardInterrupt:
        say(_rerun(arguments.journal))
        raise


def check_none_lost(table: "pd.DataFrame", journal: Path | None) -> None:
    if lost := table.attrs["lost"]:
        raise ValueError(
            f"The results are incomplete: {lost:,} of {counted(len(table), 'fit')} {'was' if lost == 1 else 'were'} "
            f"lost, through no fault of the data. {_rerun(journal)}"
        )


def _rerun(journal: Path | None) -> str:
    if journal is None:
        return "No journal was kept, so a rerun starts afresh. With --journal FILE, a rerun resumes."
    return f"Finished fits are kept in {journal}, and a rerun of this command resumes from there."


def _show_many(table: "pd.DataFrame", most: int) -> None:
    hidden = [name for name in table if name in _NOT_SHOWN or name.endswith("_se")]
    show_frame(table.head(most).drop(columns=hidden))
    if len(table) > most:
        show(f"... and {counted(len(table) - most, 'more row')}")
    show()
    for column, label in ("warnings", "Warning"), ("error", "Failed"):
        notes = table.loc[table[column] != "", ["trait", column]].drop_duplicates()
        for text, traits in islice(notes.groupby(column, sort=False)["trait"], _MOST_SHOWN):
            say(f"{label}: {listed(traits)}: {text}")
