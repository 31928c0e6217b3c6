"""The manual's commands and code run as they are pasted, and say what it shows. The benchmarks run too."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot
from typer.main import get_command

import torchthresh as tt
from torchthresh.cli import main
from torchthresh.cli.app import app

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(python|console)\n(.*?)```", re.DOTALL)
OPTION = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
pytestmark = pytest.mark.filterwarnings(
    "ignore::torchthresh.FitWarning", "ignore::FutureWarning", "ignore::UserWarning:arviz"
)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    torch.set_default_dtype(torch.float32)
    pyplot.close("all")


def wording(text):
    """Each line without its numbers, whose last digits may differ between machines."""
    return [re.sub(r"[-+.\d\s]+|(?<=\d)e(?=-)", "", line) for line in text.splitlines() if line != "..."]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
@pytest.mark.slow
def test_a_page_runs(page, capsys):
    text = page.read_text("utf-8")
    for kind, block in BLOCK.findall(text):
        if kind == "python":
            exec(block, {})
        for command in block.split("$ torchthresh ")[1:] if kind == "console" else ():
            line, _, shown = command.partition("\n")
            capsys.readouterr()
            with pytest.raises(SystemExit, match=r"^0$"):
                main(shlex.split(line))
            assert set(wording(shown)) <= set(wording(capsys.readouterr().out))
    assert all(Path(name).exists() for name in re.findall(r"images/([\w.]+)\)", text))


def test_links_lead_somewhere_and_every_public_name_is_listed():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https:)([^)#]+)[^)]*\)", page.read_text("utf-8")):
            assert (page.parent / link).exists()
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text("utf-8")))
    assert {getattr(tt, name).__name__ for name in tt.__all__} | set(tt.plot.__all__) <= listed


def test_every_option_is_explained_and_every_one_named_exists():
    parameters = [each for command in get_command(app).commands.values() for each in command.params]
    options = {flag for each in parameters for flag in [*each.opts, *each.secondary_opts] if flag.startswith("--")}
    tables = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("commands.md", "files.md", "figures.md"))
    assert options <= set(OPTION.findall(tables))
    scripts = "".join(
        file.read_text("utf-8") for name in ("examples", "benchmarks") for file in (ROOT / name).glob("*.py")
    )
    named = {
        flag
        for page in PAGES
        for line in page.read_text("utf-8").splitlines()
        if not line.startswith("dask ")
        for flag in OPTION.findall(line)
    }
    assert named <= options | set(OPTION.findall(scripts)) | {"--help", "--version"}


@pytest.mark.parametrize(
    ("command", "last"),
    [
        ("speed.py --quick", "SciPy"),
        ("speed_models.py --quick", "peak memory"),
        ("operations.py --tips 60", "waits"),
        ("speed_reading.py --quick", "Newick"),
        ("calibration.py --replicates 2 --method importance", "heritability"),
        ("calibrate_posterior.py --replicates 2", "alpha"),
        ("peaks.py lambda mk-er --traits 2", "mk-er"),
        ("calibrate_correlations.py --replicates 2", "least p-value"),
        ("recovery.py variance-gamma", "rate"),
        ("levels.py --replicates 2 --tips 40", "correlation"),
        ("scan.py --traits 2", "0.5"),
    ],
)
@pytest.mark.long
def test_a_benchmark_runs(command, last):
    script, *arguments = command.split()
    done = subprocess.run([sys.executable, ROOT / "benchmarks" / script, *arguments], capture_output=True, text=True)
    assert last in done.stdout
    assert "Traceback" not in done.stderr
    too_small_for_its_rule = script in ("levels.py", "scan.py")
    assert done.returncode == 0 or too_small_for_its_rule
