"""`torchthresh regress`"""

from dataclasses import replace

from torchthresh.api.posterior import regress
from torchthresh.cli.arguments import Regress
from torchthresh.cli.commands.effects import draw_effects, predictions, wanted_values
from torchthresh.cli.commands.posteriors import draw_posteriors, posterior_facts, summary_table
from torchthresh.cli.display import show, show_blocks
from torchthresh.cli.fits import about_trait, show_trait
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.outputs import Outputs, named_after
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
        inputs.tree_or_trees,
        column.y,
        inputs.covariates(),
        residual=arguments.residual,
        method=arguments.method,
        num_samples=arguments.samples,
        warmup=arguments.warmup,
        num_chains=arguments.chains,
    )
    if not arguments.json:
        show()
        show_blocks(posterior.account())
    facts = posterior_facts(posterior) | predictions(arguments, posterior, wanted, column)
    outputs.deliver_table(about_trait(name, column) | facts, "posterior", summary_table(posterior))
    if arguments.figure:
        draw_posteriors(posterior, arguments.figure, outputs)
    draw_effects(arguments, posterior, column, outputs)
