"""The calls whose files are stored here, and the numbers that are kept beside them.

As a script, this writes the files of whichever release is imported:

    PYTHONPATH=RELEASE python tests/stored/cases.py tests/stored/COMMIT
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torchthresh as tt

DATA = {
    name: np.array(values) for name, values in json.loads(Path(__file__).with_name("data.json").read_text()).items()
}
TREE = tt.Tree(DATA["parents"], DATA["branch_lengths"], [f"t{tip}" for tip in range(24)])
BINARY, OTHER, ORDERED, X, Z = (DATA[name].astype(float) for name in ("binary", "other", "ordered", "x", "z"))
GAPPY = np.where(np.arange(24) == 3, np.nan, OTHER)
WEIGHTS = np.eye(2)[DATA["binary"]] * 0.875 + 0.0625
GENES = {name: DATA[name].astype(float) for name in ("g0", "g1", "g2", "g3")} | {"gappy": GAPPY}
NODES = [26, 35, 44]

RUNS = {
    "fit": lambda file: tt.fit(TREE, {"a": BINARY, "b": GAPPY, "c": ORDERED, "constant": 0 * X}, journal=file),
    "fit-options": lambda file: tt.fit(
        TREE, {"a": BINARY, "b": GAPPY}, "threshold", {"x": X}, residual=True, journal=file
    ),
    "compare": lambda file: tt.compare(
        TREE, {"a": BINARY, "b": GAPPY}, ["threshold", "mk-ard"], root="stationary", journal=file
    ),
    "compare-continuous": lambda file: tt.compare(TREE, {"x": X, "z": Z}, ["bm", "lambda"], journal=file),
}
SCANS = {
    "scan-discrete": lambda file: tt.scan(TREE, BINARY, GENES, journal=file),
    "scan-continuous": lambda file: tt.scan(TREE, Z, GENES, journal=file),
}
PAIRS = ["threshold-correlated", "threshold-independent", "pagel-dependent", "pagel-independent", "hidden-independent"]
FITS = {
    "regression": lambda: tt.fit(TREE, BINARY, covariates={"x": X, "group": DATA["group"].tolist()}, residual=True),
    "ordered": lambda: tt.fit(TREE, ORDERED, covariates={"x": X}),
    "weights": lambda: tt.fit(TREE, WEIGHTS),
    "simpson": lambda: tt.fit(TREE, GAPPY, method=tt.Simpson(400)),
    "threshold-ou": lambda: tt.fit(TREE, BINARY, "threshold-ou"),
    "threshold-jump": lambda: tt.fit(TREE, DATA["jumpy"].astype(float), "threshold-jump"),
    "bm": lambda: tt.fit(TREE, Z, "bm", {"x": X}, tip_variance=DATA["variance"]),
    "lambda": lambda: tt.fit(TREE, Z, "lambda"),
    "mk-ard": lambda: tt.fit(TREE, GAPPY, "mk-ard", root="fitzjohn"),
    "mk-hidden": lambda: tt.fit(TREE, OTHER, "mk-hidden"),
    "mk-custom": lambda: tt.fit(TREE, ORDERED, "mk-custom", rates=[[0, 1, 0], [2, 0, 1], [0, 2, 0]]),
    "precursor-2": lambda: tt.fit(TREE, OTHER, "precursor-2"),
    "threshold-unordered": lambda: tt.fit(TREE, ORDERED, "threshold-unordered"),
    "correlate": lambda: tt.correlate(TREE, BINARY, Z),
    **{model: lambda model=model: tt.fit_pair(TREE, BINARY, GAPPY, model) for model in PAIRS},
}


def module(kind, scale=1.0):
    """Another `scale` gives a module of the same shape with other values."""

    def tensor(values):
        return scale * torch.tensor(values, dtype=torch.float64)

    if kind == "ou":
        process = tt.OrnsteinUhlenbeck(nn.Parameter(tensor(0.8)), tensor(0.3), nn.Parameter(tensor(1.4)))
    else:
        process = tt.BranchRates(nn.Parameter(tensor([0.5, 2.0])), torch.arange(TREE.num_nodes) % 2)
    return tt.AncestralPosterior(
        TREE, process, root_mean=nn.Parameter(tensor(0.2)), thresholds=tensor([0.0, 0.9]), tip_variance=tensor(0.1)
    )


def of_module(posterior):
    found = posterior(torch.tensor(ORDERED))
    return {
        "log_likelihood": found.log_likelihood.item(),
        "mean": found.mean[NODES].tolist(),
        "state_probs": found.state_probs[NODES].tolist(),
    }


def of_table(table):
    """The numeric columns. A NaN is None, as JSON has none."""
    numbers = table.select_dtypes("number").astype(float)
    return {name: [None if np.isnan(cell) else cell for cell in numbers[name]] for name in numbers}


def of_fit(fit):
    found = {"log_likelihood": fit.log_likelihood, "aic": fit.aic}
    found |= {f"estimate of {name}": value for name, (value, _) in fit.estimates().items()}
    found |= {f"test of {term}": value for term, value in fit.lr_tests()["statistic"].items()}
    if not {"lambda", "heritability"} & set(fit.params):
        table = fit.ancestral().to_pandas().iloc[NODES]
        found |= {name: table[name].tolist() for name in table if "prob_" in name or name.endswith("mean")}
    return found


def write(folder):
    folder.mkdir()
    answers = {}
    for name, run in (RUNS | SCANS if hasattr(tt, "scan") else RUNS).items():
        table = run(folder / f"{name}.jsonl")
        answers[name] = of_table(table)
        if name in SCANS:
            answers[f"{name} heritability"] = table.attrs["null"]["params"]["heritability"]
    for kind in ("ou", "regimes"):
        posterior = module(kind)
        answers[f"module-{kind}"] = of_module(posterior)
        torch.save(posterior.state_dict(), folder / f"module-{kind}.pt")
        (folder / f"module-{kind}.pickle").write_bytes(pickle.dumps(posterior))
    (folder / "tree.pickle").write_bytes(pickle.dumps(TREE))
    answers["tree"] = {"height": TREE.height, "mrca": int(TREE.mrca(["t0", "t1"]))}
    for name, make in FITS.items() if hasattr(tt, "load_fit") else ():
        fit = make()
        fit.save(folder / f"{name}.json")
        answers[name] = of_fit(fit)
    lines = [f" {json.dumps(name)}: {json.dumps(each)}" for name, each in answers.items()]
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
