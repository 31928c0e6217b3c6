"""The disk cache of compiled code, when it is out of date, damaged, full or read-only."""

import errno
import importlib
import runpy
import sys
from pathlib import Path

import pytest
from numba.core import caching
from numba.core.dispatcher import Dispatcher

import torchthresh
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


FILES = {
    "cached_loop": """
import cached_callee
from cached_constants import OFFSET, TABLE
from cached_intrinsic import combine
from torchthresh.compiled import compiled

@compiled
def loop(pair):
    return cached_callee.outer(pair.first) + OFFSET + TABLE[0] + combine(100, 10)
""",
    "cached_callee": """
from cached_constants import FACTOR
from torchthresh.compiled import inlined, leaf

@leaf
def outer(x):
    return inner(x)

@inlined
def inner(x):
    return FACTOR * x + 0

def unrelated():
    return "before"
""",
    "cached_constants": """
from typing import NamedTuple
import numpy as np

OFFSET = 0
FACTOR = 1
TABLE = np.array([0])
UNUSED = 0

class Pair(NamedTuple):
    first: int; second: int
""",
    "cached_intrinsic": """
from cached_helper import emit
from numba import types
from numba.extending import intrinsic

@intrinsic
def combine(_, a, b):
    return types.int64(types.int64, types.int64), emit
""",
    "cached_helper": """
def emit(context, builder, signature, args):
    return builder.add(*args)
""",
}


@pytest.fixture
def run_files(tmp_path, monkeypatch):
    """Makes an edit in `FILES`, and loads them as a new process would. Gives the result, and whether it compiled."""
    monkeypatch.setattr(compiled, "_folders_for", lambda _: [tmp_path / "cache"])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)

    def once(old="", new=""):
        for name, text in FILES.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        loop = importlib.import_module("cached_loop").loop
        return loop(sys.modules["cached_constants"].Pair(first=1, second=2)), bool(loop.stats.cache_misses)

    yield once
    for name in FILES:
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("x + 0", "x + 5", 116),
        ("OFFSET = 0", "OFFSET = 3", 114),
        ("FACTOR = 1", "FACTOR = 7", 117),
        ("np.array([0])", "np.array([4])", 115),
        ("builder.add", "builder.sub", 91),
        ("first: int; second: int", "second: int; first: int", 111),
        ("@leaf", "@inlined", 111),
        ("import intrinsic", "import intrinsic, lower_builtin", 111),
    ],
    ids=["callee", "constant", "callee's constant", "array", "intrinsic's helper", "fields", "options", "intrinsic"],
)
def test_an_edit_in_another_file_is_compiled(run_files, old, new, expected):
    assert run_files() == (111, True)
    assert run_files(old, new) == (expected, True)
    assert run_files(old, new) == (expected, False)


def test_an_edit_to_what_a_loop_does_not_use_compiles_nothing(run_files):
    run_files()
    assert run_files("UNUSED = 0", "UNUSED = 1") == (111, False)
    assert run_files('"before"', '"after"') == (111, False)


def test_another_version_compiles_again(run, monkeypatch):
    run()
    monkeypatch.setattr(torchthresh, "__version__", "99.0")
    said = run()
    assert "compiling" in said
    assert "damaged" not in said
    assert run() == ""


def test_no_stamp_holds_an_address():
    """One that did would differ in each process, so its loop would be compiled at every run."""
    package, count = Path(torchthresh.__file__).parent, 0
    for file in package.rglob("*.py"):
        if "\n@compiled" in file.read_text("utf-8"):
            module = importlib.import_module(".".join(file.relative_to(package.parent).with_suffix("").parts))
            for name, loop in vars(module).items():
                if isinstance(loop, Dispatcher):
                    count += 1
                    assert not any(" at 0x" in part for part in compiled._described(loop, set())), name
    assert count > 100
