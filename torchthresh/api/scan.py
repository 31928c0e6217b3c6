"""`scan`"""

import math
from collections import Counter
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from torchthresh.api.batch import LostFitWarning
from torchthresh.api.columns import Column
from torchthresh.api.single import fit_one
from torchthresh.compiled import Floats
from torchthresh.inference.runs.fanout import Progress, RunOptions, run_jobs
from torchthresh.inference.runs.jobs import Job
from torchthresh.inference.scan.changes import FEW, candidates_changes, note_on_changes, traits_changes
from torchthresh.inference.scan.linear import scan_continuous
from torchthresh.inference.scan.null import null_options
from torchthresh.inference.scan.patterns import Patterns, as_matrix, find_patterns
from torchthresh.inference.scan.probit import scan_discrete
from torchthresh.inference.scan.significance import f_tests, ratio_tests, residual_df
from torchthresh.io.text import PathLike
from torchthresh.messages import DataWarning, FitWarning, counted, listed, warn, warn_again
from torchthresh.models.data import as_trait
from torchthresh.models.named import Options
from torchthresh.models.table import MODELS
from torchthresh.tree import Tree

if TYPE_CHECKING:
    import pandas as pd

_MOST_IN_A_JOB, _TIPS_IN_A_JOB = 256, 2**17
_LOST = "was lost"
_SIGNIFICANT = 0.05


def scan(
    tree: Tree,
    y: Any,
    candidates: Any,
    covariates: Any = None,
    *,
    residual: bool = True,
    executor: Executor | None = None,
    journal: PathLike | None = None,
    progress: Progress | None = None,
) -> "pd.DataFrame":
    """Test each of many genes, or other columns, against one trait, by the likelihood ratio of a regression.

    The table has a row for each `candidate`, in the order given: its `slope`, on the scale of `fit`; `std_error`;
    `statistic`; `p_value`; Benjamini and Hochberg's `q_value`; `separates`; `num_observed`; `note`; and `changes`.
    One that `separates` the trait has an infinite slope, and is tested by the limit of its likelihood. The table's
    `attrs` hold the `null` fit's estimates, `num_patterns`, and `inflation`: the median statistic over that which
    chance gives.

    `changes` is the candidate's least number of changes on the tree, over the tips of its test. For one with more than
    eight values, it counts changes between below and above the mean. The `note` says why a candidate has no test, or
    that its test rests on so few changes, of the candidate or of the trait, that a coincidence could explain it.

    Args:
        y: A binary, ordered or continuous trait, as for `fit`.
        candidates: A `Traits`, a dict of columns, or a table. A tip that lacks one is left out of that test.
        covariates: For the null and every test alike.
        residual: Whether the null has a `heritability`. The tests hold it at that estimate, and for a discrete
            trait their p-values have Williams's correction for rare candidates.
        executor, journal, progress: As for `fit`. They take the candidates in batches.
    """
    import pandas as pd
    from scipy.stats import false_discovery_control

    column = y if isinstance(y, Column) else Column.of(as_trait(tree, y))
    names, matrix = as_matrix(tree, candidates)
    model, given = MODELS["threshold" if column.states else "bm"], Options(covariates, residual=residual)
    null = fit_one(model, tree, column.y, given, column.state_names, errors_unwanted=["heritability"])
    if not null.converged:
        raise ValueError("The null model has no clear optimum, so nothing can be tested against it. Try fit on it.")
    data, options, is_least_squares = null.spec.data, null_options(null.mle), null.spec.regression().is_least_squares
    observed = data.observed.cpu().numpy()
    patterns = find_patterns(matrix, observed, options["design"])
    size, count = max(8, min(_MOST_IN_A_JOB, _TIPS_IN_A_JOB // tree.num_tips)), len(patterns.distinct)
    batches = [patterns.distinct[start : start + size] for start in range(0, count, size)]
    work = scan_continuous if is_least_squares else scan_discrete
    jobs = [Job(tree, data.y, "scan", options | {"patterns": batch}, work) for batch in batches]
    results = run_jobs(jobs, RunOptions(executor, journal, progress))

    table = pd.DataFrame({"candidate": names} | _columns(results, batches, patterns))
    tested = table["statistic"].notna()
    if is_least_squares:
        spare = residual_df(patterns, options["design"], observed)
        p_values = f_tests(table["statistic"].to_numpy(), patterns.num_observed, spare)
        table["std_error"] *= np.sqrt(patterns.num_observed / spare)
    else:
        p_values = ratio_tests(table["statistic"].to_numpy(), patterns, data, corrected=residual)
    table.insert(4, "p_value", p_values)
    table.insert(5, "q_value", np.nan)
    table.loc[tested, "q_value"] = false_discovery_control(p_values[tested]) if tested.any() else np.nan
    _review(table, results)
    table["changes"] = candidates_changes(tree, matrix, observed)
    of_trait = traits_changes(data, matrix).tolist() if column.states else [None] * len(names)
    notes = list(map(note_on_changes, table["changes"].tolist(), of_trait))
    table["note"] = table["note"].where(~tested, notes)
    _warn_of_coincidences(table)
    table.attrs = {
        "null": null.to_dict(),
        "num_patterns": count,
        "inflation": float(table["statistic"].median()) / 0.454936 if tested.any() else math.nan,
        "lost": int((table["note"] == _LOST).sum()),
        "versions": dict(Counter(each["version"] for each in results if each["version"])),
    }
    return table


def _columns(results: list[dict[str, Any]], batches: list[Floats], patterns: Patterns) -> dict[str, Any]:
    def gathered(name: str) -> Floats:
        """By candidate. The last entry is for those that have no pattern."""
        parts = [each.get(name, [None] * len(batch)) for each, batch in zip(results, batches, strict=True)]
        return np.array([*(value for part in parts for value in part), None], dtype=np.float64)[patterns.which]

    statistic, infinite, converged = gathered("statistic"), np.nan_to_num(gathered("infinite")), gathered("converged")
    failures = [_LOST if each["version"] is None else each.get("error", "") for each in results]
    failed = np.array([*np.repeat(failures, [len(batch) for batch in batches]), ""], dtype=object)[patterns.which]
    notes = np.where(patterns.which < 0, np.array(patterns.notes, dtype=object), failed)
    notes[(notes == "") & np.isnan(statistic)] = "leaves the trait with no variation"
    notes[(notes == "") & (converged == 0)] = "did not converge"
    tested = notes == ""
    slopes = np.where(infinite == 0, gathered("slope"), np.copysign(np.inf, infinite))
    return {
        "slope": np.where(tested, slopes / patterns.scales, np.nan),
        "std_error": np.where(tested, gathered("std_error") / np.abs(patterns.scales), np.nan),
        "statistic": np.where(tested, statistic, np.nan),
        "separates": tested & (infinite != 0),
        "num_observed": patterns.num_observed,
        "note": notes.astype(str),
    }


def _review(table: "pd.DataFrame", results: list[dict[str, Any]]) -> None:
    warn_again(dict.fromkeys(tuple(note) for each in results for note in each["warnings"]))
    for note, names in table[table["note"] != ""].groupby("note", sort=False)["candidate"]:
        subject = f"{counted(len(names), 'candidate')} ({listed(names)})"
        if note == _LOST:
            reason = next(each["error"] for each in results if each["version"] is None).rstrip(".")
            warn(f"The tests of {subject} were lost, for a reason other than the data: {reason}.", LostFitWarning)
        else:
            warn(f"No test is given for {subject}: {'it' if len(names) == 1 else 'each'} {note}.", DataWarning)


def _warn_of_coincidences(table: "pd.DataFrame") -> None:
    doubtful = table[(table["q_value"] < _SIGNIFICANT) & (table["note"] != "")].sort_values("p_value", kind="stable")
    if count := len(doubtful):
        warn(
            f"{counted(count, 'candidate')} with q below {_SIGNIFICANT} ({listed(doubtful['candidate'])}) "
            f"{'rests' if count == 1 else 'rest'} on {FEW} changes or fewer, in the candidate or in the trait, as the "
            "note says. So few events are weak evidence, whatever the p-value: anything else that changed on the same "
            "branches would do as well.",
            FitWarning,
        )
