"""Options that several commands share, and the groups that they come in. Nothing here imports torch."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

Option = typer.Option


def _root_rule(text: str) -> str | tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        return text


def _tips_option(flag: str, help: str) -> typer.models.OptionInfo:
    return Option(flag, metavar="TIPS", help=help)


Trait = Annotated[str | None, Option(metavar="COLUMN", help="The trait's column.")]
Model = Annotated[str, Option(metavar="NAME", help="One of the models below.")]
Covariates = Annotated[
    list[str] | None,
    Option(
        "--covariate",
        "--covariates",
        metavar="COLUMN",
        help="A covariate's column. May be repeated, or hold several with commas.",
    ),
]
Residual = Annotated[bool, Option("--residual", help="Also estimate the heritability, leaving a residual variance.")]
Root = Annotated[
    Any,
    Option(
        metavar="RULE",
        parser=_root_rule,
        help="For Markov models: flat (the default), stationary or fitzjohn; or for one trait, probabilities as 1,0.",
    ),
]
Output = Annotated[
    Path | None,
    Option("--output", "-o", metavar="FILE", help="Save the results as .csv, or with inputs and settings as .json."),
]
Rates = Annotated[
    list[str] | None,
    Option(metavar="A:B,...", help="For mk-custom, the changes that can happen. a:b=b:a gives two of them one rate."),
]
Seed = Annotated[int | None, Option(min=0, max=2**32 - 1, metavar="N", help="Seed any random numbers.")]


def file_option(help: str) -> typer.models.OptionInfo:
    return Option(metavar="FILE", help=help)


@dataclass(kw_only=True)
class Common:
    seed: Seed = None
    device: Annotated[str, Option(metavar="NAME", help="Where to compute, such as cpu or cuda.")] = "cpu"


@dataclass(kw_only=True)
class Mending(Common):
    """A command that reads a tree. The fields are in the order in which they are applied."""

    strip: Annotated[
        list[str] | None,
        Option(metavar="PATTERN", help=r"Take a regular expression, such as '_ott\d+', out of names. May be repeated."),
    ] = None
    outgroup: Annotated[
        list[str] | None,
        _tips_option("--outgroup", "Root the tree on these tips: names with commas, or a file with one on each line."),
    ] = None
    midpoint: Annotated[bool, Option("--midpoint", help="Root the tree at its midpoint.")] = False
    subtree: Annotated[
        list[str] | None, _tips_option("--subtree", "Use only the clade of these tips' ancestor, or of this label.")
    ] = None
    keep: Annotated[list[str] | None, _tips_option("--keep", "Use only these tips.")] = None
    drop: Annotated[list[str] | None, _tips_option("--drop", "Leave out these tips.")] = None
    lengths: Annotated[
        str | None,
        Option(metavar="RULE", help="Make branch lengths: unit or grafen. For Nextstrain, also time or divergence."),
    ] = None
    height: Annotated[float | None, Option(metavar="X", help="Rescale the tree to this height.")] = None
    min_length: Annotated[float | None, Option(metavar="X", help="Lengthen shorter branches to this.")] = None

    @property
    def tip_lists(self) -> list[Path]:
        """The files of names among the options."""
        given = [*(self.outgroup or ()), *(self.subtree or ()), *(self.keep or ()), *(self.drop or ())]
        return [Path(text) for text in given if os.path.isfile(text)]


@dataclass(kw_only=True)
class Analysis(Mending):
    """A command that reads a tree and a table, and gives a result."""

    tree: Annotated[
        Path, typer.Argument(metavar="TREE", help="Newick, NEXUS, XML, a trace or Nextstrain JSON.", show_default=False)
    ]
    traits: Annotated[
        Path,
        typer.Argument(metavar="TRAITS", help="A CSV, TSV or xlsx table, or a character matrix.", show_default=False),
    ]
    states: Annotated[str | None, Option(metavar="A,B", help="The states, from lowest to highest.")] = None
    json: Annotated[bool, Option("--json", help="Print JSON instead of a table.")] = False
    output: Output = None
    species: Annotated[str | None, Option(metavar="COLUMN", help="The column of tip names, if it is not found.")] = None
    sheet: Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet.")] = None
    encoding: Annotated[str | None, Option(metavar="NAME", help="The table's encoding, if it is not Unicode.")] = None
    decimal: Annotated[
        str | None, Option(metavar="MARK", help="The decimal mark, if numbers such as 1,234 leave doubt.")
    ] = None
    missing: Annotated[
        list[str] | None, Option(metavar="CODES", help="Codes that mean missing, such as -999,unknown.")
    ] = None
    not_missing: Annotated[
        list[str] | None, Option(metavar="CODES", help="Codes that are values, such as NA for North America.")
    ] = None


@dataclass(kw_only=True)
class OverTrees(Analysis):
    """One that also takes a sample of trees."""

    all_trees: Annotated[bool, Option("--all-trees", help="Use every tree of the file, not only the first.")] = False
    burnin: Annotated[
        float | None, Option(metavar="SHARE", help="Discard this share of the trees, and use all the others.")
    ] = None


@dataclass(kw_only=True)
class Several(OverTrees):
    """One that also takes many traits."""

    trait: Annotated[
        list[str] | None, Option("--trait", metavar="COLUMN", help="The trait's column. May be repeated.")
    ] = None
    all_traits: Annotated[bool, Option("--all-traits", help="Take every column as a trait.")] = False


@dataclass(kw_only=True)
class Known:
    """What is known of a trait, beside a state for each tip."""

    known: Annotated[
        list[str] | None,
        Option(metavar="TIP,TIP=STATE", help="The state or value of these tips' ancestor. May be repeated."),
    ] = None
    probabilities: Annotated[
        list[str] | None,
        Option(metavar="COLUMNS", help="In place of --trait, a column for each state's probability, lowest first."),
    ] = None


@dataclass(kw_only=True)
class Modelled(Known):
    """The same, for a command that takes any model."""

    root: Root = None
    rates: Rates = None
    std_error: Annotated[
        str | None, Option(metavar="COLUMN", help="A continuous trait's standard errors: a column, or one number.")
    ] = None
    tip_variance: Annotated[
        str | None, Option(metavar="COLUMN", help="Known noise in a trait or a liability: a column, or one number.")
    ] = None


@dataclass(kw_only=True)
class Drawing:
    """How a tree is drawn."""

    layout: Annotated[str | None, Option(metavar="SHAPE", help="rectangular or fan.")] = None
    names: Annotated[
        bool | None, Option("--names/--no-names", help="Show the tips' names. By default, up to 150 tips.")
    ] = None
    labels: Annotated[
        list[str] | None, Option("--label", metavar="NAME=TIP,TIP", help="Label these tips' clade. May be repeated.")
    ] = None
    axis: Annotated[
        str | None, Option(metavar="KIND", help="depth, from the root; or age, the time before the present.")
    ] = None
    guides: Annotated[bool, Option("--guides/--no-guides", help="Draw dotted lines from fossil tips.")] = True
    colors: Annotated[
        str | None, Option(metavar="A,B", help="The states' colours, as grey,teal; or some, as present=teal.")
    ] = None
    state_names: Annotated[str | None, Option(metavar="A,B", help="What the figures call the states.")] = None


@dataclass(kw_only=True)
class Workers:
    """Where many fits are made, and kept."""

    jobs: Annotated[int | None, Option(min=1, metavar="N", help="Fit in this many processes.")] = None
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Fit on the cluster of this Dask scheduler.")] = (
        None
    )
    journal: Annotated[
        Path | None,
        file_option("Keep results here as they arrive, and resume from it. For many fits, --output implies one."),
    ] = None


@dataclass(kw_only=True)
class Batch(Workers, Modelled, Several):
    """A command that fits each of many traits to each of many trees."""
