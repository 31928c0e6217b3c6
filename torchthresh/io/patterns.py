"""Taking a pattern, such as an accession's prefix, out of names."""

import re
from collections.abc import Callable, Sequence

from torchthresh.remedies import Argument, Message

Patterns = str | re.Pattern[str] | Sequence[str | re.Pattern[str]] | None


def stripper(strip: Patterns) -> Callable[[str], str] | None:
    """A function that takes every match of each pattern out of a name. None if there is no pattern."""
    if strip is None:
        return None
    patterns: list[re.Pattern[str]] = []
    for given in strip if isinstance(strip, Sequence) and not isinstance(strip, str) else [strip]:
        try:
            patterns.append(re.compile(given))
        except (re.error, TypeError) as error:
            raise ValueError(
                Message(
                    Argument("strip"),
                    f" must be a regular expression, unlike {given!r} ({error}). Put a backslash before punctuation.",
                )
            ) from None

    def stripped(name: str) -> str:
        for pattern in patterns:
            name = pattern.sub("", name)
        return name.strip()

    return stripped if patterns else None
