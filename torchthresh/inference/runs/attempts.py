"""Running jobs, on an executor if there is one, and trying again those that it loses."""

from collections import deque
from collections.abc import Generator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from typing import Any

from torchthresh.inference.runs.cluster import Watch
from torchthresh.inference.runs.jobs import Job, packed, run_job, run_packed
from torchthresh.inference.runs.journal import Entry
from torchthresh.inference.runs.pool import Pool
from torchthresh.messages import warn

Outcomes = Generator[tuple[str, Entry | BaseException], None, None]

_ATTEMPTS = 3
_MOST_IN_FLIGHT = 1024
_SECONDS_BETWEEN_CHECKS = 2.0


def outcomes(jobs: dict[str, Job], executor: Executor | None) -> Outcomes:
    """Each job's key, once, with its entry or with the error that lost it for good."""
    if executor is not None:
        yield from _with_retries(jobs, executor)
        return
    for key, job in jobs.items():
        try:
            outcome: Entry | Exception = run_job(job)
        except Exception as error:  # One trait's failure must not end the run.
            outcome = error
        yield key, outcome


def _with_retries(jobs: dict[str, Job], executor: Executor) -> Outcomes:
    left, errors, watch = dict(jobs), dict[str, BaseException](), Watch(executor)
    width = min(4 * getattr(executor, "_max_workers", _MOST_IN_FLIGHT), _MOST_IN_FLIGHT)
    try:
        for attempt in range(1, _ATTEMPTS + 1):
            # Dask blames a worker's death on all the jobs that it held, so the last attempts are made one at a time.
            in_flight = 1 if attempt == _ATTEMPTS else width
            with closing(_attempt(left, executor, attempt, in_flight, watch)) as results:
                for key, outcome in results:
                    if isinstance(outcome, Entry):
                        del left[key]
                        yield key, outcome
                    else:
                        errors[key] = outcome
    except BrokenProcessPool:
        with _replacement(executor) as pool:
            yield from _with_retries(left, pool)
        return
    except BrokenExecutor as error:
        errors = dict.fromkeys(left, error)
    for key in left:
        yield key, errors[key]


def _attempt(jobs: dict[str, Job], executor: Executor, attempt: int, in_flight: int, watch: Watch) -> Outcomes:
    """Raises `BrokenExecutor` if the executor can do no more."""
    queue, running = deque(jobs.items()), dict[Future[Any], str]()
    try:
        while queue or running:
            while queue and len(running) < in_flight:
                key, job = queue.popleft()
                try:
                    running[_submit(job, executor, attempt)] = key
                except BrokenExecutor:
                    raise
                except Exception as error:
                    watch.check()
                    if attempt == 1 and key == next(iter(jobs)):  # It never worked, so there is nothing to save.
                        raise
                    raise BrokenExecutor(f"The executor takes no more work ({error}).") from error
            done = wait(running, _SECONDS_BETWEEN_CHECKS, FIRST_COMPLETED).done
            if not done:
                watch.check()
                if watch.reconnected():
                    queue.extend((key, jobs[key]) for key in running.values())
                    _cancel(running)
            for future in done:
                outcome = _outcome(future)
                if isinstance(outcome, BrokenProcessPool):
                    raise outcome
                if isinstance(outcome, Entry):
                    watch.saw_result()
                yield running.pop(future), outcome
    except BrokenExecutor:
        # The executor fails what is left by itself, and a process pool raises if it finds any cancelled.
        finished = {key: _outcome(future) for future, key in running.items() if future.done()}
        running.clear()
        yield from finished.items()
        raise
    finally:
        _cancel(running)


def _cancel(running: dict[Future[Any], str]) -> None:
    while running:
        running.popitem()[0].cancel()


def _submit(job: Job, executor: Executor, attempt: int) -> Future[Entry]:
    if isinstance(executor, ThreadPoolExecutor):
        return executor.submit(run_job, job)
    return executor.submit(run_packed, packed(job), attempt)


def _outcome(future: Future[Entry]) -> Entry | BaseException:
    if future.cancelled():
        return CancelledError("The executor cancelled it.")
    return future.exception() or future.result()


def _replacement(broken: Executor) -> Pool:
    """With the same number of workers, started in the same way. The standard library has no public names for those."""
    warn(
        "A worker died, which broke the process pool. The remaining fits go to new processes. "
        "Make a new pool for any later work.",
        UserWarning,
    )
    return Pool(
        getattr(broken, "_max_workers", 1),
        getattr(broken, "_mp_context", None),
        getattr(broken, "_initializer", None),
        getattr(broken, "_initargs", ()),
    )
