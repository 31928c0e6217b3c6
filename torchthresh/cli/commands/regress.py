"""`torchthresh regress`"""

from dataclasses import replace
from typing import TYPE_CHECKING

from torchthresh.cli import figures
from torchthresh.cli.arguments import Regress
from torchthresh.cli.commands.effects import draw_effects, predictions, wanted_values
from torchthresh.cli.display import show, show_frame, show_table
from torchthresh.cli.fits import about_trait, show_trait
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.outputs import Outputs, named_after
from torchthresh.inference.bayes.posterior import RegressionPosterior
from torchthresh.inference.bayes.regression import regress
from torchthresh.inference.models import model_named
from torchthresh.messages import counted

if TYPE_CHECKING:
    import pandas as pd


def run(arguments: Regress) -> None:
    inputs = Inputs(arguments, arguments.trait, arguments.covariates)
    name, wanted = inputs.trait_names[0], wanted_values(arguments, inputs)
    if arguments.figure is None and not arguments.json:
        arguments = replace(arguments, figure=named_after(name, "_posterior.png"))
    outputs = Outputs(arguments, figure=arguments.figure, effects=arguments.effects)
    column = inputs.trait(name, [model_named("threshold")])
    show_trait(arguments, name, column)
    posterior = regress(
        inputs.trees if len(inputs.trees) > 1 else inputs.trees[0],
        column.y,
        inputs.covariates(),
        residual=arguments.residual,
        method=arguments.method,
        num_samples=arguments.samples,
        warmup=arguments.warmup,
        num_chains=arguments.chains,
    )
    table = posterior.summary().rename_axis("parameter").reset_index()
    if not arguments.json:
        _show_posterior(posterior, table)
    facts = {field: getattr(posterior, field) for field in ("priors", "method", "divergences", "pareto_k")}
    facts |= {"num_trees": len(inputs.trees)} | predictions(arguments, posterior, wanted, column)
    outputs.deliver_table(about_trait(name, column) | facts, "posterior", table)
    if arguments.figure:
        plot, samples = figures.plotting(), posterior.samples
        figures.save_panels(list(samples), lambda each, ax: plot.plot_posterior(samples, each, ax=ax), arguments.figure)
        outputs.wrote(arguments.figure)
    draw_effects(arguments, posterior, column, outputs)


def _show_posterior(posterior: RegressionPosterior, table: "pd.DataFrame") -> None:
    show("\nPriors, where intercept is the root mean with covariates at their means:")
    show_table(["site", "prior"], list(posterior.priors.items()))
    if posterior.method == "nuts":
        detail = f"NUTS, with {counted(posterior.divergences, 'divergence')}"
    else:
        detail = f"importance sampling, with Pareto k {posterior.pareto_k:.2f}"
    if posterior.by_tree:
        detail += f", over {counted(len(posterior.by_tree), 'tree')} that count equally"
    show(f"\nPosterior and 95% intervals, by {detail}:")
    show_frame(table)
    show()
