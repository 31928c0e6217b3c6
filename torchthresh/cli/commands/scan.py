"""`torchthresh scan`"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torchthresh.api.scan import scan
from torchthresh.cli import figures
from torchthresh.cli.arguments import Scan
from torchthresh.cli.display import show, show_frame, show_text
from torchthresh.cli.fits import about_trait, check_none_lost, errors_about, fanned_out, journal_for, show_trait
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.outputs import Outputs, named_after
from torchthresh.io import Traits
from torchthresh.messages import counted, rewritten
from torchthresh.remedies import Message

if TYPE_CHECKING:
    import pandas as pd

_SHOWN, _INFLATED = 20, 1.5


def run(arguments: Scan) -> None:
    inputs = Inputs(arguments, arguments.trait, arguments.covariates)
    name = inputs.trait_names[0]
    journal = journal_for(arguments.journal, arguments.output, [arguments.tree, arguments.traits, arguments.matrix])
    arguments = replace(arguments, journal=journal)
    if not arguments.json:
        output = arguments.output or named_after(name, "_scan.csv")
        arguments = replace(arguments, output=output, figure=arguments.figure or output.with_suffix(".png"))
    outputs = Outputs(arguments, figure=arguments.figure, journal=arguments.journal)
    column = inputs.column(name, None, arguments.states, with_errors=False)
    show_trait(arguments, name, column)
    candidates = _candidates(arguments, inputs)
    with fanned_out(arguments, "Testing") as run, errors_about(f"{arguments.traits}, column {name!r}"):
        table = scan(
            inputs.trees[0], column, candidates, inputs.covariates(), residual=arguments.residual, **run._asdict()
        )
    if not arguments.json:
        _show(table, candidates)
    facts = {key: table.attrs[key] for key in ("null", "num_patterns", "inflation")}
    result = about_trait(name, column) | facts | {"fitted_by": table.attrs["versions"]}
    # JSON has no infinity, so the sign of a slope is kept apart too.
    ranked = table.assign(sign=np.sign(table["slope"]).astype("Int64")).sort_values("p_value", kind="stable")
    outputs.deliver_table(result | {"matrix_names_from": candidates.names_from}, "results", ranked)
    check_none_lost(table, arguments.journal)
    if table["p_value"].isna().all():
        raise ValueError(f"No column of {arguments.matrix} could be tested.")
    if arguments.figure:
        figures.save(figures.plotting().plot_quantiles(table), arguments.figure)
        outputs.wrote(arguments.figure)


def _candidates(arguments: Scan, inputs: Inputs) -> Traits:
    """The matrix may be the table of traits itself."""
    if arguments.matrix.resolve() != arguments.traits.resolve() or arguments.matrix_sheet:
        with rewritten(_for_matrix):
            return inputs.read_table(arguments.matrix, arguments.matrix_species, arguments.matrix_sheet)
    return inputs.table.without_columns([inputs.trait_names[0], *inputs.covariate_names])


def _for_matrix(message: Message) -> Message:
    """The matrix has options of its own, in place of the table's."""
    return message.with_arguments({"species": "matrix_species", "sheet": "matrix_sheet"})


def _show(table: "pd.DataFrame", candidates: Traits) -> None:
    facts, tested = table.attrs, table.dropna(subset="p_value")
    show(
        f"Candidates: {len(table):,}, in {counted(facts['num_patterns'], 'pattern')}, named by {candidates.names_from}"
    )
    if (share := facts["null"]["params"].get("heritability")) is not None:
        show(f"Heritability: {share:.3g} under the null, and held there")
    show(f"\n{(tested['q_value'] < 0.05).sum():,} of {counted(len(tested), 'test')} have q below 0.05. The strongest:")
    strongest = tested.sort_values("p_value", kind="stable").head(_SHOWN)
    shown = [name for name in strongest if name != "note"]
    show_frame(strongest[[*shown, "note"] if (strongest["note"] != "").any() else shown])
    show()
    if doubtful := int(((tested["q_value"] < 0.05) & (tested["note"] != "")).sum()):
        show_text(
            f"Of those with q below 0.05, {doubtful:,} {'rests' if doubtful == 1 else 'rest'} on few changes, so a "
            "coincidence could explain the result. The evidence lies in the changes, not in the number of tips."
        )
    if separating := int(tested["separates"].sum()):
        show_text(
            f"{counted(separating, 'candidate')} {'separates' if separating == 1 else 'separate'} the trait: "
            "all the tips that have one, or all that lack it, "
            "are alike. The slope is then infinite, and the test uses the likelihood's limit."
        )
    if len(tested) >= 100:
        show(f"The median statistic is {facts['inflation']:.2f} times what chance gives.")
    if len(tested) >= 100 and facts["inflation"] > _INFLATED:
        show_text("Either many candidates go with the trait, or the tree misses some of the tips' relatedness.")
