"""The rows of a batch as pandas tables."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from torchthresh.remedies import Message, Wording, in_python

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]
"""A fit's `trait`, `tree` and `model`, with what `run_jobs` gives."""

_FIELDS = ["num_params", "log_likelihood", "aic", "aicc", "bic"]


def is_lost(row: Row) -> bool:
    return row["version"] is None


def estimates_table(rows: list[Row], wording: Wording = in_python) -> "pd.DataFrame":
    """With a column for each parameter, and one for its standard error."""
    table = _table([_with_estimates(row) for row in rows], wording)
    last = ["error", "warnings"]
    return _described(table[[name for name in table if name not in last] + last], rows)


def ranked_table(rows: list[Row], wording: Wording = in_python) -> "pd.DataFrame":
    """With `delta_aic`, `weight` and `best` among the models of each trait and tree, and the best first.

    Where one of those fits was lost, it may have been the best, so the others get no rank.
    """
    table = _table(rows, wording)
    groups = table.groupby(["trait", "tree"], sort=False)
    table["delta_aic"] = table["aic"] - groups["aic"].transform("min")
    unranked = table.assign(lost=list(map(is_lost, rows))).groupby(["trait", "tree"], sort=False)["lost"]
    table["delta_aic"] = table["delta_aic"].mask(unranked.transform("any"))
    table["weight"] = np.exp(-table["delta_aic"] / 2)
    table["weight"] /= table.groupby(["trait", "tree"], sort=False)["weight"].transform("sum")
    table = table.assign(best=table["delta_aic"] == 0, group=groups.ngroup())
    return _described(table.sort_values(["group", "aic"], kind="stable", ignore_index=True), rows)


def _described(table: "pd.DataFrame", rows: list[Row]) -> "pd.DataFrame":
    """With the number of fits that were `lost`, and the number that each of the package's `versions` gave."""
    versions = Counter(row["version"] for row in rows)
    table.attrs = {"lost": versions.pop(None, 0), "versions": dict(versions)}
    return table.drop(columns="version")


def _with_estimates(row: Row) -> Row:
    row = dict(row)
    params, errors = row.pop("params", {}), row.pop("std_errors", {})
    for name, value in params.items():
        if isinstance(value, list):  # Its first entry is fixed.
            pairs = {f"{name}[{k}]": (value[k], errors[name][k]) for k in range(1, len(value))}
        else:
            pairs = {name: (value, errors[name])}
        for key, (estimate, error) in pairs.items():
            row[key] = estimate
            row[f"{key}_se"] = np.nan if error is None else error
    return row


def _table(rows: list[Row], wording: Wording) -> "pd.DataFrame":
    import pandas as pd

    blank = dict.fromkeys(_FIELDS, np.nan) | {"converged": False, "error": ""}
    plain = []
    for row in rows:
        labels = {name: row[name] for name in ("trait", "tree", "model")}
        texts = {
            "error": Message(row.get("error", "")).worded(wording),
            "warnings": " ".join(Message(text).worded(wording) for _, text in row["warnings"]),
            "on_bound": ",".join(row.get("on_bound", [])),
        }
        plain.append(labels | blank | row | texts)
    table = pd.DataFrame(plain).astype(dict.fromkeys(_FIELDS, float))
    return table.astype({"num_params": "Int64" if table["num_params"].isna().any() else int})
