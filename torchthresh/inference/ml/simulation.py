"""The models of `fit`, at given parameters."""

from dataclasses import replace
from typing import Any

import torch

from torchthresh.inference.data import Data
from torchthresh.inference.ml.fitting import family_of
from torchthresh.inference.models import model_named
from torchthresh.messages import listed, suggestion
from torchthresh.tree import Tree


def model_at(
    tree: Tree, model: str, given: dict[str, float], num_states: int, device: torch.device, rates: Any = None
) -> tuple[Any, dict[str, float]]:
    """A model's distribution, and all its parameters: those `given`, and moderate values for the others."""
    record = model_named(model)
    if tree.height == 0:
        raise ValueError(f"Model {model!r} cannot be simulated on a tree of height 0.")
    if num_states != 2 and (record.binary or not record.discrete):
        raise ValueError(f"Model {model!r} cannot be simulated with {num_states} states.")
    # A family takes its number of states from data, so give it weights that say nothing else.
    y = torch.eye(num_states, dtype=torch.float64, device=device)[torch.arange(tree.num_tips) % num_states]
    y = y if record.discrete else y[:, 0]
    family = family_of(record, Data(tree, y, y.new_zeros((tree.num_tips, 0)), (), {}), rates=rates)
    names = [each.name for each in family.parameters]
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"Model {model!r} has no parameter {unknown[0]!r}.{suggestion(unknown[0], names)} It has "
            f"{listed(names, 20)}."
        )
    defaults = {"root_mean": 0.0} if record.discrete else {"root_mean": 0.0, "rate": 1.0}
    values = replace(family, fixed=defaults | given).values(
        y.new_tensor([each.starts[-1] for each in family.parameters])
    )
    return family.distribution(values, True), {name: float(value) for name, value in values.items()}
