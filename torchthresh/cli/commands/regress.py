"""`torchthresh regress`"""

from dataclasses import replace

from torchthresh.api.posterior import regress
from torchthresh.cli import figures
from torchthresh.cli.arguments import Regress
from torchthresh.cli.commands.effects import draw_effects, predictions, wanted_values
from torchthresh.cli.display import show, show_blocks
from torchthresh.cli.fits import about_trait, show_trait
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.outputs import Outputs, named_after, records
from torchthresh.models.table import model_named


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
        show()
        show_blocks(posterior.blocks())
    facts = {field: getattr(posterior, field) for field in ("priors", "method", "divergences", "pareto_k")}
    facts["sites"] = records(posterior.to_pandas().loc[list(posterior.priors)].reset_index())
    facts |= {"num_trees": len(inputs.trees)} | predictions(arguments, posterior, wanted, column)
    outputs.deliver_table(about_trait(name, column) | facts, "posterior", table)
    if arguments.figure:
        plot, samples = figures.plotting(), posterior.samples
        figures.save_panels(list(samples), lambda each, ax: plot.plot_posterior(samples, each, ax=ax), arguments.figure)
        outputs.wrote(arguments.figure)
    draw_effects(arguments, posterior, column, outputs)
