"""A class for each command: its docstring is the help, and its fields are the arguments. Nothing here imports torch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from torchthresh.cli.options import (
    Analysis,
    Batch,
    Common,
    Covariates,
    Drawing,
    Known,
    Mending,
    Model,
    Modelled,
    Option,
    OverTrees,
    Rates,
    Residual,
    Root,
    Seed,
    Several,
    Trait,
    Workers,
    file_option,
)

Bootstrap = Annotated[
    int, Option(min=0, metavar="N", help="Find the tests' p-values by refitting up to this many simulated traits.")
]
Predict = Annotated[
    list[str] | None,
    Option(metavar="NAME=A,B", help="Predict the trait at these values of a covariate. May be repeated."),
]
Samples = Annotated[int | None, Option(min=50, metavar="N", help="Draws from the posterior; 1000 by default.")]
Effects = Annotated[Path | None, file_option("Draw each covariate's effect, as .png, .svg or .pdf.")]


@dataclass(kw_only=True)
class Fit(Batch):
    """Fit a model by maximum likelihood, or sample its posterior."""

    model: Model = "threshold"
    covariates: Covariates = None
    residual: Residual = False
    bayes: Annotated[bool, Option("--bayes", help="Sample the posterior, and give the model's evidence.")] = False
    samples: Samples = None
    intervals: Annotated[bool, Option("--intervals", help="Add 95% profile-likelihood intervals.")] = False
    figure: Annotated[
        Path | None, file_option("Save the likelihood profiles, or the posteriors, as .png, .svg or .pdf.")
    ] = None
    check: Annotated[bool, Option("--check", help="Set the data against traits simulated from the fit.")] = False
    check_figure: Annotated[Path | None, file_option("The figure of --check. By default TRAIT_check.png.")] = None
    simulations: Annotated[int | None, Option(min=19, metavar="N", help="Traits for --check; 1000 by default.")] = None
    bootstrap: Bootstrap = 0
    predict: Predict = None
    effects: Effects = None
    save: Annotated[Path | None, file_option("Save the fit, with its tree and data, for load_fit in Python.")] = None
    save_residuals: Annotated[Path | None, file_option("Save each tip's raw and whitened residuals, as CSV.")] = None
    summary: Annotated[Path | None, file_option("Save the estimates pooled over a sample of trees, as CSV.")] = None


@dataclass(kw_only=True)
class Compare(Batch):
    """Rank models by AIC."""

    models: Annotated[
        list[str] | None,
        Option("--model", "--models", metavar="A,B", help="The models, or all. By default, the quickest few."),
    ] = None
    covariates: Covariates = None
    summary: Annotated[Path | None, file_option("Save the summary over a sample of trees, as CSV.")] = None


@dataclass(kw_only=True)
class Reconstructing(Drawing, Modelled, Several):
    """A command that finds a trait's ancestors."""

    model: Model = "threshold"
    models: Annotated[
        list[str] | None,
        Option(
            "--models", metavar="A,B", help="Average over these models, by their evidence. Or give default, or all."
        ),
    ] = None
    covariates: Covariates = None
    residual: Residual = False
    at_estimates: Annotated[
        bool, Option("--at-estimates", help="Take the parameters as known, instead of averaging over them.")
    ] = False
    samples: Samples = None


@dataclass(kw_only=True)
class Ancestral(Reconstructing):
    """Find the ancestral states, averaged over the model's parameters; then write and draw them."""

    fixed_root: Annotated[
        bool,
        Option(
            "--fixed-root", help="Take the fitted root as known, as Hiscott et al. do, instead of integrating it out."
        ),
    ] = False
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="The table, as .csv or .json. By default TRAIT_ancestral.csv."),
    ] = None
    figure: Annotated[Path | None, file_option("The tree, as .png, .svg or .pdf. By default beside the table.")] = None
    nexus: Annotated[Path | None, file_option("Also save an annotated tree for FigTree or ggtree.")] = None
    clades: Annotated[
        list[str] | None,
        Option("--clade", metavar="TIP,TIP", help="Report these tips' ancestor, as well as the root. May be repeated."),
    ] = None
    densities: Annotated[Path | None, file_option("Also draw the densities at those ancestors.")] = None
    liability: Annotated[Path | None, file_option("Also draw the liability, or the trait, against time.")] = None
    color: Annotated[
        str | None, Option(metavar="BY", help="Colour branches by classes, probability, along, mean, hidden or none.")
    ] = None
    nodes: Annotated[str | None, Option(metavar="SHAPE", help="Draw pies or bars at the nodes.")] = None


@dataclass(kw_only=True)
class History(Reconstructing):
    """Count, place and date the changes of a trait."""

    maps: Annotated[int, Option(min=1, max=1_000_000, metavar="N", help="The number of stochastic maps.")] = 1000
    bayes: Annotated[
        bool, Option("--bayes", help="Use the root's normal prior too, where the root is the only parameter.")
    ] = False
    hidden: Annotated[bool, Option("--hidden", help="Map a Markov model's hidden states too.")] = False
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="The summary, as .csv or .json. By default TRAIT_history.csv."),
    ] = None
    figure: Annotated[Path | None, file_option("The tree, as .png, .svg or .pdf. By default beside the table.")] = None
    timeline: Annotated[
        Path | None, file_option("The figure of the counts, and of lineages through time. By default beside the tree.")
    ] = None
    branches: Annotated[Path | None, file_option("Save the chance of a change on each branch, as CSV.")] = None
    lineages: Annotated[Path | None, file_option("Save the lineages in each state through time, as CSV.")] = None
    simmap: Annotated[Path | None, file_option("Save the maps, for phytools' read.simmap.")] = None


@dataclass(kw_only=True)
class Signal(Several):
    """Test for phylogenetic signal, by lambda and D."""

    simulations: Annotated[int, Option(min=19, metavar="N", help="Simulated traits for D.")] = 1000
    bootstrap: Bootstrap = 0


@dataclass(kw_only=True)
class Regress(Known, OverTrees):
    """Sample the posterior of a phylogenetic probit regression."""

    trait: Trait = None
    covariates: Covariates = None
    residual: Residual = False
    predict: Predict = None
    effects: Effects = None
    method: Annotated[
        str, Option(metavar="NAME", help="nuts, or importance, which is faster and falls back to nuts.")
    ] = "nuts"
    samples: Annotated[int, Option(min=25, metavar="N", help="Draws for each chain.")] = 500
    warmup: Annotated[int, Option(min=0, metavar="N", help="Warm-up steps for each chain.")] = 150
    chains: Annotated[int, Option(min=1, metavar="N", help="The number of chains.")] = 2
    figure: Annotated[
        Path | None, file_option("The posteriors, as .png, .svg or .pdf. By default TRAIT_posterior.png.")
    ] = None


@dataclass(kw_only=True)
class Correlate(Several):
    """Ask whether traits evolve together.

    Two traits are fitted by maximum likelihood. More, or an unordered trait, or a sample of trees, are sampled.
    """

    trait: Annotated[
        list[str] | None, Option("--trait", metavar="COLUMN", help="A trait's column. Give two or more.")
    ] = None
    states: Annotated[
        list[str] | None,
        Option("--states", metavar="COLUMN=A,B", help="A column's states, from lowest to highest. May be repeated."),
    ] = None  # type: ignore[assignment]
    unordered: Annotated[
        list[str] | None,
        Option("--unordered", metavar="COLUMN", help="A column whose states have no order. May be repeated."),
    ] = None
    continuous: Annotated[
        list[str] | None,
        Option("--continuous", metavar="COLUMN", help="A column of measurements. May be repeated."),
    ] = None
    root: Root = None
    bayes: Annotated[bool, Option("--bayes", help="Sample the posterior, even for two traits.")] = False
    residual: Annotated[
        bool, Option("--residual", help="Sample, with noise at the tips that has correlations of its own.")
    ] = False
    samples: Annotated[int | None, Option(min=10, metavar="N", help="Draws for each chain; 500 by default.")] = None
    warmup: Annotated[int | None, Option(min=0, metavar="N", help="Warm-up draws for each; 100 by default.")] = None
    chains: Annotated[int | None, Option(min=1, metavar="N", help="The number of chains; 2 by default.")] = None
    equal_trees: Annotated[
        bool, Option("--equal-trees", help="Let every tree count equally, however well it explains the traits.")
    ] = False
    figure: Annotated[
        Path | None,
        file_option("Mirrored trees, or a matrix if it samples, as .png, .svg or .pdf. By default a .png is saved."),
    ] = None


@dataclass(kw_only=True)
class Scan(Workers, Analysis):
    """Test each of thousands of genes, or other columns, against one trait."""

    matrix: Annotated[
        Path,
        typer.Argument(metavar="MATRIX", help="The candidates, with the tips in rows or columns.", show_default=False),
    ]
    trait: Trait = None
    covariates: Covariates = None
    residual: Annotated[
        bool, Option("--residual/--no-residual", help="Allow noise at the tips, whose share is found under the null.")
    ] = True
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="The table, as .csv or .json. By default TRAIT_scan.csv."),
    ] = None
    figure: Annotated[
        Path | None, file_option("The quantile plot, as .png, .svg or .pdf. By default beside the table.")
    ] = None
    matrix_species: Annotated[
        str | None, Option(metavar="COLUMN", help="The matrix's column of tip names, if it is not found.")
    ] = None
    matrix_sheet: Annotated[str | None, Option(metavar="NAME", help="The matrix's sheet, in a workbook.")] = None


@dataclass(kw_only=True)
class Simulate(Mending):
    """Simulate traits on a tree."""

    tree: Annotated[
        Path | None,
        typer.Argument(metavar="[TREE]", help="A tree file. Without one, a tree is simulated too.", show_default=False),
    ] = None
    tips: Annotated[
        int | None, Option(min=2, max=2_000_000, metavar="N", help="Tips in the simulated tree; 100 by default.")
    ] = None
    model: Model = "threshold"
    parameters: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="A parameter, as fit names it. May be repeated.")
    ] = None
    rates: Rates = None
    num_states: Annotated[int, Option(min=2, max=50, metavar="N", help="States of a discrete trait.")] = 2
    num_traits: Annotated[int, Option(min=1, max=100_000, metavar="N", help="Independent traits.")] = 1
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="The table, as CSV. By default it is printed.")
    ] = None
    tree_output: Annotated[Path | None, file_option("The simulated tree, as Newick. By default beside the table.")] = (
        None
    )


@dataclass(kw_only=True)
class Example:
    """Write the simulated files that the manual uses."""

    folder: Annotated[Path, typer.Argument(metavar="[FOLDER]", help="Where to put them.")] = Path()


@dataclass(kw_only=True)
class Demo(Common):
    """Fit and draw a simulated trait on 839 tips."""

    figure: Annotated[Path, file_option("The figure, as .png, .svg or .pdf.")] = Path("torchthresh_demo.png")
    seed: Seed = 7
