"""The states of a discrete trait, and their order."""

from collections.abc import Iterable, Mapping, Sequence

from torchthresh.io.tables import cells
from torchthresh.messages import DataWarning, listed, suggestion, warn

_NATURAL_PAIRS = [
    ("0", "1"),
    ("no", "yes"),
    ("n", "y"),
    ("false", "true"),
    ("f", "t"),
    ("absent", "present"),
    ("absence", "presence"),
]
_MAX_STATES = 50


def given_states(states: str | Iterable[object]) -> list[str]:
    """The user's list, in canonical form."""
    names = [
        cells.canonical(cells.tidy(str(state))) for state in (states.split(",") if isinstance(states, str) else states)
    ]
    if len(set(names)) < len(names) or not names:
        raise ValueError(f"states must list each state once, lowest first, not {listed(names, 20) or 'nothing'}.")
    return names


def looks_continuous(column: Sequence[str]) -> bool:
    """Whether a column holds numbers that are not whole, or too many to be states."""
    found = {state for cell in set(column) for state in cells.alternatives(cell)}
    values = [cells.number(name.replace(",", ".")) for name in found]
    return None not in values and _continuous([value or 0.0 for value in values])


def count_values(column: Sequence[str]) -> tuple[int, int]:
    """How many different numbers a column holds, and how many different words."""
    found = {state.casefold() for cell in set(column) for state in cells.alternatives(cell)}
    words = sum(cells.number(name.replace(",", ".")) is None for name in found)
    return len(found) - words, words


def _continuous(values: list[float]) -> bool:
    return len(values) > _MAX_STATES or not all(value.is_integer() for value in values)


def natural_order(found: Iterable[str], ordered: bool = True) -> list[str]:
    """The order of states that needs no telling: numbers by size, no before yes, and else two names by the alphabet.

    If the states are not `ordered`, any number of names go by the alphabet.
    """
    names = sorted(set(found), key=lambda name: (name.casefold(), name))
    spelling = {name.casefold(): name for name in reversed(names)}
    for pair in _NATURAL_PAIRS:
        if spelling.keys() <= set(pair):
            return [spelling.get(state, state) for state in pair]
    values = [cells.number(name.replace(",", ".")) for name in names]
    if None in values:
        if len(spelling) > _MAX_STATES and not ordered:
            raise ValueError(
                f"it has {len(spelling)} states, such as {listed(spelling.values(), 3)}, and the most is {_MAX_STATES}."
            )
        if len(spelling) > 2 and ordered:
            raise ValueError(
                f"it has {len(spelling)} states, {listed(spelling.values(), 12)}, and their order matters. "
                "Give them from lowest to highest, with states=[...] or --states A,B,C. If they have none, use a model "
                "such as threshold-unordered or mk-ard, and in Python ordered=False."
            )
        return names if len(names) == 2 else sorted(spelling.values(), key=str.casefold)
    by_size = sorted((value or 0.0, name) for value, name in zip(values, names, strict=True))
    if _continuous([value for value, _ in by_size]):
        raise ValueError(
            f"it looks continuous, with values such as {listed(names[1:], 3) or names[0]}. "
            "Use a continuous model such as bm; or to take them as ordered states, list them with states or --states."
        )
    if by_size[-1][0] - by_size[0][0] >= len(by_size):
        warn(
            f"Its codes skip some numbers, so {listed((name for _, name in by_size), 12)} become the states from 0 to "
            f"{len(by_size) - 1}. Give states to choose otherwise.",
            DataWarning,
        )
    return [name for _, name in by_size]


def code_tips(
    column: Sequence[str],
    tip_names: Sequence[str],
    states: str | Iterable[object] | None,
    labels: Mapping[str, str],
    ordered: bool = True,
) -> tuple[list[str], list[list[int]]]:
    """The states in order, and for each tip the indices of those that it allows: none if it is missing."""
    distinct = list(dict.fromkeys(column))
    if states is None:
        if {"+", "-"} <= set(distinct):
            raise ValueError(
                "it holds both '+' and '-', but '-' means missing. If it is a state, give states=['-', '+']."
            )
        found = {cell: cells.alternatives(cell) for cell in distinct}
        if not any(found.values()):
            raise ValueError("every tip is missing.")
        symbols = natural_order((state for allowed in found.values() for state in allowed), ordered)
        names = [labels.get(symbol, symbol) for symbol in symbols]
    else:
        names = given_states(states)
        symbol_of = {plain_label(label): symbol for symbol, label in labels.items()}
        by_label = all(plain_label(name) in symbol_of for name in names)
        symbols = [symbol_of[plain_label(name)] for name in names] if by_label else names
        known = {symbol.casefold() for symbol in symbols}
        found = {cell: cells.alternatives(cell, known) for cell in distinct}

    index = {symbol.casefold(): at for at, symbol in enumerate(symbols)} | {
        symbol: at for at, symbol in enumerate(symbols)
    }
    codes = {}
    for cell, allowed in found.items():
        for state in allowed:
            if state not in index and state.casefold() not in index:
                shown = labels.get(state, state)
                raise ValueError(
                    f"tip {tip_names[column.index(cell)]!r} has {shown!r}, which is not among the states "
                    f"{listed(names, 12)}.{suggestion(shown, names)} Add it to states, or correct the table."
                )
        codes[cell] = sorted({index[state if state in index else state.casefold()] for state in allowed})
    return names, [codes[cell] for cell in column]


def plain_label(label: str) -> str:
    return label.replace("_", " ").casefold()
