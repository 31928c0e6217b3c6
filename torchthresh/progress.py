"""Progress bars, which show only on a terminal or in a notebook."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar

Tick = Callable[..., None]
"""Takes how much more is done; or how much is done in all, and the total."""

_PATIENCE = 2.0
# Held while a bar is shown, since a terminal has room for one.
_busy = threading.Lock()
_on_step: ContextVar[Callable[[], None] | None] = ContextVar("on_step", default=None)


@contextmanager
def progress_bar(description: str, total: int | None, wanted: bool = True) -> Iterator[Tick]:
    """Beside the bar are the time so far, and the number of steps that any search has taken."""
    from rich.console import Console
    from rich.progress import Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    shown = wanted and (console.is_terminal or console.is_jupyter) and not _busy.locked()
    columns = *Progress.get_default_columns()[:3], TimeElapsedColumn(), TextColumn("{task.fields[steps]}")
    with (
        _busy if shown else nullcontext(),
        Progress(*columns, console=console, transient=True, disable=not shown) as bar,
    ):
        task, steps = bar.add_task(description, total=total, steps=""), 0

        def tick(done: float, total: int | None = None) -> None:
            bar.advance(task, done) if total is None else bar.update(task, completed=done, total=total)

        def step() -> None:
            nonlocal steps
            steps += 1
            bar.update(task, steps=f"step {steps:,}")

        with _counting(step if shown else _on_step.get()):
            yield tick


@contextmanager
def progress_if_slow(description: str) -> Iterator[None]:
    """A bar that appears at the first `step_done` after a few seconds, unless there is one already."""
    if _on_step.get() is not None or threading.current_thread() is not threading.main_thread():
        yield
        return
    due = time.monotonic() + _PATIENCE
    with ExitStack() as stack:

        def step() -> None:
            nonlocal due
            if time.monotonic() > due:
                due = float("inf")
                stack.enter_context(progress_bar(description, None))

        stack.enter_context(_counting(step))
        yield


def step_done() -> None:
    if (step := _on_step.get()) is not None:
        step()


@contextmanager
def _counting(step: Callable[[], None] | None) -> Iterator[None]:
    before = _on_step.get()
    _on_step.set(step)
    try:
        yield
    finally:
        _on_step.set(before)
