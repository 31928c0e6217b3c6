"""The columns given to `correlations`, read and checked one at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from torchthresh.compiled import Flags, Floats
from torchthresh.io.tables import cells
from torchthresh.io.tables.states import code_tips, given_states
from torchthresh.io.text import about
from torchthresh.messages import DataWarning, counted, listed, suggestion, warn
from torchthresh.models.data import MAX_STATES, as_trait
from torchthresh.remedies import Message, Option, Remedy
from torchthresh.tree import Tree
from torchthresh.tree.matching import in_tip_order


@dataclass(frozen=True, eq=False)
class Trait:
    name: str
    kind: str
    """"binary", "ordered", "unordered" or "continuous"."""
    states: tuple[str, ...]
    data: Any
    """`[num_tips]` values, with NaN for a gap; or `[num_tips, num_states]`, whether a tip may have each state."""

    @property
    def seen(self) -> Flags:
        return ~np.isnan(self.data) if self.kind == "continuous" else ~self.data.all(1)

    @property
    def rows(self) -> list[str]:
        """The names of its rows in the correlation matrix."""
        if self.kind != "unordered":
            return [self.name]
        return [f"{self.name}[{state} vs {self.states[0]}]" for state in self.states[1:]]


def read_columns(
    tree: Tree, discrete: Any, continuous: Any, unordered: Any, states: Mapping[str, Sequence[object]] | None
) -> list[Trait]:
    groups = {"discrete": discrete, "continuous": continuous, "unordered": unordered}
    columns = [(group, str(name), y) for group, given in groups.items() for name, y in _items(group, given)]
    if not (states is None or isinstance(states, Mapping)):
        raise ValueError("states must be a dict with a list of states for each trait, as {'diet': ['seeds', 'fruit']}.")
    orders = {str(name): order for name, order in (states or {}).items()}
    with_states = [name for group, name, _ in columns if group != "continuous"]
    for name in orders.keys() - set(with_states):
        raise ValueError(f"states names {name!r}, which is not a discrete trait.{suggestion(name, with_states)}")
    traits = [
        _continuous(tree, name, y) if group == "continuous" else _discrete(tree, group, name, y, orders.get(name))
        for group, name, y in columns
    ]
    names = [name for trait in traits for name in {trait.name, *trait.rows}]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"{listed(repeated)} is given twice. Give each trait once, under a name of its own.")
    if len(traits) < 2:
        raise ValueError(f"Correlations need at least two traits, not {len(traits)}.")
    return traits


def _items(group: str, given: Any) -> list[tuple[Any, Any]]:
    if given is None:
        return []
    if not (isinstance(given, Mapping) or hasattr(given, "columns")) or not hasattr(given, "items"):
        raise ValueError(
            f"{group} must be a dict of columns by name, or a DataFrame, not {type(given).__name__}. "
            "For example, {'spines': traits.discrete('spines')}."
        )
    return list(given.items())


def _continuous(tree: Tree, name: str, y: Any) -> Trait:
    label = f"continuous[{name!r}]"
    values: Floats = as_trait(tree, y, label).cpu().numpy()
    if values.ndim != 1:
        raise ValueError(f"{label} must hold one number for each tip, but has shape {values.shape}.")
    seen = values[~np.isnan(values)]
    if len(seen) < 3 or seen.min() == seen.max():
        raise ValueError(f"{label} needs values at three tips or more, and not all the same. Leave it out.")
    if len(np.unique(seen)) == 2 and len(seen) > 4:
        remedy = Remedy("leave it out of ", Option("--continuous"), otherwise=Remedy("give it in discrete"))
        warn(Message(f"{label} has only two values. If it is a binary trait, ", remedy, "."), DataWarning)
    return Trait(name, "continuous", (), values)


def _discrete(tree: Tree, group: str, name: str, y: Any, order: Sequence[object] | None) -> Trait:
    label = f"{group}[{name!r}]"
    y = in_tip_order(label, y, tree, strict=True)
    if _holds_names(label, y, order):
        states, allowed = _from_text(tree, label, y, order, group == "unordered")
    else:
        states, allowed = _from_numbers(tree, label, y, order)
    kind = "unordered" if group == "unordered" else "binary" if len(states) == 2 else "ordered"
    trait = Trait(name, kind, states, allowed)
    if not trait.seen.any():
        raise ValueError(f"{label} is missing at every tip. Leave it out.")
    runs = allowed[:, 0] + (allowed[:, 1:] & ~allowed[:, :-1]).sum(1)
    if kind == "ordered" and (runs > 1).any():
        raise ValueError(
            f"{label} allows states that are not neighbours at {listed(np.array(tree.tip_names)[runs > 1].tolist())}. "
            "Allow the states between them too, or make those tips missing."
        )
    if allowed.all(0).any():
        warn(f"{label} has only one observed state, so its correlations are mostly the prior's.", DataWarning)
    elif absent := [state for k, state in enumerate(states) if not allowed[trait.seen, k].any()]:
        in_python = Remedy("number the states from 0 without gaps")
        message = Message(
            f"{label} has no tip in {counted(len(absent), 'state')} of the model: {listed(absent)}. "
            "If there is no such state, ",
            Remedy("leave it out of ", Option("--states"), otherwise=in_python),
            ".",
        )
        warn(message, DataWarning)
    return trait


def _holds_names(label: str, y: Any, order: Sequence[object] | None) -> bool:
    """Whether the cells are the states' names, and not their indices."""
    import pandas as pd

    if isinstance(y, Tensor) or not (isinstance(y, list | tuple) or getattr(y, "ndim", 0) == 1):
        return False
    if str(getattr(y, "dtype", "")) == "category" or any(isinstance(cell, str) for cell in y):
        return True
    if order is None or not all(isinstance(cell, Real | np.bool_) or cell is None or cell is pd.NA for cell in y):
        return False
    with about(label):
        names = given_states(order)
    found = {cells.canonical(str(cell)) for cell in y if not pd.isna(cell)}
    if not found <= set(names) or names == [str(index) for index in range(len(names))]:
        return False
    if hasattr(y, "iloc") or not found <= {str(index) for index in range(len(names))}:
        return True
    raise ValueError(
        f"The numbers in {label} could be places in its states, {listed(names, 20)}, or those states themselves. "
        "Give a tensor for places, or a pandas Series for the states themselves."
    )


def _from_text(
    tree: Tree, label: str, y: Any, order: Sequence[object] | None, unordered: bool
) -> tuple[tuple[str, ...], Flags]:
    import pandas as pd

    if len(y) != tree.num_tips:
        raise ValueError(f"{label} must hold a state for each of the {tree.num_tips} tips, but holds {len(y)}.")
    column = ["" if pd.isna(cell) else cells.tidy(str(cell)) for cell in y]
    kind = getattr(y, "dtype", None)
    if order is None and isinstance(kind, pd.CategoricalDtype) and (kind.ordered or unordered):
        order = list(kind.categories)
    spellings = {state.casefold(): state for cell in column[::-1] for state in cells.alternatives(cell)}
    with about(label):
        if order is None and len(spellings) > 2 and any(cells.number(state) is None for state in spellings):
            order = [spellings[key] for key in sorted(spellings)]
            if not unordered:
                raise ValueError(
                    f"it has {len(order)} states, {listed(order, 12)}, and their order matters. List them from lowest "
                    "to highest, in states={name: [...]}; or if they have no order, give the trait in unordered."
                )
        states, codes = code_tips(column, tree.tip_names, order, {})
        if len(states) < 2:
            raise ValueError(f"every tip has the state {states[0]!r}. Leave it out.")
        if len(states) > MAX_STATES:
            raise ValueError(f"it has {len(states)} states, and the most is {MAX_STATES}. Merge some.")
    return tuple(states), np.array([[not code or state in code for state in range(len(states))] for code in codes])


def _from_numbers(tree: Tree, label: str, y: Any, order: Sequence[object] | None) -> tuple[tuple[str, ...], Flags]:
    values: Floats = as_trait(tree, y, label).cpu().numpy()
    names = None if order is None else order.split(",") if isinstance(order, str) else list(order)
    if values.ndim == 2:
        allowed, count = values > 0, values.shape[1]
        if (uneven := (allowed & (values != values.max(1, keepdims=True))).any(1)).any():
            raise ValueError(
                f"{label} has unequal weights at {listed(np.array(tree.tip_names)[uneven].tolist())}. "
                "Here a state can only be allowed (1) or not (0)."
            )
        if names is None and hasattr(y, "columns"):
            names = list(y.columns)
    else:
        seen = values[~np.isnan(values)]
        if len(bad := seen[(seen % 1 != 0) | (seen < 0) | (seen >= MAX_STATES)]):
            raise ValueError(
                f"{label} must hold states numbered from 0 to at most {MAX_STATES - 1}, or NaN, not {bad[0]:g}. "
                "If it is a measurement, give it in continuous."
            )
        count = max(int(seen.max(initial=1)) + 1, len(names or ()))
        allowed = np.isnan(values)[:, None] | (values[:, None] == np.arange(count))
    states = tuple(map(str, range(count) if names is None else names))
    if len(states) != count or len(set(states)) < count:
        raise ValueError(
            f"states must name each of the {count} states of {label} once, from state 0 up, not {listed(states, 20)}."
        )
    return states, allowed
