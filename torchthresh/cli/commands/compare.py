"""`torchthresh compare`"""

from functools import partial
from typing import TYPE_CHECKING, Any

from torchthresh.api.columns import Column, Models
from torchthresh.api.fitting import compare_many
from torchthresh.cli.arguments import Compare
from torchthresh.cli.display import say, show, show_frame
from torchthresh.cli.fits import about_trait, check_none_lost, fit_all, show_trait, wants_many
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.outputs import Outputs, records
from torchthresh.inference.runs.fanout import RunOptions
from torchthresh.models.named import Options
from torchthresh.models.table import NOT_DEFAULT, choose_models, model_named
from torchthresh.progress import progress_bar
from torchthresh.results.trees import compare_summary

if TYPE_CHECKING:
    import pandas as pd


def run(arguments: Compare) -> None:
    inputs = Inputs(arguments, arguments.trait, arguments.covariates)
    models = _models(arguments)
    rank = partial(compare_many, models, options=Options(inputs.covariates(), arguments.root))
    if arguments.summary and len(inputs.trees) == 1:
        raise ValueError("--summary is for a sample of trees. Add --all-trees or --burnin, or use --output.")
    if wants_many(arguments, inputs):
        return fit_all(arguments, inputs, models, rank, partial(_conclude, arguments, models))

    outputs = Outputs(arguments)
    name = inputs.trait_names[0]
    column = inputs.trait(name, models)
    with progress_bar("Fitting", None) as tick:
        table = rank(inputs.trees[0], column, run=RunOptions(progress=tick))
    show_trait(arguments, name, column)
    if not arguments.json:
        show()
        show_frame(table.assign(best=table["delta_aic"] == 0))
    result = about_trait(name, column) | _conclude(arguments, models, table, [column], outputs)
    outputs.deliver_table(result, "models", table)
    check_none_lost(table, None)


def _models(arguments: Compare) -> Models:
    names = [name.strip() for given in arguments.models or () for name in given.split(",")]
    if "all" in names:
        if len(names) > 1:
            raise ValueError("--models takes all, or a list of names, but not both.")
        return "all"
    if names and arguments.rates:
        names.append("mk-custom")
    return [model_named(name) for name in dict.fromkeys(names)] or None


def _conclude(
    arguments: Compare, models: Models, table: "pd.DataFrame", columns: list[Column], outputs: Outputs
) -> dict[str, Any]:
    """What was left out, and over a sample of trees the summary."""
    result: dict[str, Any] = {}
    if not isinstance(models, list):
        kinds = dict.fromkeys(column.kind for column in columns)
        each = [choose_models(kind, models == "all", bool(arguments.rates))[1] for kind in kinds]
        result["left_out"] = {name: reason for reasons in each for name, reason in reasons.items()}
        if not arguments.json:
            _show_left_out(result["left_out"], for_some=len(each) > 1)
    without = [name for name in table["model"].unique() if "tip_variance" not in model_named(name).options]
    if without and (arguments.std_error or arguments.tip_variance):
        say(f"These take no noise at the tips, and were fitted without it: {', '.join(without)}.")
    if "tree" in table and table["tree"].nunique() > 1:
        summary = compare_summary(table)
        result["summary"] = records(summary)
        if not arguments.json:
            show(f"\nOver {table['tree'].nunique():,} trees: the mean weight and median delta_aic, with 95% ranges.")
            show_frame(summary.round(3))
            show("The ranges are the spread among the trees. They are not confidence intervals.")
        if arguments.summary:
            outputs.save_table(arguments.summary, summary)
    return result


def _show_left_out(reasons: dict[str, str], for_some: bool) -> None:
    if reasons:
        show("\nLeft out, for one trait or more:" if for_some else "\nLeft out:")
    for reason in sorted(set(reasons.values()), key=lambda each: (each != NOT_DEFAULT, each)):
        remedy = "; --models all adds them" if reason == NOT_DEFAULT else ""
        show(f"  {', '.join(name for name in reasons if reasons[name] == reason)} ({reason}{remedy})")
