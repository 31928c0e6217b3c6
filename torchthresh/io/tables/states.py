"""The states of a discrete trait, and their order."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

from torchthresh.io.tables import cells, doubts
from torchthresh.messages import DataWarning, listed, suggestion, warn
from torchthresh.remedies import Argument, Message, Option, Remedy

_NATURAL_PAIRS = [
    ("0", "1"),
    ("-", "+"),
    ("no", "yes"),
    ("n", "y"),
    ("false", "true"),
    ("f", "t"),
    ("absent", "present"),
    ("absence", "presence"),
]
_ABSENCE = re.compile(
    r"(no|none|not|nil|never|neither|nothing|absent|absence|lacking|lacks|without|lost|false|negative|neg)\b.*|non.+"
    r"|.+ (absent|lacking|lost|negative)"
)
# Here the alphabet goes against the sense, but the words may also mean something else.
_AGAINST_THE_ALPHABET = [
    ("high", "low"),
    ("large", "small"),
    ("big", "small"),
    ("long", "short"),
    ("resistant", "susceptible"),
    ("resistant", "sensitive"),
]
_MAX_STATES = 50
_STATES = Argument("states")
_IF_ORDERED = Remedy(
    " Give them from lowest to highest, with ",
    Option("--states"),
    " A,B,C.",
    otherwise=Remedy(" Give them from lowest to highest, with ", _STATES, "=[...] or --states A,B,C."),
)
_IF_UNORDERED = Remedy(
    " If they have none, use a model such as threshold-unordered or mk-ard, and in Python ",
    Argument("ordered", False),
    ".",
    otherwise=Remedy(
        " If they have none, use a ",
        Option("--model"),
        " such as threshold-unordered or mk-ard.",
        otherwise=Remedy(" If they have none, give the column to ", Option("--unordered"), "."),
    ),
)
_IF_CONTINUOUS = Remedy(
    " Use a continuous ",
    Argument("model"),
    " such as bm.",
    otherwise=Remedy(" Give it to ", Option("--continuous"), "."),
)


def given_states(states: str | Iterable[object]) -> list[str]:
    """The user's list, in canonical form."""
    names = [
        cells.canonical(cells.tidy(str(state))) for state in (states.split(",") if isinstance(states, str) else states)
    ]
    if len(set(names)) < len(names) or not names:
        raise ValueError(
            Message(_STATES, f" must list each state once, lowest first, not {listed(names, 20) or 'nothing'}.")
        )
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
    """The order of states that needs no telling: numbers by size, absence first, and else two names by the alphabet.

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
                Message(
                    f"it has {len(spelling)} states, {listed(spelling.values(), 12)}, and their order matters.",
                    _IF_ORDERED,
                    _IF_UNORDERED,
                )
            )
        if len(names) > 2 and (merged := [name for name in names if len(name) < 3 and name not in spelling.values()]):
            warn(
                Message(
                    f"Case is ignored, so {merged[0]!r} is taken as {spelling[merged[0].casefold()]!r}.",
                    Remedy(" Give ", _STATES, " to tell them apart."),
                ),
                DataWarning,
            )
        names = names if len(names) == 2 else sorted(spelling.values(), key=str.casefold)
        counts = Counter(map(_bare, names))
        if alike := [name for name in names if counts[_bare(name)] > 1 and len(name) > 2]:
            warn(f"Its states {listed(alike)} are spelt almost alike, but are kept apart.", DataWarning)
        return _pair_in_order(*names) if len(names) == 2 else names
    by_size = sorted((value or 0.0, name) for value, name in zip(values, names, strict=True))
    if _continuous([value for value, _ in by_size]):
        raise ValueError(
            Message(
                f"it looks continuous, with values such as {listed(names[1:], 3) or names[0]}.",
                _IF_CONTINUOUS,
                Remedy(" To take them as ordered states, list them with ", doubts.STATES_LIST, "."),
            )
        )
    if by_size[-1][0] - by_size[0][0] >= len(by_size):
        warn(
            Message(
                f"Its codes skip some numbers, so {listed((name for _, name in by_size), 12)} become the states from 0 "
                f"to {len(by_size) - 1}.",
                Remedy(
                    " Give ", _STATES, " to choose otherwise, or ", doubts.MISSING_ARGUMENT, " if one means missing."
                ),
            ),
            DataWarning,
        )
    return [name for _, name in by_size]


def _pair_in_order(first: str, second: str) -> list[str]:
    """They are given by the alphabet."""
    one, other = plain_label(first), plain_label(second)
    if (one, other) in _AGAINST_THE_ALPHABET:
        remedy = Remedy(" Give ", _STATES, " to choose.")
        warn(Message(f"Its states go by the alphabet, so {first!r} is the lower.", remedy), DataWarning)
    return [second, first] if _lacks(other, one) and not _lacks(one, other) else [first, second]


def _lacks(name: str, other: str) -> bool:
    """Whether a name says that something is absent: none, non-woody, unarmed beside armed, wingless beside winged."""
    if name in (f"un{other}", f"in{other}", f"a{other}"):
        return True
    return bool(_ABSENCE.fullmatch(name)) or (name.endswith("less") and other.startswith(name[:-5]))


def code_tips(
    column: Sequence[str],
    tip_names: Sequence[str],
    states: str | Iterable[object] | None,
    labels: Mapping[str, str],
    ordered: bool = True,
    not_missing: Collection[str] = (),
) -> tuple[list[str], list[list[int]]]:
    """The states in order, and for each tip the indices of those that it allows: none if it is missing."""
    distinct = list(dict.fromkeys(column))
    if states is None:
        if {"+", "-"} <= set(distinct) and "-" not in not_missing:
            remedy = Remedy(Option("--not-missing"), " -", otherwise=Remedy(_STATES, "=['-', '+']"))
            raise ValueError(
                Message("it holds both '+' and '-', but '-' means missing. If it is a state, give ", remedy, ".")
            )
        found = {cell: cells.alternatives(cell, not_missing) for cell in distinct}
        found |= doubts.joined_states(found)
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
        found = {cell: cells.alternatives(cell, known.union(not_missing)) for cell in distinct}
        found |= doubts.joined_among(distinct, known)

    index = {symbol.casefold(): at for at, symbol in enumerate(symbols)} | {
        symbol: at for at, symbol in enumerate(symbols)
    }
    codes = {}
    for cell, allowed in found.items():
        for state in allowed:
            if state not in index and state.casefold() not in index:
                shown = labels.get(state, state)
                raise ValueError(
                    Message(
                        f"tip {tip_names[column.index(cell)]!r} has {shown!r}, which is not among the states "
                        f"{listed(names, 12)}.{suggestion(shown, names)}",
                        Remedy(" Add it to ", _STATES, ", or correct the table."),
                        Remedy(" If it means missing, give it to ", doubts.MISSING_ARGUMENT, "."),
                    )
                )
        codes[cell] = sorted({index[state if state in index else state.casefold()] for state in allowed})
    return names, [codes[cell] for cell in column]


def one_spelling(categories: Iterable[str]) -> dict[str, str]:
    """For each category, the first spelling of those that differ from it only in case, spacing or a full stop.

    As with states, two categories alone are never made one.
    """
    names = sorted(set(categories))
    first: dict[str, str] = {}
    spelling = {name: first.setdefault(_bare(name), name) for name in names}
    if len(first) < 2:
        if len(names) > 1:
            warn(f"Its categories {listed(names)} are spelt almost alike, but are kept apart.", DataWarning)
        return {name: name for name in names}
    if merged := [f"{name!r} as {kept!r}" for name, kept in spelling.items() if name != kept]:
        warn(
            f"Categories that differ only in case, spacing or a full stop are taken as one: {', '.join(merged[:5])}. "
            "If they do differ, rename them.",
            DataWarning,
        )
    return spelling


def _bare(name: str) -> str:
    return " ".join(plain_label(unicodedata.normalize("NFKC", name)).split()).rstrip(".")


def plain_label(label: str) -> str:
    return label.replace("_", " ").casefold()
