"""Ctrl-C and SIGTERM, which both stop a command at once."""

import os
import signal
import sys
import threading
from typing import Any

from torchthresh.cli.display import say

_GRACE = 2.0
"""The seconds that tidying up may take."""


class Stop:
    """Within its block, the first of either signal raises `KeyboardInterrupt`, and any more are ignored.

    Args:
        whole_process: Whether the process ends after the block. If so, it is made to, should the exception be swallowed
            or the tidying hang.
    """

    def __init__(self, whole_process: bool) -> None:
        self.code: int | None = None
        """The exit status, once a signal has come."""
        self._whole_process = whole_process
        self._before: dict[int, Any] = {}
        self._said = False

    def __enter__(self) -> "Stop":
        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._before[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            if self._whole_process:  # Python's own handler would print a traceback from within the shutdown.
                handler = signal.SIG_IGN if self.code else signal.SIG_DFL
            signal.signal(number, handler)

    def announce(self) -> None:
        if not self._said:
            self._said = True
            say("Terminated." if self.code == 128 + signal.SIGTERM else "Interrupted.")

    def _handle(self, number: int, _: object) -> None:
        if self.code is not None:
            return
        self.code = 128 + number
        if self._whole_process:
            sys.unraisablehook = lambda _: None
            timer = threading.Timer(_GRACE, self._force, [self.code])
            timer.daemon = True
            timer.start()
        raise KeyboardInterrupt

    def _force(self, code: int) -> None:
        """Workers end when this process does."""
        try:
            self.announce()
        finally:
            os._exit(code)
