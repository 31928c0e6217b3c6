"""A column of a table, in the form that the models which will fit it need."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchthresh.io import Traits
from torchthresh.io.tables.traits import States
from torchthresh.messages import DataWarning, collected, listed, warn
from torchthresh.models.data import looks_discrete
from torchthresh.models.named import NamedModel
from torchthresh.models.table import MODELS, TraitKind

Models = Sequence[NamedModel] | Literal["all"] | None
"""None, or none, stands for the default list."""


class Column(NamedTuple):
    y: Tensor
    """Values; states; or weights, if any tip is ambiguous."""
    states: tuple[str, ...] | None
    """Their names, if the trait is discrete."""
    ordered: bool = True
    names_from: str = ""
    """Where the table names the tips."""
    tip_variance: Tensor | None = None
    """Known noise, such as the squared standard errors of values that are the means of several rows."""
    rates: list[list[int]] | None = None

    @classmethod
    def of(cls, y: Tensor) -> "Column":
        """Whole numbers from 0 up are taken as ordered states."""
        if not looks_discrete(y):
            return cls(y, None)
        count = y.shape[1] if y.dim() == 2 else max(2, int(y.nan_to_num(0.0).max()) + 1)
        return cls(y, tuple(map(str, range(count))))

    @property
    def kind(self) -> TraitKind:
        return TraitKind(None if self.states is None else max(2, len(self.states)), self.ordered, self.y.dim() == 2)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `fit` that go with `y`."""
        options = {"tip_variance": self.tip_variance, "rates": self.rates}
        return {name: value for name, value in options.items() if value is not None}

    @property
    def state_names(self) -> tuple[str, ...] | None:
        """None if the states are only numbers."""
        return self.states if self.names_from else None

    @property
    def described(self) -> str:
        return (" < " if self.ordered else ", ").join(self.states or ())


def column_for(traits: Traits, name: str, models: Models, states: States = None, with_errors: bool = True) -> Column:
    """With no `models` and no `states`, the column's own values say whether it is continuous.

    `with_errors` is whether the caller will use the result's `options`.
    """
    if isinstance(models, str):
        try:
            with collected():
                column_for(traits, name, None, states)
        except ValueError:  # Of all the models, some need no order.
            return column_for(traits, name, [MODELS["mk-ard"]], states)
        models = None
    if models:
        continuous = not any(model.response.has_states for model in models)
    else:
        continuous = states is None and traits.looks_continuous(name)
    if continuous:
        use = "used as noise at the tips" if with_errors else "not used"
        with traits.about_column(name):
            means = traits.means(name, f"The means' errors are {use}.")
        errors = torch.from_numpy(means.variances) if with_errors and means.disagree.any() else None
        return Column(torch.from_numpy(means.values), None, True, traits.names_from, errors)
    ordered = not models or any(model.ordered for model in models)
    weights, names = traits.weights_and_states(name, states, ordered)
    ordered = ordered or len(names) < 3
    if models and not all(model.takes_weights for model in models):
        weights = _without_ambiguity(traits, name, weights)
    allowed = weights.sum(1)
    certain, missing = allowed == 1, allowed == len(names)
    # Only weights can say that the highest state is one that no tip has.
    highest_is_shown = len(names) < 3 or weights[certain, -1].any()
    if (certain | missing).all() and highest_is_shown:
        return Column(weights.argmax(1).double().where(certain, torch.nan), names, ordered, traits.names_from)
    return Column(weights, names, ordered, traits.names_from)


def _without_ambiguity(traits: Traits, name: str, weights: Tensor) -> Tensor:
    """For all the models alike, so that they can be compared."""
    ambiguous = (weights.sum(1) > 1) & (weights == 0).any(1)
    if tips := [traits.tip_names[tip] for tip in ambiguous.nonzero()[:, 0].tolist()]:
        with traits.about_column(name):
            warn(f"A model cannot use ambiguous tips, so they are taken as missing: {listed(tips)}.", DataWarning)
    return torch.where(ambiguous[:, None], 1.0, weights)
