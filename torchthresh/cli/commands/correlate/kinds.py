"""What kind of trait each column of `correlate` is."""

from typing import NamedTuple

from torchthresh.api.columns import Column
from torchthresh.cli.arguments import Correlate
from torchthresh.cli.display import show, show_table
from torchthresh.cli.inputs import Inputs
from torchthresh.io import Traits
from torchthresh.messages import counted
from torchthresh.models.data import Data, observed_tips
from torchthresh.models.table import model_named
from torchthresh.tree import Tree

_MODELS = {"continuous": "bm", "ordered": "threshold", "unordered": "mk-ard"}
# Whole numbers with more values than this are taken for measurements or counts.
_MOST_CODES = 8


class Reading(NamedTuple):
    name: str
    kind: str
    """"binary", "ordered", "unordered" or "continuous"."""
    column: Column

    @property
    def known(self) -> int:
        return int(observed_tips(self.column.y).sum())

    def record(self) -> dict[str, object]:
        return {"trait": self.name, "kind": self.kind, "states": self.column.states, "num_observed": self.known}


def read_columns(arguments: Correlate, inputs: Inputs, names: list[str]) -> list[Reading]:
    table = inputs.table
    orders = dict(_order(table, text) for text in arguments.states or ())
    told = {"--states": list(orders)}
    told |= {"--unordered": inputs.columns(arguments.unordered), "--continuous": inputs.columns(arguments.continuous)}
    for option, columns in told.items():
        for name in columns:
            if name not in names:
                raise ValueError(f"{option} names {name!r}, which is not among the traits. Add --trait {name}.")
            if option != "--continuous" and name in told["--continuous"]:
                raise ValueError(f"Column {name!r} is given to both {option} and --continuous. Choose one.")
    readings = []
    for name in names:
        if name in told["--continuous"]:
            kind = "continuous"
        elif name in told["--unordered"]:
            kind = "unordered"
        else:
            kind = "ordered" if name in orders else _guess(table, name)
        column = inputs.column(name, [model_named(_MODELS[kind])], orders.get(name), with_errors=False)
        readings.append(Reading(name, "binary" if column.states and len(column.states) <= 2 else kind, column))
    return readings


def discrete_data(tree: Tree, readings: list[Reading]) -> dict[str, Data]:
    """The discrete traits, by name."""
    traits = {each.name: each.column.y for each in readings if each.column.states}
    return {name: Data.of(tree, y) for name, y in traits.items()}


def show_readings(readings: list[Reading], num_tips: int) -> None:
    names_from = readings[0].column.names_from
    show(f"The tree has {counted(num_tips, 'tip')}, named by {names_from}. The columns were read as:\n")
    rows = [[each.name, each.kind, each.known, each.column.described] for each in readings]
    show_table(["trait", "kind", "known", "states"], rows)
    show("\nTo read one otherwise, use --states COLUMN=LOW,...,HIGH, --unordered COLUMN or --continuous COLUMN.\n")


def _order(table: Traits, text: str) -> tuple[str, str]:
    """A column's name, or a state's, may itself hold an equals sign."""
    splits = [(text[:at], text[at + 1 :]) for at, char in enumerate(text) if char == "="]
    if not splits:
        raise ValueError(f"With several traits, --states needs the column's name too: --states COLUMN={text}.")
    name, states = next((split for split in splits if split[0] in table.columns), splits[0])
    return table.column_named(name.strip()), states


def _guess(table: Traits, name: str) -> str:
    if table.looks_continuous(name):
        return "continuous"
    numbers, words = table.count_values(name)
    if numbers > _MOST_CODES:  # A stray word among them is then an error that names its tip.
        return "continuous"
    return "unordered" if words and numbers + words > 2 else "ordered"
