"""Writing results: whole or not at all, and with names that stay text."""

import csv
import io
import json
import math
import os
import secrets
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from torchthresh.io.text import PathLike


def check_target(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Raise now, rather than after long work, if `path` must not or cannot be written."""
    target = Path(path)
    if any(target.exists() and Path(source).exists() and target.samefile(source) for source in inputs):
        raise ValueError(f"{path} is an input, and will not be overwritten. Choose another name.")
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} exists, and is not an ordinary file. Choose another name.")
    if not target.resolve().parent.is_dir():
        raise ValueError(f"{path} cannot be written, as its folder does not exist. Create that first.")


def write_atomically(path: PathLike, content: str | bytes) -> None:
    check_target(path)
    target = Path(path).resolve()
    partial = target.with_name(f".torchthresh-{secrets.token_hex(6)}.part")
    try:
        with partial.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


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
