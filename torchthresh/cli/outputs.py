"""What a command writes: checked before the work, and delivered after it."""

import hashlib
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchthresh import __version__
from torchthresh.cli.display import rows_of, show
from torchthresh.cli.options import Analysis
from torchthresh.io.output import check_target, check_writable, to_csv, to_json, write_atomically

if TYPE_CHECKING:
    import pandas as pd

FORMAT, VERSION = "torchthresh-result", 1
_FIGURES, _TABLES = (".png", ".svg", ".pdf"), (".csv", ".json")
_ENDINGS: dict[str, tuple[str, ...]] = {"output": _TABLES, "save": (".json",)}
_ENDINGS |= dict.fromkeys(["figure", "densities", "liability", "timeline", "effects", "check_figure"], _FIGURES)
_ENDINGS |= dict.fromkeys(["summary", "save_residuals", "branches", "lineages"], (".csv",))
Files = Path | list[Path] | None


def check_files(inputs: Sequence[Path], **outputs: Files) -> None:
    """Make sure of every output, given by its option's name, before any work is done."""
    listed = {name: [given] if isinstance(given, Path) else given or [] for name, given in outputs.items()}
    chosen = [(name, path) for name, paths in listed.items() for path in paths]
    for name, path in chosen:
        check_target(path, inputs)
        if name in _ENDINGS and path.suffix.lower() not in _ENDINGS[name]:
            raise ValueError(f"--{name.replace('_', '-')} {path} must end in {' or '.join(_ENDINGS[name])}.")
    if len({os.path.realpath(path) for _, path in chosen}) < len(chosen):
        raise ValueError("Two outputs have the same file name. Give each its own.")
    for name, path in chosen:
        # A journal that exists is added to, not replaced, and checks that for itself.
        if not (name == "journal" and path.exists()):
            check_writable(path)


def named_after(trait: str, ending: str) -> Path:
    """A default name for an output, in characters that file names can hold here, and well within their 255 bytes."""
    encoding = sys.getfilesystemencoding()
    possible = trait.encode(encoding, "backslashreplace").decode(encoding)
    stem = re.sub(r"[^\w.]+", "_", possible).strip("._")[:80]
    return Path(stem.encode(encoding)[:230].decode(encoding, "ignore") + ending)


def records(table: "pd.DataFrame") -> list[dict[str, Any]]:
    return [dict(zip(table.columns, row, strict=True)) for row in rows_of(table)]


class Outputs:
    """Making one checks `--output`, and the other `files`."""

    def __init__(self, arguments: Analysis, **files: Files) -> None:
        self._arguments = arguments
        self._inputs = {
            name: getattr(arguments, name) for name in ("tree", "traits", "matrix") if hasattr(arguments, name)
        }
        check_files([*self._inputs.values(), *arguments.tip_lists], output=arguments.output, **files)

    def deliver(self, result: dict[str, Any], header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        """Print JSON if that was asked for, and save the result if that was."""
        output = self._arguments.output
        saved_as_json = output is not None and output.suffix.lower() == ".json"
        if self._arguments.json or saved_as_json:
            text = to_json(result | self._record(), indent=2)
        try:
            if output is not None:
                write_atomically(output, text + "\n" if saved_as_json else to_csv(header, rows))
                self.wrote(output)
        finally:  # Either may fail, and the other still has the result.
            if self._arguments.json:
                print(text)

    def deliver_table(self, result: dict[str, Any], key: str, table: "pd.DataFrame") -> None:
        self.deliver(result | {key: records(table)}, list(table.columns), rows_of(table))

    def save_text(self, path: Path, text: str) -> None:
        write_atomically(path, text)
        self.wrote(path)

    def save_table(self, path: Path, table: "pd.DataFrame") -> None:
        self.save_text(path, to_csv(list(table.columns), rows_of(table)))

    def wrote(self, path: Path) -> None:
        if not self._arguments.json:
            show(f"Wrote {path}")

    def _record(self) -> dict[str, Any]:
        command = type(self._arguments).__name__.lower()
        settings = {name: value for name, value in asdict(self._arguments).items() if name not in self._inputs}
        if command == "ancestral" and len(settings["trait"] or ()) == 1:  # In format 1, its one trait is not a list.
            settings["trait"] = settings["trait"][0]
        return {
            "format": FORMAT,
            "format_version": VERSION,
            "torchthresh": __version__,
            "command": command,
            "inputs": {name: {"path": path, "sha256": _digest(path)} for name, path in self._inputs.items()},
            "settings": settings,
        }


def _digest(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
