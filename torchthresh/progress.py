"""Progress bars, which show only on a terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(description: str, total: int | None, wanted: bool = True) -> Iterator[Callable[..., None]]:
    """Gives a function that takes how much more is done; or how much is done in all, and the total."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, disable=not (wanted and (console.is_terminal or console.is_jupyter))
    ) as bar:
        task = bar.add_task(description, total=total)

        def tick(done: float, total: int | None = None) -> None:
            bar.advance(task, done) if total is None else bar.update(task, completed=done, total=total)

        yield tick
