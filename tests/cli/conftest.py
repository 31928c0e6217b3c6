import shlex

import pytest

from torchthresh.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in a scratch folder, where FILES stands for tree.nwk and traits.csv."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(line.replace("FILES", "tree.nwk traits.csv")))
        captured = capsys.readouterr()
        assert stopped.value.code == code, captured.err
        return captured

    return run
