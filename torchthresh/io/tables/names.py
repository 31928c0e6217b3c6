"""Matching the names in a table to a tree's tips."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import compress, cycle, zip_longest

from torchthresh.messages import listed
from torchthresh.remedies import Argument, Message, Remedy

_NEAR_MATCHES = 5


def plain(name: str) -> str:
    """A name with the differences that programs make between files taken out."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFC", name)).strip(" '\"\u200b\ufeff")


def is_number(name: str) -> bool:
    """Whether it is a whole number, which a spreadsheet or pandas may write as 3.0."""
    return bool(re.fullmatch(r"[0-9]{1,30}(\.0+)?", name))


def _as_number(name: str) -> str:
    return str(int(name.partition(".")[0])) if is_number(name) else name


def _skeletons(names: Iterable[str]) -> list[str]:
    """Quickly, a form of each that is the same for any names that `plain` and case do not tell apart."""
    text = "".join(unicodedata.normalize("NFC", "\0".join(names)).casefold().split())
    for mark in "_'\"\u200b\ufeff":
        text = text.replace(mark, "")
    return text.split("\0")


class TipMatcher:
    """Finds a name's tip: exactly; or else with spaces for underscores, in any case, or as the same number, while that
    leaves one. A name that has none is tried again once it is `stripped`.
    """

    def __init__(self, tip_names: Sequence[str], stripped: Callable[[str], str] | None = None) -> None:
        self.tip_names, self._stripped = tip_names, stripped
        self._exact = {name: tip for tip, name in enumerate(tip_names)}
        self._skeletons = set(_skeletons(tip_names))
        self._any_number = any(map(is_number, tip_names))

    def find(self, name: str) -> int:
        """The tip's index, or -1."""
        tip = self._find(name)
        return tip if tip >= 0 or self._stripped is None else self._find(self._stripped(name))

    def found_in(self, cells: Iterable[str]) -> set[int]:
        """The tips that are named among some cells. It is quick where there is none."""
        names = list(set(cells))
        return {self.find(names[at].strip()) for at in self._likely(names)} - {-1}

    def count_by_column(self, rows: Sequence[Sequence[str]]) -> list[int]:
        """How many tips each column names."""
        if self._any_number:
            return [len(self.found_in(column)) for column in zip_longest(*rows, fillvalue="")]
        # Going along the rows keeps to the order of the cells in memory, which is several times faster.
        found: list[set[int]] = [set() for _ in range(max(map(len, rows), default=0))]
        for row in rows:
            for at in self._likely(row):
                found[at].add(self.find(row[at].strip()))
        return [len(tips - {-1}) for tips in found]

    def _likely(self, names: Sequence[str]) -> Iterable[int]:
        """The places of the names that may be tips'."""
        if self._any_number:
            return range(len(names))
        forms = names if self._stripped is None else [*names, *map(self._stripped, names)]
        return compress(cycle(range(len(names))), map(self._skeletons.__contains__, _skeletons(forms)))

    def _find(self, name: str) -> int:
        if name in self._exact:
            return self._exact[name]
        name = plain(name)
        for form, tips in self._forms:
            if (tip := tips.get(form(name))) is not None:
                return tip
        return -1

    @cached_property
    def _forms(self) -> list[tuple[Callable[[str], str], dict[str, int]]]:
        forms: list[tuple[Callable[[str], str], dict[str, int]]] = [(str, {}), (str.casefold, {})]
        if self._any_number:
            forms.append((_as_number, {}))
        for tip, name in enumerate(map(plain, self.tip_names)):
            for form, tips in forms:
                tips[form(name)] = -1 if form(name) in tips else tip
        return forms


def no_match(tips: TipMatcher, names: list[str]) -> ValueError:
    seen = f"the table has {listed(names, 3)}" if names else "the table has no rows"
    return ValueError(
        Message(
            f"no row names a tip of the tree. The tips are named {listed(tips.tip_names, 3)}, and {seen}."
            f"{near_matches(tips.tip_names, names)} The table needs a header, and a column of tip names.",
            Remedy(
                " If the names differ by a prefix or suffix, take it off with ",
                Argument("strip"),
                Remedy(", in ", Argument("read_tree"), " or ", Argument("read_traits")),
                ".",
            ),
        )
    )


def near_matches(tips: Sequence[str], rows: Sequence[str]) -> str:
    """A sentence that pairs the first few unmatched tips with unmatched rows that are spelt almost alike."""
    by_form = {plain(row).casefold(): row for row in rows[:50_000]}
    pairs = []
    for tip in tips[: 4 * _NEAR_MATCHES]:
        near = difflib.get_close_matches(plain(tip).casefold(), by_form, n=1, cutoff=0.85)
        pairs += [f"tip {tip!r} and row {by_form[form]!r}" for form in near]
    return f" Near matches: {'; '.join(pairs[:_NEAR_MATCHES])}." if pairs else ""
