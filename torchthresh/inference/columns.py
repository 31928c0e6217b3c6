"""A column of a table, in the form that the models which will fit it need."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchthresh.inference.models import Model
from torchthresh.io import Traits
from torchthresh.io.tables.traits import States
from torchthresh.messages import DataWarning, listed, warn


class Column(NamedTuple):
    y: Tensor
    """Values; states; or weights, if any tip is ambiguous."""
    states: tuple[str, ...] | None
    """Their names, if the trait is discrete."""
    ordered: bool = True

    @property
    def described(self) -> str:
        return (" < " if self.ordered else ", ").join(self.states or ())


def column_for(traits: Traits, name: str, models: Sequence[Model] | None, states: States = None) -> Column:
    """With no `models` and no `states`, the column's own values say whether it is continuous."""
    if models:
        continuous = not any(model.discrete for model in models)
    else:
        continuous = states is None and traits._looks_continuous(name)
    if continuous:
        return Column(traits.continuous(name), None)
    ordered = not models or any(model.ordered for model in models)
    weights, names = traits._weights_and_states(name, states, ordered)
    ordered = ordered or len(names) < 3
    if models and not all(model.takes_weights for model in models):
        weights = _without_ambiguity(traits, name, weights)
    allowed = weights.sum(1)
    certain, missing = allowed == 1, allowed == len(names)
    # Only weights can say that the highest state is one that no tip has.
    highest_is_shown = len(names) < 3 or weights[certain, -1].any()
    if (certain | missing).all() and highest_is_shown:
        return Column(weights.argmax(1).double().where(certain, torch.nan), names, ordered)
    return Column(weights, names, ordered)


def _without_ambiguity(traits: Traits, name: str, weights: Tensor) -> Tensor:
    """For all the models alike, so that they can be compared."""
    ambiguous = (weights.sum(1) > 1) & (weights == 0).any(1)
    if tips := [traits.tip_names[tip] for tip in ambiguous.nonzero()[:, 0].tolist()]:
        with traits._about(name):
            warn(f"A model cannot use ambiguous tips, so they are taken as missing: {listed(tips)}.", DataWarning)
    return torch.where(ambiguous[:, None], 1.0, weights)
