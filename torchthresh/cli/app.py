"""The commands and their options. Nothing here imports torch, so that --help is quick."""

from pathlib import Path
from typing import Annotated

import typer

from torchthresh import __version__, model_names

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
Option = typer.Option

TreeFile = Annotated[
    Path, typer.Argument(metavar="TREE", help="A Newick, NEXUS, NeXML or phyloXML file.", show_default=False)
]
TraitFile = Annotated[
    Path,
    typer.Argument(
        metavar="TRAITS", help="A CSV, TSV, xlsx or NEXUS table, with a row for each tip.", show_default=False
    ),
]
Trait = Annotated[str | None, Option(metavar="COLUMN", help="The trait's column.")]
Traits = Annotated[list[str] | None, Option("--trait", metavar="COLUMN", help="The trait's column. May be repeated.")]
States = Annotated[str | None, Option(metavar="A,B", help="The states, from lowest to highest.")]
Model = Annotated[str, Option(metavar="NAME", help=f"One of {', '.join(model_names.ALL)}.")]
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
    str | None, Option(metavar="RULE", help="For Markov models: flat (the default), stationary or fitzjohn.")
]
Json = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
Output = Annotated[
    Path | None,
    Option("--output", "-o", metavar="FILE", help="Save the results as .csv, or with inputs and settings as .json."),
]
Seed = Annotated[int | None, Option(min=0, max=2**32 - 1, metavar="N", help="Seed any random numbers.")]
Device = Annotated[str, Option(metavar="NAME", help="Where to compute, such as cpu or cuda.")]
Species = Annotated[str | None, Option(metavar="COLUMN", help="The column of tip names, if it is not found.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet.")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The table's encoding, if it is not Unicode.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark, if numbers such as 1,234 leave doubt.")]
AllTraits = Annotated[bool, Option("--all-traits", help="Take every column as a trait.")]
AllTrees = Annotated[bool, Option("--all-trees", help="Use every tree of the file, not only the first.")]
Burnin = Annotated[
    float | None, Option(metavar="SHARE", help="Discard this share of the trees, and use all the others.")
]
Jobs = Annotated[int | None, Option(min=1, metavar="N", help="Fit in this many processes.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Fit on the cluster of this Dask scheduler.")]
Journal = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Keep results here as they arrive, and resume from it. For many fits, --output implies one.",
    ),
]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"torchthresh {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")] = False,
) -> None:
    """Fit Wright's threshold model, and its rivals, to traits on a phylogeny."""


@app.command()
def fit(
    tree: TreeFile,
    traits: TraitFile,
    trait: Traits = None,
    states: States = None,
    model: Model = "threshold",
    covariates: Covariates = None,
    residual: Residual = False,
    root: Root = None,
    intervals: Annotated[bool, Option("--intervals", help="Add 95% profile-likelihood intervals.")] = False,
    figure: Annotated[
        Path | None, Option(metavar="FILE", help="Save the likelihood profiles as .png, .svg or .pdf.")
    ] = None,
    json: Json = False,
    output: Output = None,
    all_traits: AllTraits = False,
    all_trees: AllTrees = False,
    burnin: Burnin = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    journal: Journal = None,
    species: Species = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    seed: Seed = None,
    device: Device = "cpu",
) -> None:
    """Fit a model by maximum likelihood."""
    _run("fit", locals())


@app.command()
def compare(
    tree: TreeFile,
    traits: TraitFile,
    trait: Traits = None,
    states: States = None,
    models: Annotated[
        list[str] | None,
        Option("--model", "--models", metavar="A,B", help="The models. By default, the threshold and Markov models."),
    ] = None,
    root: Root = None,
    json: Json = False,
    output: Output = None,
    all_traits: AllTraits = False,
    all_trees: AllTrees = False,
    burnin: Burnin = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    journal: Journal = None,
    species: Species = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    seed: Seed = None,
    device: Device = "cpu",
) -> None:
    """Rank models by AIC."""
    _run("compare", locals())


@app.command()
def ancestral(
    tree: TreeFile,
    traits: TraitFile,
    trait: Trait = None,
    states: States = None,
    model: Model = "threshold",
    root: Root = None,
    json: Json = False,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="The table, as .csv or .json. By default TRAIT_ancestral.csv."),
    ] = None,
    figure: Annotated[
        Path | None, Option(metavar="FILE", help="The tree, as .png, .svg or .pdf. By default beside the table.")
    ] = None,
    nexus: Annotated[
        Path | None, Option(metavar="FILE", help="Also save an annotated tree for FigTree or ggtree.")
    ] = None,
    color: Annotated[str | None, Option(metavar="BY", help="classes, probability or mean.")] = None,
    layout: Annotated[str | None, Option(metavar="SHAPE", help="rectangular or fan.")] = None,
    clades: Annotated[
        list[str] | None,
        Option("--clade", metavar="TIP,TIP", help="Report these tips' ancestor, as well as the root. May be repeated."),
    ] = None,
    densities: Annotated[
        Path | None, Option(metavar="FILE", help="Also draw the densities at those ancestors.")
    ] = None,
    species: Species = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    seed: Seed = None,
    device: Device = "cpu",
) -> None:
    """Fit a model, then write and draw the ancestral states."""
    _run("ancestral", locals())


@app.command()
def regress(
    tree: TreeFile,
    traits: TraitFile,
    trait: Trait = None,
    states: States = None,
    covariates: Covariates = None,
    residual: Residual = False,
    method: Annotated[
        str, Option(metavar="NAME", help="nuts, or importance, which is faster and falls back to nuts.")
    ] = "nuts",
    samples: Annotated[int, Option(min=25, metavar="N", help="Draws for each chain.")] = 500,
    warmup: Annotated[int, Option(min=0, metavar="N", help="Warm-up steps for each chain.")] = 150,
    chains: Annotated[int, Option(min=1, metavar="N", help="The number of chains.")] = 2,
    json: Json = False,
    output: Output = None,
    figure: Annotated[
        Path | None,
        Option(metavar="FILE", help="The posteriors, as .png, .svg or .pdf. By default TRAIT_posterior.png."),
    ] = None,
    species: Species = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    seed: Seed = None,
    device: Device = "cpu",
) -> None:
    """Sample the posterior of a phylogenetic probit regression."""
    _run("regress", locals())


@app.command()
def simulate(
    tree: Annotated[
        Path | None,
        typer.Argument(metavar="[TREE]", help="A tree file. Without one, a tree is simulated too.", show_default=False),
    ] = None,
    tips: Annotated[
        int | None, Option(min=2, max=2_000_000, metavar="N", help="Tips in the simulated tree; 100 by default.")
    ] = None,
    model: Model = "threshold",
    parameters: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="A parameter, as fit names it. May be repeated.")
    ] = None,
    num_states: Annotated[int, Option(min=2, max=50, metavar="N", help="States of a discrete trait.")] = 2,
    num_traits: Annotated[int, Option(min=1, max=100_000, metavar="N", help="Independent traits.")] = 1,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="The table, as CSV. By default it is printed.")
    ] = None,
    tree_output: Annotated[
        Path | None, Option(metavar="FILE", help="The simulated tree, as Newick. By default beside the table.")
    ] = None,
    seed: Seed = None,
    device: Device = "cpu",
) -> None:
    """Simulate traits on a tree."""
    _run("simulate", locals())


@app.command()
def demo(
    figure: Annotated[Path, Option(metavar="FILE", help="The figure, as .png, .svg or .pdf.")] = Path(
        "torchthresh_demo.png"
    ),
    seed: Seed = 7,
    device: Device = "cpu",
) -> None:
    """Fit and draw a simulated trait on 839 tips."""
    _run("demo", locals())


def _run(command: str, options: dict[str, object]) -> None:
    from torchthresh.cli import commands
    from torchthresh.cli.invocation import Invocation

    getattr(commands, command)(Invocation(command, options))
