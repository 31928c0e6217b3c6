"""A fit as JSON. It holds the parameters' values, and not the coordinates of a search, which may change."""

from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchthresh import __version__
from torchthresh.inference.data import Data
from torchthresh.io.output import to_json
from torchthresh.tree import Tree

FORMAT, VERSION = "torchthresh-fit", 1


def fit_text(result: dict[str, Any], tree: Tree, recipe: dict[str, Any]) -> str:
    """`recipe` is what the family needs to be made again."""
    arrays = {name: getattr(tree, name) for name in ("parents", "branch_lengths", "tip_names", "inner_labels")}
    header = {"format": FORMAT, "format_version": VERSION, "torchthresh": __version__}
    return to_json(_plain(header | result | {"tree": arrays, "inputs": recipe})) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        return value.tolist()
    if isinstance(value, Data):
        return _plain({name: getattr(value, name) for name in ("y", "design", "terms", "levels", "incomplete")})
    if is_dataclass(value) and not isinstance(value, type):
        return {"name": type(value).__name__, "arguments": asdict(value)}
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list | tuple) else value
