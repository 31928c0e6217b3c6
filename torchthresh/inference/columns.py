"""A column of a table, in the form that the models which will fit it need."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchthresh.inference.models import Model
from torchthresh.io import Traits
from torchthresh.io.tables.traits import States


class Column(NamedTuple):
    y: Tensor
    """Values; states; or weights, if any tip is ambiguous."""
    states: tuple[str, ...] | None
    """Their names, if the trait is discrete."""


def column_for(traits: Traits, name: str, models: Sequence[Model] | None, states: States = None) -> Column:
    """With no `models` and no `states`, the column's own values say whether it is continuous."""
    if models:
        continuous = not any(model.discrete for model in models)
    else:
        continuous = states is None and traits._looks_continuous(name)
    if continuous:
        return Column(traits.continuous(name), None)
    weights, names = traits._weights_and_states(name, states)
    allowed = weights.sum(1)
    certain, missing = allowed == 1, allowed == len(names)
    # Only weights can say that the highest state is one that no tip has.
    highest_is_shown = len(names) < 3 or weights[certain, -1].any()
    if (certain | missing).all() and highest_is_shown:
        return Column(weights.argmax(1).double().where(certain, torch.nan), names)
    return Column(weights, names)
