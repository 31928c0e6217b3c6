"""Nextstrain's JSON, in versions 1 and 2: a tree, and the traits of its tips."""

import json
import json.scanner
import re
from typing import Any

import numpy as np

from torchthresh.messages import DataWarning, warn
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.tree import convert

Node = dict[str, Any]
_KEYS = {"divergence": "div", "time": "num_date"}


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*\{\s*["}]', text))


def roots(text: str) -> list[Node]:
    content = _load(text)
    found = content.get("tree", content)
    found = found if isinstance(found, list) else [found]
    if not all(isinstance(root, dict) and "children" in root for root in found):
        raise ValueError("this JSON holds no tree. Give the file that `augur export` writes for Auspice.")
    return found


def tree(root: Node, measure: str | None) -> convert.Parsed:
    """Each node has its divergence from the root, its date, or both. A branch's length is the difference."""
    measures = [name for name, key in _KEYS.items() if key in _attributes(root)]
    if measure is None and len(measures) > 1:
        warn(
            Message(
                "Its branch lengths are taken from divergence.",
                Remedy(" For dates, use ", Argument("lengths", "time", of="read_tree"), "."),
            ),
            DataWarning,
        )
    if measure is not None and measure not in measures:
        raise ValueError(f"its nodes have no {_KEYS[measure]!r}, so it has no lengths by {measure}.")
    key = _KEYS[measure or (measures or ["divergence"])[0]]
    try:
        parsed = convert.flatten(root, _children, lambda node: _attributes(node).get(key), _name)
    except (TypeError, ValueError) as error:
        raise ValueError(f"this is not a Nextstrain tree with a number for each {key!r}: {error}") from error
    places = parsed.lengths
    return parsed._replace(lengths=np.append(places[:-1] - places[parsed.parents[:-1]], 0.0))


def tip_attributes(text: str) -> list[tuple[str, Node]]:
    """Each tip's name and attributes."""
    tips, waiting = [], roots(text)
    while waiting:
        node = waiting.pop()
        waiting += _children(node)
        if not _children(node):
            tips.append((_name(node), _attributes(node)))
    return tips[::-1]


def _load(text: str) -> Node:
    try:
        try:
            return json.loads(text)
        except RecursionError:  # The compiled scanner cannot be given more room safely.
            decoder: Any = json.JSONDecoder()
            decoder.scan_once = json.scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
            with convert.room_to_recurse(text.count("{") + text.count("[")):
                return decoder.decode(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"this is not valid JSON ({error}). Check that the file is whole.") from None


def _children(node: Node) -> list[Node]:
    children = node.get("children") or []
    if not (isinstance(children, list) and all(isinstance(child, dict) for child in children)):
        raise ValueError(f"the children of node {_name(node)!r} are not a list of nodes.")
    return children


def _name(node: Node) -> str:
    return "" if (name := node.get("name", node.get("strain"))) is None else str(name)


def _attributes(node: Node) -> Node:
    given = node.get("node_attrs", node.get("attr"))
    items = given.items() if isinstance(given, dict) else ()
    return {key: value.get("value") if isinstance(value, dict) else value for key, value in items}
