"""Tables for people to read."""

import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from torchthresh.messages import printable

_DECIMALS = {"log_likelihood": 5, "aic": 3, "aicc": 3, "bic": 3, "delta_aic": 3, "weight": 3, "r_hat": 3, "ess": 0}


def show(text: str = "") -> None:
    print("\n".join(map(printable, text.split("\n"))))


def say(message: str) -> None:
    """One line on standard error."""
    print(printable(message), file=sys.stderr)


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


def show_fit(fit: Any, intervals: dict[str, tuple[float, float]] | None = None) -> None:
    show(f"Model: {fit.model}\n")
    header = ["parameter", "estimate", "std_error", *(["lower_95", "upper_95"] if intervals else [])]
    rows = [[name, *pair, *(intervals[name] if intervals else ())] for name, pair in fit.estimates().items()]
    show_table([*header, ""], [[*row, "on a bound" if row[0] in fit.on_bound else ""] for row in rows])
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
