"""Writing results: whole or not at all, and with names that stay text."""

import csv
import errno
import io
import json
import math
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchthresh.io.text import PathLike


def check_target(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Raise if `path` must not be written, or is no place for a file."""
    target = Path(path)
    if any(target.exists() and Path(source).exists() and target.samefile(source) for source in inputs):
        raise ValueError(f"{path} is an input, and will not be overwritten. Choose another name.")
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} exists, and is not an ordinary file. Choose another name.")
    if not _resolved(path).parent.is_dir():
        raise ValueError(f"{path} cannot be written, as its folder does not exist. Create that first.")


def check_writable(path: PathLike) -> None:
    """Raise now, rather than after long work, if `write_atomically` would. Only a trial tells: permissions say nothing
    of a full disk, a quota or a file that another program has locked.
    """
    target = _resolved(path)
    try:
        with _partial(target, b"\n"):
            pass
        if target.exists() or target.is_symlink():
            os.close(os.open(target, os.O_WRONLY))
            folder = target.parent.stat()
            # In a folder such as /tmp, only a file's owner may replace it.
            if folder.st_mode & stat.S_ISVTX and os.geteuid() not in (0, folder.st_uid, target.stat().st_uid):
                raise PermissionError(errno.EPERM, "It belongs to another user")
    except OSError as error:
        raise ValueError(f"{path} cannot be written ({error.strerror}). Choose another name or folder.") from error


def write_atomically(path: PathLike, content: str | bytes) -> None:
    check_target(path)
    target = _resolved(path)
    try:
        with _partial(target, encoded(content) if isinstance(content, str) else content) as partial:
            partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error


def encoded(text: str) -> bytes:
    """As UTF-8. A message may quote a file's name that is not valid text, and those bytes become escapes."""
    return text.encode("utf-8", "backslashreplace")


def _resolved(path: PathLike) -> Path:
    """`Path.resolve` raises a `RuntimeError` on a loop of links."""
    return Path(os.path.realpath(path))


@contextmanager
def _partial(target: Path, content: bytes) -> Iterator[Path]:
    """A file beside the target, which lasts no longer than the block."""
    partial = target.with_name(f".torchthresh-{secrets.token_hex(6)}.part")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield partial
    finally:
        with suppress(OSError):
            partial.unlink()


def plain(value: Any) -> Any:
    """Built-in types only, with None for what is missing or not finite."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if isinstance(value, str | int) else None


def to_json(value: Any, **options: Any) -> str:
    return json.dumps(plain(value), allow_nan=False, **options)


def to_csv(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front, which `read_traits` ignores in a
    name.
    """

    def cell(value: Any) -> Any:
        risky = isinstance(value, str) and (
            value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        )
        return "'" + value if risky else plain(value)

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in (header, *rows))
    return text.getvalue()
