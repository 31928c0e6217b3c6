"""`scan`"""

import math
from collections import Counter
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.inference.columns import Column
from torchthresh.inference.data import Data, as_trait, looks_discrete
from torchthresh.inference.ml.fitting import fit_one
from torchthresh.inference.ml.results import Fit
from torchthresh.inference.runs.batch import LostFitWarning, Progress
from torchthresh.inference.runs.fanout import run_jobs
from torchthresh.inference.runs.jobs import Job
from torchthresh.inference.scan.linear import scan_continuous
from torchthresh.inference.scan.patterns import Patterns, as_matrix, find_patterns
from torchthresh.inference.scan.probit import scan_discrete
from torchthresh.io.text import PathLike
from torchthresh.messages import DataWarning, collected, counted, listed, warn, warn_again
from torchthresh.tree import Tree

if TYPE_CHECKING:
    import pandas as pd

_MOST_IN_A_JOB, _TIPS_IN_A_JOB = 256, 2**17
# A journal's keys hold the null's estimates, so these must not depend on the last bits of a search.
_DECIMALS = 6
_LOST = "was lost"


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
    `statistic`; `p_value`; Benjamini and Hochberg's `q_value`; `separates`; `num_observed`; and a `note` if it has no
    test. One that `separates` the trait has an infinite slope, and is tested by the limit of its likelihood. The
    table's `attrs` hold the `null` fit's estimates, `num_patterns`, and `inflation`: the median statistic over that
    which chance gives.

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

    if isinstance(y, Column):
        y, discrete = y.y, y.states is not None
    else:
        discrete = looks_discrete(y := as_trait(tree, y))
    names, matrix = as_matrix(tree, candidates)
    null = _null_fit(tree, y, covariates, discrete, residual)
    data, options = null._family.data, _options(null)
    patterns = find_patterns(matrix, data.observed.cpu().numpy(), options["design"])
    size, count = max(8, min(_MOST_IN_A_JOB, _TIPS_IN_A_JOB // tree.num_tips)), len(patterns.distinct)
    batches = [patterns.distinct[start : start + size] for start in range(0, count, size)]
    work = scan_discrete if discrete else scan_continuous
    jobs = [Job(tree, data.y, "scan", options | {"patterns": batch}, work) for batch in batches]
    results = run_jobs(jobs, executor, journal, progress)

    table = pd.DataFrame({"candidate": names} | _columns(results, batches, patterns))
    tested = table["statistic"].notna()
    statistics = table["statistic"].to_numpy()
    if discrete and residual:
        statistics = statistics / _williams(patterns, data)
    p_values = _p_values(statistics, patterns.num_observed, options["design"].shape[1], discrete)
    table.insert(4, "p_value", p_values)
    table.insert(5, "q_value", np.nan)
    table.loc[tested, "q_value"] = false_discovery_control(p_values[tested]) if tested.any() else np.nan
    _review(table, results)
    table.attrs = {
        "null": null.to_dict(),
        "num_patterns": count,
        "inflation": float(table["statistic"].median()) / 0.454936 if tested.any() else math.nan,
        "lost": int((table["note"] == _LOST).sum()),
        "versions": dict(Counter(each["version"] for each in results if each["version"])),
    }
    return table


def _null_fit(tree: Tree, y: Any, covariates: Any, discrete: bool, residual: bool) -> Fit:
    with collected() as notes:
        null = fit_one(tree, y, "threshold" if discrete else "bm", covariates, residual=residual)
    for note in notes:
        if "on a bound for 'heritability'," not in str(note):  # The scan has no use for its standard error.
            warn(str(note), type(note))
    if not null.converged:
        raise ValueError("The null model has no clear optimum, so nothing can be tested against it. Try fit on it.")
    return null


def _options(null: Fit) -> dict[str, Any]:
    """The null, as each job takes it."""
    data, params = null._family.data, null.params
    centres, scales = (each.cpu().numpy() for each in data.centre_and_scale())
    design = np.column_stack([np.ones(data.tree.num_tips), (data.design.cpu().numpy() - centres) / scales])
    options = {"design": design, "heritability": round(params.get("heritability", 1.0), 2 * _DECIMALS - 3)}
    if not null._discrete:
        return options
    unit, slopes = math.sqrt(data.tree.height), np.array([params[name] for name in data.slopes])
    gaps = np.log(np.diff(params.get("thresholds", [0.0])) / unit)
    start = np.concatenate([[(params["root_mean"] + slopes @ centres) / unit], slopes * scales / unit, gaps])
    return options | {"start": start.round(_DECIMALS)}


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


def _williams(patterns: Patterns, data: Data) -> Floats:
    """Williams's (1976) correction, by candidate. With noise at the tips, a rare gene's ratio is too large on average.

    For a table of two by two it is a function of the margins, which is written here by their kurtoses.
    """

    def kurtosis(values: Floats) -> Floats:
        squares = (values - np.nanmean(values, axis=-1, keepdims=True)) ** 2
        return np.asarray(np.nanmean(squares**2, axis=-1) / np.nanmean(squares, axis=-1) ** 2)

    states = data.weights[data.observed].argmax(1).double().cpu().numpy()
    of_trait, of_candidates = kurtosis(states) if np.ptp(states) else 1.0, np.append(kurtosis(patterns.distinct), 0.0)
    return np.asarray(
        1 + (of_trait + 2) * (of_candidates[patterns.which] + 2) / (6 * patterns.num_observed.clip(min=1))
    )


def _p_values(statistics: Floats, counts: Any, num_slopes: int, discrete: bool) -> Floats:
    """For a continuous trait, the ratio is a function of Fisher's F."""
    from scipy.special import chdtrc, fdtrc

    if discrete:
        return np.asarray(chdtrc(1, statistics))
    spare = np.maximum(counts - num_slopes - 1, 1)
    return np.asarray(fdtrc(1, spare, np.expm1(statistics.clip(min=0.0) / np.maximum(counts, 1)) * spare))


def _review(table: "pd.DataFrame", results: list[dict[str, Any]]) -> None:
    warn_again(dict.fromkeys(tuple(note) for each in results for note in each["warnings"]))
    for note, names in table[table["note"] != ""].groupby("note", sort=False)["candidate"]:
        subject = f"{counted(len(names), 'candidate')} ({listed(names)})"
        if note == _LOST:
            reason = next(each["error"] for each in results if each["version"] is None).rstrip(".")
            warn(f"The tests of {subject} were lost, for a reason other than the data: {reason}.", LostFitWarning)
        else:
            warn(f"No test is given for {subject}: {'it' if len(names) == 1 else 'each'} {note}.", DataWarning)
