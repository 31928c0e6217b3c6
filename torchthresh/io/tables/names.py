"""Matching the names in a table to a tree's tips."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence

_NEAR_MATCHES = 5


def plain(name: str) -> str:
    """A name with the differences that programs make between files taken out."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFC", name)).strip(" '\"\u200b\ufeff")


class TipMatcher:
    """Finds a name's tip: exactly, or else with spaces for underscores, or else in any case, while that leaves one."""

    def __init__(self, tip_names: Sequence[str]) -> None:
        self.tip_names = tip_names
        self._forms: list[tuple[Callable[[str], str], dict[str, int]]] = []
        for form in str, plain, lambda name: plain(name).casefold():
            tips: dict[str, int] = {}
            for tip, name in enumerate(tip_names):
                tips[form(name)] = -1 if form(name) in tips else tip
            self._forms.append((form, tips))

    def find(self, name: str) -> int:
        """The tip's index, or -1."""
        for form, tips in self._forms:
            if (tip := tips.get(form(name))) is not None:
                return tip
        return -1


def near_matches(tips: Sequence[str], rows: Sequence[str]) -> str:
    """A sentence that pairs the first few unmatched tips with unmatched rows that are spelt almost alike."""
    by_form = {plain(row).casefold(): row for row in rows[:50_000]}
    pairs = []
    for tip in tips[: 4 * _NEAR_MATCHES]:
        near = difflib.get_close_matches(plain(tip).casefold(), by_form, n=1, cutoff=0.85)
        pairs += [f"tip {tip!r} and row {by_form[form]!r}" for form in near]
    return f" Near matches: {'; '.join(pairs[:_NEAR_MATCHES])}." if pairs else ""
