"""The rows of a batch as pandas tables."""

from typing import TYPE_CHECKING

import numpy as np

from torchthresh.inference.runs.batch import Row

if TYPE_CHECKING:
    import pandas as pd

_FIELDS = ["num_params", "log_likelihood", "aic", "aicc", "bic"]


def estimates_table(rows: list[Row]) -> "pd.DataFrame":
    """With a column for each parameter, and one for its standard error."""
    table = _table([_with_estimates(row) for row in rows])
    last = ["error", "warnings"]
    return table[[name for name in table if name not in last] + last]


def ranked_table(rows: list[Row]) -> "pd.DataFrame":
    """With `delta_aic`, `weight` and `best` among the models of each trait and tree, and the best first."""
    table = _table(rows)
    groups = table.groupby(["trait", "tree"], sort=False)
    table["delta_aic"] = table["aic"] - groups["aic"].transform("min")
    table["weight"] = np.exp(-table["delta_aic"] / 2)
    table["weight"] /= table.groupby(["trait", "tree"], sort=False)["weight"].transform("sum")
    table = table.assign(best=table["delta_aic"] == 0, group=groups.ngroup())
    return table.sort_values(["group", "aic"], kind="stable", ignore_index=True)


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


def _table(rows: list[Row]) -> "pd.DataFrame":
    import pandas as pd

    blank = dict.fromkeys(_FIELDS, np.nan) | {"converged": False, "error": ""}
    plain = []
    for row in rows:
        labels = {name: row[name] for name in ("trait", "tree", "model")}
        warnings = " ".join(text for _, text in row["warnings"])
        plain.append(labels | blank | row | {"warnings": warnings, "on_bound": ",".join(row.get("on_bound", []))})
    table = pd.DataFrame(plain).astype(dict.fromkeys(_FIELDS, float))
    return table.astype({"num_params": "Int64" if table["num_params"].isna().any() else int})
