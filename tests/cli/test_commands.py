"""The commands, their files and their figures."""

import csv
import json
import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import dendropy
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from oracles import FIVE, close, tensor
from scipy import stats

import torchthresh as tt
from torchthresh.cli import main
from torchthresh.io.output import write_atomically
from torchthresh.models.table import MODELS

AWKWARD = ["=cmd()", "$\\frac{$", "O'Neil (x), [y]; z", "-1+2", "@a", "Müller"]
NAMES = AWKWARD + [f"t{tip}" for tip in range(14)]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with a star tree and its traits."""
    monkeypatch.chdir(tmp_path)
    Path("tree.nwk").write_text(tt.Tree([20] * 20 + [-1], [1.0] * 20 + [0.0], NAMES).to_newick(), encoding="utf-8")
    columns = {
        "wings": ["yes"] * 15 + ["no"] * 5,
        "size": list("sml" * 7)[:20],
        "flat": 1,
        "x": np.sin(np.arange(20.0)),
    }
    pd.DataFrame(columns, index=pd.Index(NAMES, name="species")).to_csv("traits.csv")

    def command(line, code=0):
        with pytest.raises(SystemExit) as stopped:
            main(line.replace("FILES", "tree.nwk traits.csv").split())
        captured = capsys.readouterr()
        assert stopped.value.code == code, captured.err
        return captured

    return command


def test_fit(run):
    log_likelihood = 15 * math.log(0.75) + 5 * math.log(0.25)
    printed = run("fit FILES --trait wings --intervals --figure profile.svg -o fit.csv").out
    assert "no < yes" in printed
    assert f"{log_likelihood:.5f}" in printed
    close(pd.read_csv("fit.csv").loc[0, ["estimate", "log_likelihood"]], [stats.norm.ppf(0.75), log_likelihood])
    result = json.loads(run("fit FILES --trait size --states s,m,l --json -o fit.json").out)
    assert result == json.loads(Path("fit.json").read_text())
    assert (result["format_version"], result["states"], result["settings"]["model"], result["num_params"]) == (
        1,
        ["s", "m", "l"],
        "threshold",
        2,
    )
    assert len(result["inputs"]["traits"]["sha256"]) == 64
    close(result["params"]["thresholds"], [0, stats.norm.ppf(0.7) - stats.norm.ppf(0.35)], 1e-4)
    assert json.loads(run("fit FILES --trait wings --covariate x --json").out)["lr_tests"][0]["covariate"] == "x"


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_names_stay_text_in_every_output(run, suffix, start):
    files = f"--figure tree.{suffix} --nexus out.nex --densities nodes.{suffix}"
    run(f"ancestral FILES --trait wings --fixed-root --clade t0 {files}")
    assert Path(f"tree.{suffix}").read_bytes().startswith(start)
    assert Path(f"nodes.{suffix}").read_bytes().startswith(start)
    with open("wings_ancestral.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["first_tip"] for row in rows[:6]] == ["'=cmd()", AWKWARD[1], AWKWARD[2], "'-1+2", "'@a", "Müller"]
    mean = stats.truncnorm(-stats.norm.ppf(0.75), np.inf, stats.norm.ppf(0.75)).mean()
    close([float(rows[0]["mean"]), float(rows[0]["prob_yes"])], [mean, 1])
    tips = dendropy.Tree.get(data=Path("out.nex").read_text(encoding="utf-8"), schema="nexus").leaf_nodes()
    assert [tip.taxon.label for tip in tips] == NAMES == list(tt.read_tree("out.nex").tip_names)
    close(float(tips[0].annotations.get_value("mean")), mean)


@pytest.mark.slow
def test_compare_over_all_columns_in_two_processes(run):
    serial = json.loads(run("compare FILES --all-traits --models threshold,mk-er --json").out)["results"]
    printed = run("compare FILES --all-traits --models threshold,mk-er --jobs 2 -o all.json")
    assert json.loads(Path("all.json").read_text())["results"] == serial
    assert {row["trait"] for row in serial if row["error"]} == {"size", "flat", "x"}
    assert "order matters" in printed.err
    assert Path("all.json.journal").exists()
    assert "*" in run("compare FILES --trait wings --models threshold,mk-er").out.splitlines()[4]


@pytest.mark.slow
def test_regress(run):
    printed = run("regress FILES --trait wings --covariate x --samples 100 --warmup 30 --seed 1").out
    assert all(word in printed for word in ("Normal(0, 2.5)", "r_hat", "ess", "Wrote wings_posterior.png"))
    first, second = (run("regress FILES --trait wings --method importance --json --seed 2").out for _ in range(2))
    assert first == second
    close(json.loads(first)["posterior"][0]["mean"], stats.norm.ppf(0.75), 0.06)


@pytest.mark.parametrize("model", MODELS)
def test_simulate_every_model(run, model):
    rates = "--rates 0:1" if model == "mk-custom" else ""
    assert len(run(f"simulate tree.nwk --model {model} --num-traits 2 {rates}").out.splitlines()) == 21


def test_simulated_files_fit_back(run):
    run(
        "simulate --tips 600 --model threshold-lambda --set lambda=0.6 --set thresholds[1]=0.8 --num-states 3 "
        "--seed 1 -o sim.csv"
    )
    result = json.loads(run("fit sim.nwk sim.csv --model threshold-lambda --json").out)
    assert abs(result["params"]["lambda"] - 0.6) < 3 * result["std_errors"]["lambda"]
    assert abs(result["params"]["thresholds"][1] - 0.8) < 3 * result["std_errors"]["thresholds"][1]


def test_demo(run):
    printed = run("demo").out
    assert "839 tips" in printed
    assert "converged       yes" in printed
    assert pyplot.imread("torchthresh_demo.png").std() > 0.1


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("fit nowhere.nwk traits.csv --trait wings", 1, "nowhere.nwk: No such file"),
        ("fit traits.csv tree.nwk --trait wings", 1, "not a tree file"),
        ("fit FILES", 1, "--trait: 'wings'"),
        ("fit FILES --trait wing", 1, "Did you mean 'wings'"),
        ("fit FILES --trait flat", 1, "column 'flat'.*no finite optimum"),
        ("fit FILES --trait size", 1, "--states"),
        ("fit FILES --trait wings --model brownian", 1, "no model"),
        ("fit FILES --trait wings -o traits.csv", 1, "is an input"),
        ("fit FILES --trait wings -o missing/fit.csv", 1, "folder does not exist"),
        ("fit FILES --trait wings --device cuda:99", 1, "--device cuda:99"),
        ("fit FILES --trait wings --tarit", 2, "--tarit"),
        ("ancestral FILES --trait wings --figure tree.bmp", 1, r"\.png"),
        ("ancestral FILES --trait wings --nexus tree.nwk", 1, "is an input"),
        ("ancestral FILES --trait wings --clade t0,t99", 1, "no tip named 't99'"),
        ("compare FILES --trait wings --root Flat", 1, "root must be"),
        ("ancestral FILES --trait wings --model mk-er --color mean", 1, "no liability"),
        ("simulate --set root=1", 1, "no parameter 'root'"),
    ],
)
def test_bad_input_gets_one_line(run, line, code, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    (printed,) = run(line, code).err.splitlines()
    assert re.match(f"Error: .*{message}", printed)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="out"):
        write_atomically(tmp_path / "out", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_help_does_not_import_torch():
    for arguments in ["--help"], ["fit", "--help"], ["--version"]:
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "torchthresh", *arguments],
            capture_output=True,
            text=True,
            check=True,
        )
        assert "torchthresh" in done.stdout
        assert not re.search(r"\| +torch$", done.stderr, re.MULTILINE)


@pytest.mark.long
def test_with_nowhere_to_cache_it_compiles_and_says_so(tmp_path):
    """A file stands where each cache folder would go, which stops even the superuser."""
    shutil.copytree(Path(tt.__file__).parent, tmp_path / "torchthresh", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in *(each.parent / "__pycache__" for each in list(tmp_path.rglob("__init__.py"))), tmp_path / "home":
        blocked.touch()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    environment |= {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    code = (
        "import torchthresh as tt; print(tt.PhyloThreshold(tt.Tree.from_newick('(a:1,b:1);')).log_prob([0, 1]).item())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
    )
    assert done.stderr.count("compiling") == 1
    close(float(done.stdout), math.log(0.25))
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize("layout", ["rectangular", "fan"])
def test_lineages_take_the_papers_three_classes(layout):
    y = tensor([1, 1, 0, 0, 0])
    posterior, (figure, ax) = tt.AncestralPosterior(FIVE)(y), pyplot.subplots()
    assert tt.plot.plot_tree(FIVE, posterior, y, layout=layout, ax=ax) is ax
    positive = posterior.state_probs[:-1, 1]
    expected = ["#d55e00" if p > 0.7 else "#0072b2" if p < 0.3 else "#9a9a9a" for p in positive]
    assert len(set(expected)) == 3
    assert [to_hex(color) for color in ax.collections[0].get_colors()] == expected
    ends = np.array([line[-1] for line in ax.collections[0].get_segments()])
    close(np.hypot(*ends.T) if layout == "fan" else ends[:, 0], FIVE.depths[:-1])
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("model", "color"), [("threshold", "mean"), ("threshold", "probability"), ("mk-er", None), ("bm", None)]
)
def test_every_kind_of_posterior_is_drawn(run, model, color):
    run(
        f"ancestral FILES --trait {'x' if model == 'bm' else 'wings'} --model {model} -o out.csv"
        + f" --color {color}" * bool(color)
    )
    assert len(pd.read_csv("out.csv")) == 21
    assert Path("out.png").stat().st_size > 10_000


def test_the_legume_fit(run, shared):
    folder = shared / "data/legume_efn_standin"
    assert "-352.50165" in run(f"fit {folder}/tree.nwk {folder}/traits.csv --trait efn").out
