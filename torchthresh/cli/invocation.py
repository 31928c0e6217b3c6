"""One run of a command: its inputs, its outputs, and where its work is done."""

import hashlib
import multiprocessing
import re
import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from torchthresh import __version__, model_names
from torchthresh.cli.display import show
from torchthresh.inference.api import column_for
from torchthresh.inference.data import observed_tips
from torchthresh.io import Traits, read_traits, read_tree, read_trees
from torchthresh.io.output import check_target, to_csv, to_json, write_atomically
from torchthresh.messages import collected, counted, listed, warn
from torchthresh.tree import Tree

FORMAT, VERSION = "torchthresh-result", 1
_FIGURES, _TABLES = (".png", ".svg", ".pdf"), (".csv", ".json")
_OUTPUTS = {"output": _TABLES, "figure": _FIGURES, "densities": _FIGURES, "nexus": (), "journal": (), "tree_output": ()}


class Invocation:
    """Indexing gives an option, by its name in `app`, or None if the command has no such option."""

    def __init__(self, command: str, options: dict[str, Any]) -> None:
        self.command, self.options = command, options
        self.device = _device(options["device"])
        if options["seed"] is not None:
            torch.manual_seed(options["seed"])

    def __getitem__(self, name: str) -> Any:
        return self.options.get(name)

    def check_outputs(self, **defaults: Path | None) -> None:
        """Fill in the outputs that were not named, and make sure of all before any work is done."""
        self.options |= {name: path for name, path in defaults.items() if self[name] is None}
        chosen = {name: self[name] for name in _OUTPUTS if self[name] is not None}
        for name, path in chosen.items():
            check_target(path, self._inputs.values())
            if _OUTPUTS[name] and path.suffix.lower() not in _OUTPUTS[name]:
                raise ValueError(f"--{name} {path} must end in {' or '.join(_OUTPUTS[name])}.")
        if len({path.resolve() for path in chosen.values()}) < len(chosen):
            raise ValueError("Two outputs have the same file name. Give each its own.")

    @cached_property
    def trees(self) -> list[Tree]:
        if self["all_trees"] or self["burnin"] is not None:
            return read_trees(self["tree"], self["burnin"] or 0.0)
        with collected() as notes:
            tree = read_tree(self["tree"])
        for note in notes:
            warn(str(note).replace("Use read_trees for all.", "fit and compare take --all-trees."), type(note))
        return [tree]

    @cached_property
    def table(self) -> Traits:
        return read_traits(
            self["traits"], self.trees[0], **{name: self[name] for name in ("species", "sheet", "encoding", "decimal")}
        )

    @cached_property
    def columns(self) -> list[str]:
        """The traits that were asked for. A table with one column needs no telling."""
        given = [self["trait"]] if isinstance(self["trait"], str) else list(self["trait"] or ())
        if given and self["all_traits"]:
            raise ValueError("Give --trait or --all-traits, not both.")
        if not (given or self["all_traits"] or len(self.table.columns) == 1):
            raise ValueError(
                f"Choose a column of {self['traits']} with --trait: {listed(self.table.columns, 20) or 'it has none'}."
            )
        return list(dict.fromkeys(map(self.table._name, given))) or [
            name for name in self.table.columns if name not in self.covariate_names
        ]

    @cached_property
    def covariate_names(self) -> list[str]:
        return [
            self.table._name(name)
            for given in self["covariates"] or ()
            for name in ([given] if given in self.table.columns else given.split(","))
        ]

    def covariates(self) -> Any:
        return self.table.to_pandas(self.covariate_names) if self.covariate_names else None

    def trait(self, column: str, models: Sequence[str] | None) -> tuple[torch.Tensor, tuple[str, ...] | None]:
        """The data, and the states' names if it is discrete."""
        y = column_for(self.table, column, models, self["states"]).to(self.device)
        if models and all(model in model_names.CONTINUOUS for model in models):
            return y, None
        with collected():
            try:
                return y, self.table.states(column, self["states"])
            except ValueError:
                return y, None

    def describe(self, column: str, y: torch.Tensor, states: tuple[str, ...] | None) -> None:
        if not self["json"]:
            known = int(observed_tips(y).sum())
            show(f"Trait: {column}, known at {known:,} of {counted(len(y), 'tip')}")
            show(f"States, lowest first: {' < '.join(states)}" if states else "It is continuous.")

    def beside(self, ending: str) -> Path | None:
        """A default name for an output. With --json, nothing is written unless it is asked for."""
        return None if self["json"] else Path(re.sub(r"[^\w.]+", "_", self.columns[0]).strip("._")[:80] + ending)

    def deliver(self, result: dict[str, Any], header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        """Print JSON if that was asked for, and save the result if that was."""
        as_json = self["output"] is not None and self["output"].suffix.lower() == ".json"
        if self["json"] or as_json:
            inputs = {name: {"path": path, "sha256": _digest(path)} for name, path in self._inputs.items()}
            settings = {name: value for name, value in self.options.items() if name not in self._inputs}
            record = {
                "format": FORMAT,
                "format_version": VERSION,
                "torchthresh": __version__,
                "command": self.command,
                "inputs": inputs,
                "settings": settings,
            }
            text = to_json(result | record, indent=2)
        if self["json"]:
            print(text)
        if self["output"] is not None:
            write_atomically(self["output"], text + "\n" if as_json else to_csv(header, rows))
            self.wrote(self["output"])

    def wrote(self, path: Path) -> None:
        if not self["json"]:
            show(f"Wrote {path}")

    @contextmanager
    def executor(self) -> Iterator[Executor | None]:
        if self["jobs"] and self["scheduler"]:
            raise ValueError("Give --jobs or --scheduler, not both.")
        if self["scheduler"]:
            try:
                from distributed import Client
            except ImportError:
                raise ImportError('--scheduler needs Dask: pip install "dask[distributed]"') from None
            try:
                client = Client(self["scheduler"], timeout=10)
            except (OSError, ValueError) as error:
                raise ValueError(
                    f"No Dask scheduler answers at {self['scheduler']} ({error}). Start one with 'dask scheduler'."
                ) from error
            with client:
                yield client.get_executor(pure=False)
        elif (self["jobs"] or 1) > 1:
            # A forked copy of torch hangs once the parent has used threads.
            pool = ProcessPoolExecutor(self["jobs"], multiprocessing.get_context("spawn"), _start_worker)
            try:
                yield pool
            finally:
                pool.shutdown(cancel_futures=True)
        else:
            yield None

    @property
    def _inputs(self) -> dict[str, Path]:
        return {name: self[name] for name in ("tree", "traits") if self[name] is not None}


def _start_worker() -> None:
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _device(name: str) -> torch.device:
    try:
        if (device := torch.zeros(1, dtype=torch.float64, device=name).device).type != "meta":
            return device
    except Exception as error:  # Each backend refuses in its own way.
        raise ValueError(
            f"--device {name} is not available for float64 here ({str(error).splitlines()[0][:80]}). Use --device cpu."
        ) from error
    raise ValueError(f"--device {name} holds no numbers. Use --device cpu.")


def _digest(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
