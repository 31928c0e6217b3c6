"""The disk cache of compiled code, when it is damaged, full or read-only."""

import errno
import runpy

import pytest
from numba.core import caching

from torchthresh import compiled

SOURCE = "from torchthresh.compiled import compiled\n\n@compiled\ndef add(x):\n    return x + {}\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Loads and calls a compiled function as a new process would. Gives what was said."""
    monkeypatch.setattr(compiled, "_folders_for", lambda _: [tmp_path / "first", tmp_path / "second"])
    monkeypatch.setattr(compiled, "_obstacle", compiled._obstacle.__wrapped__)

    def once(step=1):
        monkeypatch.setattr(compiled, "_said", set())
        (tmp_path / "module.py").write_text(SOURCE.format(step))
        add = runpy.run_path(str(tmp_path / "module.py"), run_name="torchthresh.example")["add"]
        assert add(2) == 2 + step
        said = capsys.readouterr().err
        assert bool(add.stats.cache_misses) == ("compiling" in said)
        return said

    return once


def flipped(content):
    """Within the machine code, where the file is still a good pickle."""
    return bytes(byte ^ 0xFF if 400 <= at < 420 else byte for at, byte in enumerate(content))


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda old: old[: len(old) // 2], lambda _: b"garbage" * 9, flipped])
def test_a_damaged_file_is_replaced(run, tmp_path, ending, damage):
    run()
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(damage(file.read_bytes()))
    assert "damaged" in run()
    assert run() == ""


def test_a_disk_that_fills_is_explained_and_leaves_no_stale_code(run, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(step=1)
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", full)
    for _ in range(2):
        said = run(step=2)
        assert "No space left" in said
        assert "NUMBA_CACHE_DIR" in said


def test_a_read_only_cache_still_serves(run, monkeypatch):
    run()
    monkeypatch.setattr(compiled, "_obstacle", lambda _: "Read-only file system")
    assert run() == ""
    said = run(step=2)
    assert "Read-only file system" in said
    assert "reuse" not in said


def test_the_next_folder_takes_over(run, tmp_path):
    (tmp_path / "first").touch()
    assert "reuse" in run()
    assert run() == ""
