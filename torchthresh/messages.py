"""The package's warnings, and the phrases its messages share."""

import difflib
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from torchthresh.remedies import Message


class AccuracyWarning(UserWarning):
    """A number may be less accurate than was asked for."""


class DataWarning(UserWarning):
    """Part of the input was left out, changed or read under an assumption."""


class FitWarning(UserWarning):
    """A fit or a comparison should not be taken at face value."""


_collector: ContextVar[list[Warning] | None] = ContextVar("collector", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside the package, unless warnings are being `collected`.

    If it names an argument or offers a remedy, `message` should be a `Message`.
    """
    if (notes := _collector.get()) is not None:
        notes.append(category(message))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in (
        "torchthresh",
        "torch",
        "pyro",
        "functools",
        "contextlib",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def pass_on(notes: Iterable[Warning]) -> None:
    """Give warnings that were `collected`."""
    for note in notes:
        warn(Message(note), type(note))


def alike(notes: Iterable[Warning]) -> list[list[Warning]]:
    """In groups whose texts differ only in their numbers."""
    groups: dict[str, list[Warning]] = {}
    for note in notes:
        groups.setdefault(re.sub(r"-?\d[\d.,]*(e[+-]?\d+)?", "0", str(note)), []).append(note)
    return list(groups.values())


def warn_again(stored: Iterable[Sequence[str]]) -> None:
    """Give warnings that were kept as their category's name and their text."""
    for category, text in stored:
        warn(text, globals().get(category, FitWarning))


@contextmanager
def collected() -> Iterator[list[Warning]]:
    """Hold back this thread's warnings in a list. `warnings.catch_warnings` is not safe among threads."""
    notes: list[Warning] = []
    token = _collector.set(notes)
    try:
        yield notes
    finally:
        _collector.reset(token)


@contextmanager
def rewritten(change: Callable[[Message], Message]) -> Iterator[None]:
    """Change the message of each warning, and of any `ValueError`."""
    notes: list[Warning] = []
    try:
        with collected() as notes:
            yield
    except ValueError as error:
        raise ValueError(change(Message(error))) from error.__cause__
    finally:
        for note in notes:
            warn(change(Message(note)), type(note))


def printable(text: str) -> str:
    """Names come from files, so put spaces in place of control characters before showing them."""
    return "".join(char if char.isprintable() else " " for char in text)


def listed(items: Iterable[object], limit: int = 5) -> str:
    """Quote the first few items, and count the rest."""
    quoted = [repr(item) for item in items]
    more = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + more


def counted(number: int, noun: str) -> str:
    """'1 tip', '2 tips'."""
    plural = noun + ("es" if noun.endswith("ch") else "s")
    return f"{number:,} {noun if number == 1 else plural}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or nothing if none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word.casefold(), folded, n=1, cutoff=0.75)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""
