"""Putting a user's values in the order of a tree's tips."""

from typing import Any

from torchthresh.messages import DataWarning, listed, warn
from torchthresh.tree.arrays import Tree

_REPEATED = -1
_BY_POSITION = (
    "has row numbers in place of tip names, so it is taken to be in the order of tree.tip_names. Index it by tip name, "
    "as set_index('species') does; or, if that order is right, pass .to_numpy()."
)
_BY_NUMBER = (
    "has pandas' own row numbers, which are taken as the names of the tips. If they are, name the index, as "
    "rename_axis('tip') does. For values in the order of tree.tip_names, pass .to_numpy()."
)


def in_tip_order(name: str, values: Any, tree: Tree, rows: bool = True, strict: bool = False) -> Any:
    """Match a pandas object, or a list of them, to the tips by name. Anything else is in their order already.

    A table may have the tips' names down its side or along its top. One with a single column stands for that column.
    What has no names is taken by position, with a warning. Matching the result again changes nothing, and is silent.

    Args:
        rows: Whether a table is wanted with the tips in its rows. If not, they are in its columns.
        strict: Whether to refuse row numbers that have been sorted or filtered.
    """
    matcher = _Matcher(name, tree, rows, strict)
    matched = matcher.match(values)
    if matcher.assumption:
        warn(f"{name} {matcher.assumption}", DataWarning)
    return matched


class _Matcher:
    def __init__(self, name: str, tree: Tree, rows: bool, strict: bool) -> None:
        self.name, self.tips, self.rows, self.strict = name, tree.tip_names, rows, strict
        self.assumption = ""

    def match(self, values: Any) -> Any:
        if isinstance(values, list | tuple) and self._holds_pandas(values):
            return [self.match(item) for item in values]
        if not hasattr(values, "iloc"):
            return values
        if values.ndim == 1:
            return self._by_index(values)
        in_rows = self._tips_are_rows(values)
        table = self._by_index(values if in_rows else values.T)
        if table.shape[1] == 1 and (in_rows or self.rows):
            return table.iloc[:, 0]
        return table if self.rows else table.T

    def _holds_pandas(self, values: Any) -> bool:
        """Where tips are rows, a Series in a list is one tip's row, and has no tips to match."""
        if isinstance(values, list | tuple):
            return any(self._holds_pandas(item) for item in values if not isinstance(item, float | int))
        return hasattr(values, "iloc") and (values.ndim == 2 or not self.rows)

    def _tips_are_rows(self, table: Any) -> bool:
        down, across = (
            0 if _is_default(labels) else sum(row is not None for row in self._find(labels)) for labels in table.axes
        )
        if down != across:
            return down > across
        return self.rows or table.shape == (len(self.tips), 1)

    def _by_index(self, values: Any) -> Any:
        if tuple(map(str, values.index)) == self.tips:
            return values
        found = self._find(values.index)
        absent = [tip for tip, row in zip(self.tips, found, strict=True) if row is None]
        if absent and (_is_default(values.index) or (len(absent) == len(found) and values.index.dtype.kind in "iu")):
            return self._by_position(values)
        if absent:
            raise ValueError(
                f"{self.name} has no row for {listed(absent)}; its rows are {listed(values.index, 3)}. read_traits "
                "matches a table to a tree, and reports what is left over. For values in the order of tree.tip_names, "
                "pass .to_numpy()."
            )
        if repeated := [tip for tip, row in zip(self.tips, found, strict=True) if row == _REPEATED]:
            raise ValueError(f"{self.name} repeats a name: {listed(repeated)}. Keep one row for each tip.")
        if _is_default(values.index):
            self.assumption = _BY_NUMBER
        return values.iloc[found].set_axis(list(self.tips))

    def _by_position(self, values: Any) -> Any:
        if len(values) == 1 < len(self.tips):
            return values  # One value may stand for all tips.
        if len(values) != len(self.tips) or (self.strict and list(values.index) != list(range(len(values)))):
            raise ValueError(
                f"{self.name} is indexed by {len(values)} row numbers that are not the {len(self.tips)} tips'. "
                "Index it by tip name, as set_index('species') does."
            )
        self.assumption = _BY_POSITION
        return values.set_axis(list(self.tips))

    def _find(self, labels: Any) -> list[int | None]:
        """Each tip's place among the labels: None if it has none, and `_REPEATED` if it has several."""
        if labels.nlevels > 1:
            by_level = (self._find(labels.get_level_values(level)) for level in range(labels.nlevels))
            return min(by_level, key=lambda found: found.count(None))
        exact: dict[str, int] = {}
        for row, label in enumerate(map(str, labels)):
            exact[label] = _REPEATED if label in exact else row
        # Newick writes a space as an underscore. A label that is itself a tip's name belongs to that tip alone.
        loose: dict[str, int] = {}
        for label in exact.keys() - set(self.tips):
            loose[_folded(label)] = _REPEATED if _folded(label) in loose else exact[label]
        return [exact[tip] if tip in exact else loose.pop(_folded(tip), None) for tip in self.tips]


def _folded(label: str) -> str:
    return "_".join(label.replace("_", " ").split()).casefold()


def _is_default(labels: Any) -> bool:
    """Whether these are the numbers that pandas gives to rows."""
    return labels.name is None and getattr(labels, "start", None) == 0 and getattr(labels, "step", None) == 1
