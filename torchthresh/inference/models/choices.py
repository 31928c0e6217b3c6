"""Which models `compare` fits, when it is not given their names."""

from typing import NamedTuple

from torchthresh.inference.models import ALL, Model


class Kind(NamedTuple):
    """What decides the models that suit a trait."""

    num_states: int | None
    """None if it is continuous."""
    ordered: bool = True
    weighted: bool = False


def choose_models(kind: Kind, everything: bool, custom: bool) -> tuple[list[Model], dict[str, str]]:
    """The models, and why each other one for discrete traits, or for continuous ones, is left out.

    Args:
        custom: Whether there is a pattern of rates.
    """
    reasons = {
        name: _why_not(model, kind, everything, custom)
        for name, model in ALL.items()
        if model.discrete == (kind.num_states is not None)
    }
    chosen = [ALL[name] for name, reason in reasons.items() if reason is None]
    return chosen, {name: reason for name, reason in reasons.items() if reason is not None}


def _why_not(model: Model, kind: Kind, everything: bool, custom: bool) -> str | None:
    count = kind.num_states or 0
    if "rates" in model.options:
        return None if custom else "no pattern of rates is given"
    if model.binary and count != 2:
        return "for two states only"
    if model.ordered and not kind.ordered:
        return "the states have no order"
    if count == 2 and model.with_two_states:
        return f"with two states, the same as {model.with_two_states}"
    if count > model.most_states:
        return f"too large with {count} states"
    if kind.weighted and not model.takes_weights:
        return "cannot use uncertain tips"
    return None if everything or model.compared else NOT_DEFAULT


NOT_DEFAULT = "not in the default list"
