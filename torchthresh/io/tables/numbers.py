"""The numbers in a column, and the mean of a tip's several rows."""

import math
from collections.abc import Collection, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchthresh.io.tables import cells, doubts
from torchthresh.remedies import Argument, Message, Remedy


class Means(NamedTuple):
    """Each is `[num_tips]`."""

    values: NDArray[np.float64]
    variances: NDArray[np.float64]
    """Squared standard errors, from the variance within tips pooled over them all. 0 where a tip is missing."""
    disagree: NDArray[np.bool_]


def parse_numbers(
    column: Sequence[str], names: Sequence[str], decimal: str | None, decimal_comma: bool, not_missing: Collection[str]
) -> NDArray[np.float64]:
    """NaN where a cell is missing.

    Args:
        names: The tip of each cell.
        decimal: The mark that the user gave.
        decimal_comma: Whether the kind of file shows that a comma marks decimals.
    """
    texts = [text for text in dict.fromkeys(column) if not cells.is_missing(text, not_missing)]
    commas = [text for text in texts if "," in text and cells.has_decimal_comma(text)]
    if commas and decimal is None:
        mixed = any("." in text and cells.number(text) is not None for text in texts)
        if mixed or (all(map(cells.could_be_thousands, commas)) and not decimal_comma):
            raise ValueError(
                Message(
                    f"the comma in {commas[0]!r}, at tip {names[column.index(commas[0])]!r}, may mark decimals or "
                    "thousands. Give ",
                    Argument("decimal", ","),
                    " or ",
                    Argument("decimal", "."),
                    ", or save numbers without separators.",
                )
            )
    mark = decimal or ("," if commas else ".")
    values = {}
    for text in texts:
        if (value := cells.number(cells.with_decimal_point(text, mark, decimal is not None))) is None:
            raise ValueError(
                Message(
                    f"tip {names[column.index(text)]!r} has {text!r}, which is not a number. Correct it",
                    Remedy("; or if it means missing, give it to ", doubts.MISSING_ARGUMENT),
                    ".",
                )
            )
        values[text] = value
    if joined := doubts.joined_numbers(texts):
        raise ValueError(
            Message(
                f"tip {names[column.index(joined[0])]!r} has {joined[0]!r}, which looks like states run together, as "
                "BayesTraits writes an ambiguous tip. Write it as a plain number",
                Remedy(", or give it to ", doubts.MISSING_ARGUMENT),
                ".",
            )
        )
    doubts.check_numbers(values, column, not_missing)
    return np.fromiter(map(values.get, column, repeat(math.nan)), dtype=np.float64, count=len(column))


def tip_means(values: NDArray[np.float64], tips: NDArray[np.int64], num_tips: int) -> Means:
    """`tips` has the tip of each value."""
    known = ~np.isnan(values)
    values, tips = values[known], tips[known]
    # Working from one of a tip's values keeps it exact where they agree.
    means = np.full(num_tips, np.nan)
    means[tips] = values
    counts = np.bincount(tips, minlength=num_tips)
    disagree = np.bincount(tips, values != means[tips], num_tips) > 0
    if not disagree.any():
        return Means(means, np.zeros(num_tips), disagree)
    means += np.bincount(tips, values - means[tips], num_tips) / counts.clip(min=1)
    pooled = np.square(values - means[tips]).sum() / (len(values) - np.count_nonzero(counts))
    return Means(means, np.where(counts > 0, pooled / counts.clip(min=1), 0.0), disagree)
