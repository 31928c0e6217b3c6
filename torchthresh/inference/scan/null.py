"""The null model of a scan, in the form in which it travels to each job and is hashed for a journal."""

import math
from typing import Any

import numpy as np

from torchthresh.inference.diagnose import Estimate
from torchthresh.inference.runs.jobs import Job
from torchthresh.models.covariates.design import Design
from torchthresh.models.data import Data

# A journal's keys hold the null's estimates, so these must not depend on the last bits of a search.
_DECIMALS = 6


def null_options(null: Estimate) -> dict[str, Any]:
    """The `design`, standardised and with a first column of 1; the `heritability`; and, if it needs one, a `start`."""
    data, values = null.spec.data, {name: float(value) for name, value in null.values().items()}
    means, scales = (each.cpu().numpy() for each in data.design.centre_and_scale(data.observed))
    design = np.column_stack([np.ones(data.tree.num_tips), (data.design.matrix.cpu().numpy() - means) / scales])
    options = {"design": design, "heritability": round(values.get("heritability", 1.0), 2 * _DECIMALS - 3)}
    if null.spec.regression().is_least_squares:
        return options
    unit, slopes = math.sqrt(data.tree.height), np.array([values[name] for name in data.design.slopes])
    gaps = np.log(np.diff(null.spec.grouped(values).get("thresholds", [0.0])) / unit)
    start = np.concatenate([[(values["root_mean"] + slopes @ means) / unit], slopes * scales / unit, gaps])
    return options | {"start": start.round(_DECIMALS)}


def null_data(job: Job) -> Data:
    columns = job.options["design"][:, 1:]
    names = [f"slope[{at}]" for at in range(columns.shape[1])]
    return Data(job.tree, job.y, Design.of_columns(job.y.new_tensor(columns), names))
