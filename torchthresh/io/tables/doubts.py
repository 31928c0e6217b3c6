"""Cells that may not mean what they seem to: codes for missing, and states that are run together."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence

from torchthresh.io.tables import cells
from torchthresh.messages import DataWarning, listed, warn
from torchthresh.remedies import Argument, Message, Option, Remedy

_WORDS_FOR_MISSING = re.compile(
    r"unk(nown)?|missing|undetermined|inapplicable|n\.?d\.?|n\.a\.?|\?{2,}|-{2,}|#[a-z/0]+[!?]"
    r"|no[ _]data|not[ _](known|available|applicable|determined|recorded|tested|collected|provided)",
    re.IGNORECASE,
)
CHECKED = "torchthresh_checked"
"""In the `attrs` of a DataFrame whose codes for missing have been looked for."""
_NINES = re.compile(r"-9(\.0+)?|-?99+(\.9+|\.0+)?")
MISSING_ARGUMENT = Argument("missing", of="read_traits")
_NOT_MISSING_ARGUMENT = Argument("not_missing", of="read_traits")
STATES_LIST = Remedy(Option("--states"), otherwise=Remedy("states=[...]"))
"""How a message asks for a list of states."""


def means_missing(cell: str) -> bool:
    return bool(_WORDS_FOR_MISSING.fullmatch(cell))


def check_words(column: Iterable[str], not_missing: Collection[str]) -> None:
    distinct = {cell for cell in set(column) if cells.key(cell) not in not_missing}
    if suspects := sorted(filter(means_missing, distinct)):
        _warn_of_code(suspects[0])
    others = [cell for cell in distinct if not cells.is_missing(cell)]
    if "NA" in distinct and others and all(re.fullmatch("[A-Z]{2}", cell) and cell != "NO" for cell in others):
        warn(
            Message(
                f"'NA' is taken as missing, but it looks like the codes {listed(sorted(others), 3)}.",
                Remedy(" If it is one, give it to ", _NOT_MISSING_ARGUMENT, "; if not, to ", MISSING_ARGUMENT, "."),
            ),
            DataWarning,
        )


def check_numbers(values: Mapping[str, float], column: Sequence[str], not_missing: Collection[str]) -> None:
    """`values` has the number in each different cell of the `column` that holds one."""
    if suspects := [cell for cell in likely_codes(values, column) if cells.key(cell) not in not_missing]:
        _warn_of_code(suspects[0])


def likely_codes(values: Mapping[str, float], column: Sequence[str]) -> list[str]:
    """Cells such as -999 that stand apart from the column's other numbers."""
    suspects = [cell for cell in values if cell.startswith(("-9", "99")) and _NINES.fullmatch(cell.replace(",", "."))]
    suspects += [cell for cell, value in values.items() if value == -1]
    found = []
    for cell in sorted(suspects):
        others = set(values.values()) - {values[each] for each in suspects if abs(values[each]) >= abs(values[cell])}
        if others and _stands_apart(values[cell], column.count(cell), others):
            found.append(cell)
    return found


def _stands_apart(value: float, count: int, others: set[float]) -> bool:
    low, high = min(others), max(others)
    if value == -1:
        return others == {0, 1} or (count > 1 and low > 0 and len(others) > 3)
    if value < 0 <= low or (value <= -999 and value < low):
        return True
    return max(low - value, value - high) > max(high - low, abs(value) / 2)


def _warn_of_code(cell: str) -> None:
    warn(
        Message(
            f"A value, {cell!r}, looks like a code for missing, but is used as it stands.",
            Remedy(" If it is one, give it to ", MISSING_ARGUMENT, "; if not, to ", _NOT_MISSING_ARGUMENT, "."),
        ),
        DataWarning,
    )


def joined_states(found: Mapping[str, list[str]]) -> dict[str, list[str]]:
    """The states of each cell, such as 01, that is written as BayesTraits writes either of them.

    `found` has the states of each different cell, taken at face value. Where there is no telling, this raises.
    """
    states = {state for allowed in found.values() for state in allowed}
    single = {state for state in states if len(state) == 1}
    longer = sorted(states - single)
    if not longer:
        return {}
    joined = [state for state in longer if _joins(state, single)]
    padded = [state for state in longer if re.fullmatch(r"0\d+", state)]
    if padded and joined == longer:
        return joined_among(found, single)
    if padded and all(map(str.isdecimal, states)) and not _are_padded_codes(states):
        raise ValueError(
            Message(
                f"it has cells such as {padded[0]!r}, which may be several states or characters run together. Write an "
                "ambiguous tip as 0/1, and give each character a column.",
                Remedy(" If they are states, list them with ", STATES_LIST, "."),
            )
        )
    if joined == longer and all(list(state) == sorted(state) for state in joined):
        doubt = Message(
            f"{joined[0]!r} may be a state of its own, or mean {' or '.join(joined[0])}, as BayesTraits writes it.",
            Remedy(" Give ", Argument("states"), ", with or without it, to say which."),
        )
        if joined[0].isdecimal() and max(single) < "5":
            raise ValueError(doubt)
        warn(Message(f"As it stands, it has {len(states)} states. But ", doubt), DataWarning)
    return {}


def joined_among(distinct: Iterable[str], states: Collection[str]) -> dict[str, list[str]]:
    """The states of each cell that is none of these `states`, in lower case, but runs some of them together."""
    joined = {
        cell: list(cell) for cell in distinct if cells.key(cell) not in states and _joins(cell.casefold(), states)
    }
    joined = {cell: parts for cell, parts in joined.items() if not cells.is_missing(cell)}
    if joined:
        warn(
            Message(
                f"Cells such as {listed(joined, 3)} are taken as ambiguous between the states that they join, as "
                "BayesTraits writes them.",
                Remedy(" To make one a state of its own, list it with ", STATES_LIST, "."),
            ),
            DataWarning,
        )
    return joined


def _joins(cell: str, states: Collection[str]) -> bool:
    return 1 < len(cell) == len(set(cell)) and cell.isalnum() and all(symbol in states for symbol in cell)


def _are_padded_codes(states: set[str]) -> bool:
    """As 01, 02 and 10 are, or 001, 002 and 003; but not 010, 011 and 100."""
    widths, numbers = {len(state) for state in states}, sorted(map(int, states))
    return widths == {2} or (len(widths) == 1 and numbers[-1] - numbers[0] < len(numbers))


def joined_numbers(distinct: Collection[str]) -> list[str]:
    """Among cells that are to be numbers, those such as 01 beside 0 and 1."""
    single = {cell for cell in distinct if len(cell) == 1}
    return [cell for cell in distinct if cell.startswith("0") and _joins(cell, single)]
