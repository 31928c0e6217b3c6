"""The models of `fit`, at given parameters."""

from dataclasses import replace
from typing import Any

import torch

from torchthresh import model_names
from torchthresh.inference.data import Data
from torchthresh.inference.fitting import check_model, family_of
from torchthresh.messages import listed, suggestion
from torchthresh.tree import Tree


def model_at(
    tree: Tree, model: str, given: dict[str, float], num_states: int, device: torch.device
) -> tuple[Any, dict[str, float]]:
    """A model's distribution, and all its parameters: those `given`, and moderate values for the others."""
    check_model(model)
    if tree.height == 0 or (num_states != 2 and (model.startswith("precursor") or model in model_names.CONTINUOUS)):
        raise ValueError(
            f"Model {model!r} cannot be simulated "
            + (f"with {num_states} states." if tree.height else "on a tree of height 0.")
        )
    # A family takes its number of states from data, so give it weights that say nothing else.
    y = torch.eye(num_states, dtype=torch.float64, device=device)[torch.arange(tree.num_tips) % num_states]
    y = y if model in model_names.DISCRETE else y[:, 0]
    family = family_of(model, Data(tree, y, y.new_zeros((tree.num_tips, 0)), (), {}))
    names = [each.name for each in family.parameters]
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"Model {model!r} has no parameter {unknown[0]!r}.{suggestion(unknown[0], names)} It has "
            f"{listed(names, 20)}."
        )
    defaults = {"root_mean": 0.0} | ({"rate": 1.0} if model in model_names.CONTINUOUS else {})
    values = replace(family, fixed=defaults | given).values(
        y.new_tensor([each.starts[-1] for each in family.parameters])
    )
    return family.distribution(values, True), {name: float(value) for name, value in values.items()}
