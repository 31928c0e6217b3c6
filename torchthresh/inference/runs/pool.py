"""A pool of processes in which a worker's death costs only the task that it had.

In a `ProcessPoolExecutor` it costs every task, and running tasks cannot be stopped. Workers import this module first,
so it must not import torch when it loads.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import wait
from typing import Any, NamedTuple

_FAILED_STARTS = 3


class WorkerDied(Exception):
    pass


class _Worker(NamedTuple):
    process: Any
    pipe: Any


class Pool(Executor):
    """Each worker has a pipe, and a thread here that waits on it. Leaving a `with` block stops them all at once."""

    def __init__(
        self,
        size: int,
        context: Any = None,
        initializer: Callable[..., object] | None = None,
        initargs: Sequence[Any] = (),
    ) -> None:
        self._max_workers = size
        # A forked copy of torch hangs once the parent has used threads.
        self._context = context or multiprocessing.get_context("spawn")
        self._set_up = initializer, initargs
        self._threads = ThreadPoolExecutor(size)
        self._lock = threading.Lock()
        self._workers: list[_Worker] = []
        self._own = threading.local()
        self._closed = False

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._call, (function, args, kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Nothing is left to finish, whatever the arguments."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            self._closed = True
            for worker in self._workers:
                worker.process.kill()
        self._threads.shutdown()
        for worker in list(self._workers):
            self._bury(worker)

    def _call(self, task: Any) -> Any:
        worker = self._own.worker = getattr(self._own, "worker", None) or self._ready_worker()
        try:
            worker.pipe.send(task)
            value, error = _receive(worker)
        except (EOFError, OSError):
            self._own.worker = None
            raise WorkerDied(f"Its worker {self._bury(worker)}.") from None
        if error is not None:
            raise error
        return value

    def _ready_worker(self) -> _Worker:
        """Where workers cannot start, the thread gives up for good, so that a long run fails in a short time."""
        while len(failures := self._own.__dict__.setdefault("failures", [])) < _FAILED_STARTS:
            try:
                worker = self._start()
            except OSError as error:
                failures.append(f"could not be started ({error.strerror})")
                continue
            try:
                _receive(worker)
            except (EOFError, OSError):
                failures.append(f"{self._bury(worker)} as it started")
            else:
                failures.clear()
                return worker
        raise BrokenExecutor(f"Its worker {failures[-1]}.")

    def _start(self) -> _Worker:
        with self._lock:
            if self._closed:
                raise BrokenExecutor("The pool was shut down.")
            if os.name == "posix":
                # A worker inherits this thread's mask, so Ctrl-C cannot reach it even as it starts. Starting the
                # tracker, which `start` would do, clears the mask.
                resource_tracker.ensure_running()
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            ours, theirs = self._context.Pipe()
            with theirs:
                process = self._context.Process(target=_serve, args=(theirs, *self._set_up), daemon=True)
                process.start()
            self._workers.append(worker := _Worker(process, ours))
        return worker

    def _bury(self, worker: _Worker) -> str:
        """Gives how it ended."""
        wait([worker.process.sentinel], timeout=1)
        with self._lock:
            worker.process.kill()
            worker.process.join()
            worker.pipe.close()
            self._workers.remove(worker)
        code = worker.process.exitcode or 0
        if code == -9:
            return "was killed, perhaps for lack of memory"
        return f"was ended by signal {-code}" if code < 0 else f"exited with status {code}"


def _receive(worker: _Worker) -> Any:
    if worker.pipe not in wait([worker.pipe, worker.process.sentinel]):
        raise EOFError
    return worker.pipe.recv()


def _serve(pipe: Any, initializer: Callable[..., object] | None, initargs: Sequence[Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    import torch

    torch.set_num_threads(1)
    if initializer is not None:
        initializer(*initargs)
    with suppress(EOFError, OSError):
        pipe.send("ready")
        while True:
            pipe.send(_answer(pipe.recv()))
    os._exit(0)


def _answer(task: Any) -> tuple[Any, Exception | None]:
    function, args, kwargs = task
    try:
        return function(*args, **kwargs), None
    except Exception as error:
        return None, error


def _end_with_parent() -> None:
    """Even one that was killed outright."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
