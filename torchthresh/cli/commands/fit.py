"""`torchthresh fit`"""

from functools import partial

from torchthresh.cli import figures
from torchthresh.cli.arguments import Fit
from torchthresh.cli.display import show, show_fit, show_frame
from torchthresh.cli.fits import fit_many, fit_trait, wants_many
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.outputs import Outputs
from torchthresh.inference.api import fit
from torchthresh.inference.models import model_named

_TOTALS = "trait", "model", "log_likelihood", "num_params", "aic", "aicc", "bic", "converged"


def run(arguments: Fit) -> None:
    inputs = Inputs(arguments, arguments.trait, arguments.covariates)
    model = model_named(arguments.model)
    options = {"covariates": inputs.covariates(), "root": arguments.root, "residual": arguments.residual}
    if wants_many(arguments, inputs):
        if arguments.intervals or arguments.figure:
            raise ValueError("--intervals and --figure are for one trait on one tree.")
        return fit_many(arguments, inputs, [model], partial(fit, model=model.name, **options))

    outputs = Outputs(arguments, figure=arguments.figure)
    found, _, result = fit_trait(arguments, inputs, model, **options)
    estimates = found.estimates()
    header, intervals = ["parameter", "estimate", "std_error"], {}
    if arguments.intervals:
        intervals = result["intervals"] = {name: found.interval(name) for name in estimates}
        header += ["lower_95", "upper_95"]
    if not arguments.json:
        show_fit(found, intervals)
    if inputs.covariate_names:
        tests = found.lr_tests().reset_index()
        result["lr_tests"] = tests.to_dict("records")
        if not arguments.json:
            show("\nLikelihood-ratio tests:")
            show_frame(tests)
    totals = [result[name] for name in _TOTALS]
    rows = [[name, *pair, *intervals.get(name, ()), *totals] for name, pair in estimates.items()]
    outputs.deliver(result, [*header, *_TOTALS], rows)
    if arguments.figure:
        plot = figures.plotting()
        figures.save_panels(list(estimates), lambda name, ax: plot.plot_profile(found, name, ax=ax), arguments.figure)
        outputs.wrote(arguments.figure)
