"""Commands that lose fits, are stopped, or have trouble with their output."""

import errno
import io
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import torchthresh as tt
from torchthresh.api import single
from torchthresh.cli import main
from torchthresh.cli.outputs import named_after

NAMES = ["Müller", "竹", *(f"t{tip}" for tip in range(10))]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
FIT_ONE = single.fit_one


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tree.nwk").write_text(tt.Tree([12] * 12 + [-1], [1.0] * 12 + [0.0], NAMES).to_newick(), encoding="utf-8")
    columns = {"翼": ["sí"] * 9 + ["no"] * 3, "b": [0, 1] * 6, "text": list("pqr" * 4)}
    pd.DataFrame(columns, index=pd.Index(NAMES, name="species")).to_csv("traits.csv")


def run(line):
    with pytest.raises(SystemExit) as stopped:
        main(line.replace("FILES", "tree.nwk traits.csv").split())
    return stopped.value.code


@pytest.mark.parametrize(("option", "remedy"), [("-o out.csv", "out.csv.journal, and a rerun"), ("", "No journal")])
def test_a_lost_fit_fails_the_command(option, remedy, monkeypatch, capsys):
    def fit_one(model, tree, y, options):
        if y.sum() == 6:
            raise MemoryError("too big")
        return FIT_ONE(model, tree, y, options)

    line = f"fit FILES --trait 翼 --trait b --json {option}"
    with monkeypatch.context() as patch:
        patch.setattr(single, "fit_one", fit_one)
        assert run(line) == 1
    printed = capsys.readouterr()
    assert "1 of 2 fits was lost" in printed.err
    assert remedy in printed.err
    assert [row["error"] for row in json.loads(printed.out)["results"]] == ["", "MemoryError: too big"]
    assert Path("out.csv").exists() == bool(option)
    assert run(line) == 0


def test_a_lost_model_fails_one_comparison(monkeypatch, capsys):
    monkeypatch.setattr(
        single, "fit_one", lambda model, *rest: FIT_ONE(model, *rest) if model.name == "threshold" else 1 / 0
    )
    assert run("compare FILES --trait b --models threshold,mk-er") == 1
    assert "*" not in capsys.readouterr().out


@posix
@pytest.mark.slow
def test_more_fits_and_jobs_than_files_may_be_open():
    assert run("simulate tree.nwk --model bm --num-traits 80 --seed 1 -o many.csv") == 0
    command = [sys.executable, "-m", "torchthresh", "fit", "tree.nwk", "many.csv", "--all-traits", "--model=bm"]
    limited = ["sh", "-c", 'ulimit -n 24 && exec "$@"', "sh"]
    done = subprocess.run([*limited, *command, "--jobs=8", "--json"], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert "runs 2 jobs, not 8" in done.stderr
    means = pd.read_csv("many.csv", index_col=0).mean().tolist()
    assert [row["root_mean"] for row in json.loads(done.stdout)["results"]] == pytest.approx(means, abs=1e-4)


@posix
@pytest.mark.slow
@pytest.mark.parametrize(("name", "code"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -9)])
def test_a_signal_stops_workers_as_they_start(name, code):
    """Each worker stalls before any of the package's code has run in it, or for SIGKILL just after."""
    stall = "Path('started').touch(); time.sleep(600)"
    script = f"""
import signal, time
from pathlib import Path
from torchthresh.cli import main
if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    main()
elif {name == "SIGKILL"}:
    import torch
    def stall(_): {stall}
    torch.set_num_threads = stall
else:
    {stall}
"""
    Path("script.py").write_text(script)
    command = [sys.executable, "script.py", "fit", "tree.nwk", "traits.csv", "--trait=b", "--jobs=2", "-o", "out.csv"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        while process.poll() is None and not Path("started").exists():
            time.sleep(0.02)
        (os.killpg if name == "SIGINT" else os.kill)(process.pid, getattr(signal, name))
        # Workers share the pipe, so it ends only when they all have.
        said = process.communicate(timeout=120)[1].splitlines()
    assert process.returncode == code
    assert said[1:] == {"SIGINT": ["Interrupted."], "SIGTERM": ["Terminated."], "SIGKILL": []}[name]
    assert all("rerun" in line for line in said[:1])


@pytest.mark.parametrize(
    "line",
    [
        "fit FILES --trait b -o out.csv",
        "fit FILES --trait b --figure out.png",
        "fit FILES --all-traits --journal run",
        "compare FILES --trait b -o out.json",
        "ancestral FILES --trait b",
        "ancestral FILES --trait b --json --nexus out.nex",
        "regress FILES --trait b",
        "simulate",
        "demo",
    ],
)
def test_a_full_disk_is_found_before_the_work(line, monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert run(line) == 1
    printed = capsys.readouterr()
    assert (printed.out, len(printed.err.splitlines())) == ("", 1)
    assert "cannot be written (No space left on device)" in printed.err
    assert sorted(os.listdir()) == ["traits.csv", "tree.nwk"]


@posix
def test_impossible_names_are_found_before_the_work(capsys):
    os.symlink("loop.csv", "loop.csv")
    for name in "loop.csv", "x" * 250 + ".csv":  # The second leaves no room for its journal's ending.
        assert run(f"fit FILES --all-traits -o {name}") == 1
        printed = capsys.readouterr()
        assert not printed.out
        assert name in printed.err
    named_after("翼" * 100, "_ancestral.csv").touch()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_output_that_is_not_utf8(encoding, monkeypatch):
    def printed(line):
        streams = [io.TextIOWrapper(io.BytesIO(), encoding, write_through=True) for _ in range(2)]
        monkeypatch.setattr(sys, "stdout", streams[0])
        monkeypatch.setattr(sys, "stderr", streams[1])
        assert run(line) == 0
        return streams[0].buffer.getvalue()

    lines = printed("fit FILES --all-traits").decode(encoding).splitlines()
    assert lines[1].startswith("\\u7ffc")
    assert len({line.index("threshold") for line in lines[1:4]}) == 1
    assert json.loads(printed("fit FILES --trait 翼 --json"))["states"] == ["no", "sí"]
    assert pd.read_csv(io.BytesIO(printed("simulate tree.nwk")))["species"].tolist() == NAMES
    for command in "", "fit", "compare", "ancestral", "regress", "simulate", "demo":
        assert b"Usage" in printed(f"{command} --help")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_file_names_that_are_not_text(capsys):
    os.rename("traits.csv", "tr\udce4its.csv")
    assert run("fit tree.nwk tr\udce4its.csv --all-traits -o \udce4.csv") == 0
    assert "Wrote \\udce4.csv" in capsys.readouterr().out
    assert "tr\\udce4its.csv" in pd.read_csv("\udce4.csv").loc[2, "error"]
