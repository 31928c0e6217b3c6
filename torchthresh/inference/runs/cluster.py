"""Noticing that a Dask cluster has gone. Its futures would wait for ever."""

import time
from concurrent.futures import BrokenExecutor, Executor
from typing import Any

from torchthresh.messages import warn

PATIENCE = 60.0
"""The seconds for which a scheduler may be silent, or be left with no workers."""


class Watch:
    """It does nothing for an executor that is not Dask's."""

    def __init__(self, executor: Executor) -> None:
        is_dask = type(executor).__module__.startswith("distributed.")
        self._client: Any = getattr(executor, "_client", None) if is_dask else None
        self._connection = getattr(self._client, "scheduler_comm", None)
        self._last_well = time.monotonic()
        self._had_workers = self._said = False

    def saw_result(self) -> None:
        self._last_well, self._had_workers = time.monotonic(), True

    def reconnected(self) -> bool:
        """Whether the client has a new connection since this was last asked. Earlier futures may then never end."""
        connection = getattr(self._client, "scheduler_comm", None)
        if connection is None or connection is self._connection:
            return False
        self._connection = connection
        return True

    def check(self) -> None:
        """Raises `BrokenExecutor` if there is no more to hope for."""
        if self._client is None:
            return
        # When a scheduler shuts down in good order, the client stops listening, but does not close.
        listener = getattr(self._client, "_handle_report_task", None)
        if self._client.status == "closed" or (listener is not None and listener.done()):
            raise BrokenExecutor("The connection to the Dask scheduler was lost.")
        try:
            workers = self._client.sync(self._client.scheduler.ncores, callback_timeout=PATIENCE / 6)
        except Exception:  # Each layer of the connection fails in its own way.
            trouble = "does not answer"
        else:
            trouble = "has no workers left"
            if workers:
                return self.saw_result()
            if not self._had_workers:  # They may be waiting in a cluster's queue.
                self._last_well = time.monotonic()
                if not self._said:
                    warn("The Dask scheduler has no workers yet. The fits will wait for one.", UserWarning)
                self._said = True
        if time.monotonic() - self._last_well > PATIENCE:
            raise BrokenExecutor(f"The Dask scheduler {trouble}.")
