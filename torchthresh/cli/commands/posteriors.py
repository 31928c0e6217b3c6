"""A posterior's account on the screen and in files, which `regress` and `fit --bayes` share."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchthresh.cli import figures
from torchthresh.cli.outputs import Outputs, records
from torchthresh.results.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd

_FACTS = "priors", "method", "divergences", "pareto_k", "log_evidence", "evidence_error", "doubts"


def posterior_facts(posterior: Posterior) -> dict[str, Any]:
    """What a command's result holds beside the summary."""
    facts = {name: getattr(posterior, name) for name in _FACTS}
    facts["sites"] = records(posterior.to_pandas().loc[list(posterior.priors)].reset_index())
    return facts | {"num_trees": len(posterior.by_tree) or 1}


def summary_table(posterior: Posterior) -> "pd.DataFrame":
    return posterior.summary().rename_axis("parameter").reset_index()


def draw_posteriors(posterior: Posterior, path: Path, outputs: Outputs) -> None:
    plot, samples = figures.plotting(), posterior.samples
    figures.save_panels(list(samples), lambda name, ax: plot.plot_posterior(samples, name, ax=ax), path)
    outputs.wrote(path)
