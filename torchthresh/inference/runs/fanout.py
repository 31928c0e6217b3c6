"""Many fits: taken from a journal where it has them, and else made and added to it."""

from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any, NamedTuple

from torchthresh import __version__
from torchthresh.inference.runs.attempts import outcomes
from torchthresh.inference.runs.jobs import Job, with_messages
from torchthresh.inference.runs.journal import UNRECORDED, Entry, Journal
from torchthresh.inference.runs.keys import answers, first_key, keys_of
from torchthresh.io.text import PathLike
from torchthresh.messages import counted, warn
from torchthresh.models.table import MODELS

Progress = Callable[[int, int], None]


class RunOptions(NamedTuple):
    """The arguments of `fit` that say where many fits are made, and kept."""

    executor: Executor | None = None
    journal: PathLike | None = None
    progress: Progress | None = None


def run_jobs(jobs: list[Job], options: RunOptions) -> list[dict[str, Any]]:
    """Each job's result, with the `version` that fitted it. That is None if the fit was lost."""
    executor, path, progress = options
    journal, keys = Journal(path), keys_of(jobs)
    distinct = dict(zip(keys, jobs, strict=True))
    entries = _kept(distinct, journal)
    if others := _of_other_versions(entries.values()):
        warn(
            f"Reusing {others} from {path}. This is version {__version__}, whose results may differ. "
            "To fit them afresh, delete that journal.",
            UserWarning,
        )
    pending = {key: job for key, job in distinct.items() if key not in entries}
    if pending:
        journal.begin()
    lost: dict[str, dict[str, Any]] = {}
    with closing(outcomes(pending, executor)) as arriving:
        for key, outcome in arriving:
            if isinstance(outcome, Entry):
                journal.add(key, outcome)
                entries[key] = outcome
            else:
                # Not the data's fault, so it is not kept, and a rerun tries again.
                lost[key] = {"error": f"{type(outcome).__name__}: {outcome}", "warnings": [], "version": None}
            if progress is not None:
                progress(len(entries) + len(lost), len(distinct))
    if others := _of_other_versions(entries[key] for key in pending if key in entries):
        warn(f"The workers gave {others}. This is version {__version__}. Install it on every machine.", UserWarning)
    return [lost.get(key) or with_messages(entries[key].result) | {"version": entries[key].version} for key in keys]


def _kept(jobs: dict[str, Job], journal: Journal) -> dict[str, Entry]:
    first = {key: entry for key, entry in journal.entries.items() if entry.version == UNRECORDED}
    kept = {}
    for key, job in jobs.items():
        if key in journal.entries:
            kept[key] = journal.entries[key]
        elif (
            first and job.model in MODELS and (entry := first.get(first_key(job) or "")) and answers(job, entry.result)
        ):
            kept[key] = entry
    return kept


def _of_other_versions(entries: Iterable[Entry]) -> str:
    counts = Counter(entry.version for entry in entries if entry.version != __version__)
    return " and ".join(f"{counted(count, 'result')} of torchthresh {version}" for version, count in counts.items())
