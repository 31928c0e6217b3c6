"""Maps in the NEXUS form of SIMMAP 1.0, which lists a branch's states from its lower end up."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from torchthresh.histories.maps import EVENT, Maps
from torchthresh.messages import DataWarning, listed, warn
from torchthresh.tree.convert import children_in_order


def simmap_text(parts: Sequence[Maps], states: Sequence[str]) -> str:
    tips, states = _plain(parts[0].tree.tip_names, "tips"), _plain(states, "states")
    trees = [text for part in parts for text in _trees(part, states)]
    lines = [
        f"#NEXUS\nBEGIN TAXA;\n\tDIMENSIONS NTAX = {len(tips)};\n\tTAXLABELS",
        *(f"\t\t{name}" for name in tips),
        "\t;\nEND;\nBEGIN SMPTREES;\n\tTRANSLATE",
        ",\n".join(f"\t\t{number}\t{name}" for number, name in enumerate(tips, start=1)),
        "\t;",
        *(f"\tTREE * MAP{number} = [&R] {text};" for number, text in enumerate(trees, start=1)),
        "END;\n",
    ]
    return "\n".join(lines)


def _plain(names: Sequence[str], what: str) -> list[str]:
    """The format has no quotes. Names that would come out alike are numbered."""
    plain = [re.sub(r"[^\w.+-]", "_", name) or "_" for name in names]
    if len(set(plain)) < len(plain):
        plain = [f"{name}_{number}" for number, name in enumerate(plain, start=1)]
    if changed := [new for new, old in zip(plain, names, strict=True) if new != old]:
        warn(f"SIMMAP allows no space or punctuation in the names of {what}, so it has {listed(changed)}.", DataWarning)
    return plain


def _trees(part: Maps, states: Sequence[str]) -> Iterator[str]:
    tree, lengths = part.tree, part.tree.branch_lengths.tolist()
    openings, order = _outline(part)
    crossing = part.of_liability[part.path["map"]]
    changes = np.concatenate([part.path[~crossing], _gathered(part.path[crossing], part.num_states)])
    changes = changes[np.argsort(changes["map"], kind="stable")]
    bounds = np.searchsorted(changes["map"], np.arange(len(part.states) + 1))
    unchanged = np.array([[f":{{{state},{length!r}}}" for state in states] for length in lengths], dtype=object)
    for number, at_nodes in enumerate(part.states):
        branches, tops = unchanged[np.arange(tree.num_nodes), at_nodes], dict[int, tuple[float, str]]()
        for _, node, at, start, end in changes[bounds[number] : bounds[number + 1]].tolist():
            above, text = tops.get(node, (0.0, ""))
            text = f":{states[start]},{(at - above) * lengths[node]!r}{text}"
            tops[node], branches[node] = (at, text), f":{{{states[end]},{(1 - at) * lengths[node]!r}{text}}}"
        yield "".join(openings + branches[order]) + ")"


def _gathered(path: NDArray[np.void], num_states: int) -> NDArray[np.void]:
    """The fewest events that leave each branch its two ends, and its time in each state.

    How often a liability crosses depends only on how finely it is drawn. So its visits to a state become one, in the
    order of their mean times. If the branch ends as it began, that state comes both before and after the others.
    """
    if not len(path):
        return path
    opens = (np.diff(path["map"], prepend=-1) != 0) | (np.diff(path["node"], prepend=-1) != 0)
    closes, branch = np.append(opens[1:], True), opens.cumsum() - 1
    first, start, end = path[opens], path["start"][opens], path["end"][closes]
    rows, until = np.arange(len(first)), np.where(closes, 1.0, np.roll(path["at"], -1))
    times, moments = np.zeros((2, len(first), num_states))
    times[rows, start] = first["at"]
    np.add.at(times, (branch, path["end"]), until - path["at"])
    np.add.at(moments, (branch, path["end"]), (until**2 - path["at"] ** 2) / 2)
    before = times[rows, start]
    for state in start, end:
        times[rows, state] = moments[rows, state] = 0.0
    away = times.sum(1)
    centred = (moments.sum(1) / away.clip(min=1e-300) - away / 2).clip(0.0, before)
    order = np.argsort(moments / times.clip(min=1e-300), axis=1)
    stays = np.column_stack([np.where(start == end, centred, before), np.take_along_axis(times, order, axis=1)])
    entered = np.column_stack([stays[:, 1:] > 0, (start != end) | (away > 0)])
    owner = np.nonzero(entered)[0]
    reached, at = np.column_stack([order, end])[entered], stays.cumsum(1).clip(max=1.0)[entered]
    left = np.where(np.diff(owner, prepend=-1) != 0, start[owner], np.roll(reached, 1))
    columns = first["map"][owner], first["node"][owner], at, left, reached
    return np.rec.fromarrays(columns, dtype=EVENT).view(np.ndarray)


def _outline(part: Maps) -> tuple[np.ndarray, list[int]]:
    """The nodes in the order that their branches are written, and the text that comes before each."""
    children, root = children_in_order(part.tree.parents), part.tree.num_nodes - 1
    openings, order, text = [], [], ""
    stack = [(root, "", False)]
    while stack:
        node, comma, closing = stack.pop()
        if children[node] and not closing:
            text += comma + "("
            stack.append((node, "", True))
            stack += [(child, "," if at else "", False) for at, child in enumerate(children[node])][::-1]
        elif node != root:
            openings.append(")" if closing else f"{text}{comma}{node + 1}")
            order.append(node)
            text = ""
    return np.array(openings, dtype=object), order
