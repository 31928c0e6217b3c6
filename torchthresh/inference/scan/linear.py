"""A batch of candidates against a continuous trait, by generalised least squares."""

from typing import Any

import numpy as np

from torchthresh.inference.runs.jobs import Job
from torchthresh.inference.scan.null import null_data
from torchthresh.models.building import assemble
from torchthresh.models.named import Options
from torchthresh.models.table import MODELS


def scan_continuous(job: Job) -> dict[str, Any]:
    """As `scan_discrete`. Journals hold the errors of maximum likelihood, which `scan` turns into those of t."""
    design, patterns, values = job.options["design"], job.options["patterns"], job.y.cpu().numpy()
    spec = assemble(MODELS["bm"], null_data(job), Options(residual=True))
    null = spec.holding({"heritability": job.options["heritability"]}).parameters.values(spec.parameters.starts()[0])
    sets, which = np.unique(~np.isnan(values + patterns), axis=0, return_inverse=True)
    found = np.empty((3, len(patterns)))
    for number, used in enumerate(sets):
        rows = which.ravel() == number
        columns = np.column_stack([design, values, patterns[rows].T])
        white = spec.regression().whitened(null, columns, used)
        known, others = np.split(white, [design.shape[1]], axis=1)
        residuals = others - known @ np.linalg.lstsq(known, others, rcond=None)[0]
        trait, candidates = residuals[:, :1], residuals[:, 1:]
        squares = (candidates**2).sum(0)
        slopes = (candidates * trait).sum(0) / squares
        left = ((trait - slopes * candidates) ** 2).sum(0).clip(min=1e-30 * (trait**2).sum())
        with np.errstate(invalid="ignore", divide="ignore"):
            found[:, rows] = slopes, np.sqrt(left / len(white) / squares), len(white) * np.log((trait**2).sum() / left)
    result: dict[str, Any] = dict(zip(("slope", "std_error", "statistic"), found.tolist(), strict=True))
    return result | {"infinite": [0] * len(patterns), "converged": [True] * len(patterns)}
