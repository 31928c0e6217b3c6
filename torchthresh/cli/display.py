"""Tables for people to read."""

import codecs
import math
import os
import sys
import textwrap
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from torchthresh.messages import printable

_DECIMALS = {"log_likelihood": 5, "aic": 3, "aicc": 3, "bic": 3, "delta_aic": 3, "weight": 3, "r_hat": 3, "ess": 0}
_failures: list[OSError] = []


def show(text: str = "") -> None:
    """If standard output is full, or its reader has gone, files are still to be written. `flush` raises later."""
    try:
        print("\n".join(_fitted(line, sys.stdout) for line in text.split("\n")))
    except OSError as error:
        _failures.append(error)


def flush() -> None:
    """Raises if anything could not be printed."""
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError as error:
        _failures.append(error)
    if _failures:
        first = _failures[0]
        _failures.clear()
        # Or else Python tries again as it exits, and reports that too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise OSError(first.errno, first.strerror, "standard output")


def say(message: str) -> None:
    """One line on standard error. A command goes on if that is closed or full."""
    if sys.stderr is not None:
        with suppress(OSError):
            print(_fitted(message, sys.stderr), file=sys.stderr)


def show_file(text: str) -> None:
    """Print what might have been saved. In a pipe or a file it is UTF-8, since a changed name would match no tip."""
    stream = sys.stdout
    if stream is None:
        raise ValueError("Standard output is closed. Name a file with --output.")
    if stream.isatty() or not hasattr(stream, "buffer"):
        if (shown := _escaped(text, stream)) != text:
            say("Warning: this terminal lacks some characters, which are shown as escapes. --output keeps them.")
        stream.write(shown)
        return
    if not text.isascii() and codecs.lookup(stream.encoding).name != "utf-8":
        say(f"The table is printed in UTF-8, not {stream.encoding}, so that its names stay as they are.")
    stream.flush()
    rest = memoryview(text.encode("utf-8", "backslashreplace"))
    while rest:  # An unbuffered stream may take only a part.
        rest = rest[stream.buffer.write(rest) :]


def _escaped(text: str, stream: Any) -> str:
    """With an escape, such as \\xfc, for each character that the stream's encoding lacks."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _fitted(line: str, stream: Any) -> str:
    return printable(_escaped(line, stream))


def formatted(name: str, value: Any) -> str:
    if isinstance(value, bool):
        yes, no = ("*", "") if name == "best" else ("yes", "no")
        return yes if value else no
    if str(value) == "<NA>" or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:.{_DECIMALS[name]}f}" if name in _DECIMALS else f"{value:.5g}"
    return str(value)


def show_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Columns are never wrapped or cut, so that what is printed can be copied."""
    from rich.cells import cell_len

    rows = list(rows)
    lines = [list(header), *([formatted(name, value) for name, value in zip(header, row, strict=True)] for row in rows)]
    lines = [[_fitted(cell, sys.stdout) for cell in line] for line in lines]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    is_text = [isinstance(value, str) for value in (rows[0] if rows else header)]
    for line in lines:
        padding = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        show(
            "  ".join(
                cell + pad if text else pad + cell for cell, pad, text in zip(line, padding, is_text, strict=True)
            ).rstrip()
        )


def rows_of(frame: Any) -> list[list[Any]]:
    return frame.astype(object).to_numpy().tolist()


def show_frame(frame: Any) -> None:
    show_table(list(frame.columns), rows_of(frame))


def show_text(text: str) -> None:
    show(textwrap.fill(text, 110, break_on_hyphens=False))


def show_blocks(blocks: Sequence[Any]) -> None:
    for block in blocks:
        if isinstance(block, str):
            show_text(block)
        else:
            show_frame(block)


def show_fit(
    fit: Any, intervals: dict[str, tuple[float, float]] | None = None, states: Sequence[str] | None = None
) -> None:
    show(f"Model: {fit.model}\n")
    header = ["parameter", "estimate", "std_error", *(["lower_95", "upper_95"] if intervals else [])]
    rows = [[name, *pair, *(intervals[name] if intervals else ())] for name, pair in fit.estimates().items()]
    notes = fit.parameter_notes(states)
    show_table([*header, ""], [[*row, notes[row[0]]] for row in rows])
    show()
    for label, name in (
        ("log-likelihood", "log_likelihood"),
        ("parameters", "num_params"),
        ("AIC", "aic"),
        ("AICc", "aicc"),
        ("BIC", "bic"),
        ("converged", "converged"),
    ):
        show(f"{label:<16}{formatted(name, getattr(fit, name))}")
    if fit.num_starts:
        show(f"{'starts':<16}{fit.num_agreeing} of {fit.num_starts} reached this optimum")


def show_pooled(rows: Sequence[dict[str, Any]]) -> None:
    """Estimates that are pooled over a sample of trees."""
    header = [name for name in rows[0] if name != "note"]
    show_table([*header, ""], [[*(row[name] for name in header), row["note"]] for row in rows])
    show_text(
        "lower and upper are a 95% interval, with the uncertainty both on each tree and between trees. spread_lower "
        "and spread_upper hold 95% of the trees' own estimates, and show only how much the tree matters."
    )
