"""The manual's commands and code, and the long checks, all run."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pyro
import pytest
import torch
from matplotlib import pyplot

import torchthresh as tt
from torchthresh.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(python|console)\n(.*?)```", re.DOTALL)
pytestmark = pytest.mark.filterwarnings(
    "ignore::torchthresh.FitWarning", "ignore::FutureWarning", "ignore::UserWarning:arviz"
)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    torch.set_default_dtype(torch.float32)
    pyplot.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
@pytest.mark.slow
def test_a_page_runs(page):
    names = {"tt": tt, "torch": torch, "pyro": pyro, "dist": pyro.distributions}
    for kind, text in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            exec(text, names)
        for line in text.splitlines() if kind == "console" else ():
            words = shlex.split(line)[2:]
            with pytest.raises(SystemExit, match=r"^0$"):
                main(words)
            assert all(Path(word).stat().st_size for word in words if re.fullmatch(r"\w+\.\w{3}", word))


def test_links_lead_somewhere_and_every_public_name_is_listed():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https:)([^)#]+)[^)]*\)", page.read_text("utf-8")):
            assert (page.parent / link).exists()
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text("utf-8")))
    assert {getattr(tt, name).__name__ for name in tt.__all__} | set(tt.plot.__all__) <= listed


@pytest.mark.parametrize(
    ("command", "last"),
    [
        ("speed.py --quick", "SciPy"),
        ("speed_reading.py --quick", "Newick"),
        ("calibration.py --replicates 2 --method importance", "heritability"),
        ("calibrate_correlations.py --replicates 2", "least p-value"),
        ("recovery.py variance-gamma", "rate"),
    ],
)
@pytest.mark.slow
def test_a_benchmark_runs(command, last):
    script, *arguments = command.split()
    done = subprocess.run(
        [sys.executable, ROOT / "benchmarks" / script, *arguments], capture_output=True, text=True, check=True
    )
    assert last in done.stdout
