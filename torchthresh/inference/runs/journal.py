"""The file in which a long run keeps its results as they arrive, so that it can be resumed.

It is JSON Lines. The first line gives the format and its version. Each later line is one result, under a `key` that
is a hash of everything that went into it; so a changed input is fitted afresh, and old results do no harm.
"""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from torchthresh.io.output import check_target, to_json
from torchthresh.io.text import PathLike

FORMAT, VERSION = "torchthresh-run", 1
UNRECORDED = "0.1.0"
"""The one version of the package that did not put its number beside its results."""
_HEADER = (to_json({"format": FORMAT, "version": VERSION}) + "\n").encode()


class Entry(NamedTuple):
    result: dict[str, Any]
    version: str
    """That of the package which fitted it."""


class Journal:
    def __init__(self, path: PathLike | None) -> None:
        self.path = None if path is None else Path(path)
        self.entries: dict[str, Entry] = {}
        self._unwritten = _HEADER
        if self.path is not None:
            check_target(self.path)
            if self.path.exists():
                self._read(self.path)

    def begin(self) -> None:
        """Raise now if results could not be added. A run with nothing left to do needs only to read."""
        self._append(self._unwritten)

    def add(self, key: str, entry: Entry) -> None:
        self.entries[key] = entry
        self._append((to_json({"key": key, "result": entry.result, "torchthresh": entry.version}) + "\n").encode())

    def _append(self, content: bytes) -> None:
        if self.path is None:
            return
        try:
            with self.path.open("ab") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:  # A full disk does not name the file.
            raise OSError(error.errno, error.strerror, str(self.path)) from error

    def _read(self, path: Path) -> None:
        with path.open("rb") as file:
            line = file.readline(1000)
            if line != _HEADER and _HEADER.startswith(line):  # It was cut short within its first line.
                self._unwritten = _HEADER.removeprefix(line)
                return
            header = _parse(line)
            if header.get("format") != FORMAT:
                raise ValueError(
                    f"{path} exists, and is not a torchthresh run. Choose another file to keep results in."
                )
            if header.get("version") != VERSION:
                raise ValueError(
                    f"{path} has format version {header.get('version')}, and this release reads {VERSION}. "
                    "Upgrade torchthresh."
                )
            for line in file:
                # A line that was cut short when a run was stopped is simply done again.
                record = _parse(line)
                if isinstance(record.get("key"), str) and isinstance(record.get("result"), dict):
                    self.entries[record["key"]] = Entry(record["result"], str(record.get("torchthresh", UNRECORDED)))
        self._unwritten = b"" if line.endswith(b"\n") else b"\n"


def _parse(line: bytes) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}
