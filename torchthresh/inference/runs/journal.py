"""The file in which a long run keeps its results as they arrive, so that it can be resumed.

It is JSON Lines. The first line gives the format and its version. Each later line is one result, under a `key` that
is a hash of everything that went into it; so a changed input is fitted afresh, and old results do no harm.
"""

import json
import os
from pathlib import Path
from typing import Any

from torchthresh.io.output import to_json
from torchthresh.io.text import PathLike

FORMAT, VERSION = "torchthresh-run", 1


class Journal:
    def __init__(self, path: PathLike | None) -> None:
        self.path = None if path is None else Path(path)
        self.results: dict[str, dict[str, Any]] = {}
        if self.path is not None and self.path.exists() and self.path.stat().st_size:
            self._read(self.path)
        elif self.path is not None:
            self._append({"format": FORMAT, "version": VERSION})

    def add(self, key: str, result: dict[str, Any]) -> None:
        self.results[key] = result
        self._append({"key": key, "result": result})

    def _append(self, record: dict[str, Any]) -> None:
        if self.path is not None:
            with self.path.open("a", encoding="utf-8") as file:
                file.write(to_json(record) + "\n")
                file.flush()
                os.fsync(file.fileno())

    def _read(self, path: Path) -> None:
        with path.open("rb") as file:
            header = _parse(file.readline(1000))
            if header.get("format") != FORMAT:
                raise ValueError(
                    f"{path} exists, and is not a torchthresh run. Choose another file to keep results in."
                )
            if header.get("version") != VERSION:
                raise ValueError(
                    f"{path} has format version {header.get('version')}, and this release reads {VERSION}. "
                    "Upgrade torchthresh."
                )
            line = b"\n"
            for line in file:
                # A line that was cut short when a run was stopped is simply done again.
                if (record := _parse(line)).keys() >= {"key", "result"}:
                    self.results[record["key"]] = record["result"]
        if not line.endswith(b"\n"):
            with path.open("ab") as end:
                end.write(b"\n")


def _parse(line: bytes) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}
