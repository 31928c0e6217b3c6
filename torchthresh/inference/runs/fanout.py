"""Many fits, one after another or on an executor."""

import hashlib
import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from typing import Any, NamedTuple

import numpy as np
import torch

from torchthresh.inference.ml.fitting import fit_one
from torchthresh.inference.runs.journal import Journal
from torchthresh.io.output import to_json
from torchthresh.io.text import PathLike
from torchthresh.messages import collected
from torchthresh.tree import Tree

_IN_FLIGHT = 1024


class Job(NamedTuple):
    tree: Tree
    y: Any
    """Or the `ValueError` that kept the trait from being read."""
    model: str
    options: dict[str, Any]


def run_job(job: Job) -> dict[str, Any]:
    """The fit as plain values, or its `error`; and its `warnings`."""
    with collected() as notes:
        try:
            if isinstance(job.y, ValueError):
                raise job.y
            result = fit_one(job.tree, job.y, job.model, **job.options).to_dict()
        except ValueError as error:
            result = {"error": str(error)}
    # Through JSON and back, so that a result is the same whether it is new or was read from a journal.
    return json.loads(to_json(result | {"warnings": [[type(note).__name__, str(note)] for note in notes]}))


def run_jobs(
    jobs: list[Job], executor: Executor | None, path: PathLike | None, progress: Callable[[int, int], None] | None
) -> list[dict[str, Any]]:
    journal, keys, lost = Journal(path), [_key(job) for job in jobs], dict[str, dict[str, Any]]()
    pending = {key: job for key, job in zip(keys, jobs, strict=True) if key not in journal.results}
    total, done = len(set(keys)), len(set(keys)) - len(pending)
    for key, outcome in _outcomes(pending.items(), executor):
        if isinstance(outcome, dict):
            journal.add(key, outcome)
        else:
            # Not the data's fault, so it is not kept, and a rerun tries again.
            lost[key] = {"error": f"{type(outcome).__name__}: {outcome}", "warnings": []}
        done += 1
        if progress is not None:
            progress(done, total)
    return [journal.results.get(key) or lost[key] for key in keys]


def _outcomes(
    jobs: Iterable[tuple[str, Job]], executor: Executor | None
) -> Iterator[tuple[str, dict[str, Any] | BaseException]]:
    if executor is None:
        for key, job in jobs:
            try:
                outcome: dict[str, Any] | Exception = run_job(job)
            except Exception as error:  # One trait's failure must not end the run.
                outcome = error
            yield key, outcome
        return
    queue, running = deque(jobs), dict[Future[Any], str]()
    try:
        while queue or running:
            while queue and len(running) < _IN_FLIGHT:
                key, job = queue.popleft()
                try:
                    running[executor.submit(run_job, job)] = key
                except BrokenExecutor as error:
                    yield key, error
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield (
                    running.pop(future),
                    CancelledError() if future.cancelled() else future.exception() or future.result(),
                )
    finally:
        for future in running:
            future.cancel()


def _key(job: Job) -> str:
    digest = hashlib.sha256()

    def feed(value: Any) -> None:
        if isinstance(value, torch.Tensor):
            value = value.detach().cpu().numpy()
        if hasattr(value, "iloc"):
            value = [list(value.index), value.to_csv(float_format="%.17g"), str(value.dtypes)]
        if isinstance(value, dict):
            value = sorted(value.items())
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
            digest.update(repr(value.shape).encode() + np.nan_to_num(value.astype("<f8"), nan=np.inf).tobytes())
        elif isinstance(value, list | tuple | np.ndarray):
            digest.update(f"[{len(value)}".encode())
            for item in value:
                feed(item)
        else:
            digest.update(repr(value).encode() + b"\0")

    feed([job.tree.parents, job.tree.branch_lengths, "\0".join(job.tree.tip_names), job.y, job.model, job.options])
    return digest.hexdigest()
