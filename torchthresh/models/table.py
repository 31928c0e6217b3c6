"""The named models, and which of them suit a trait. This does not import torch, so that --help can list them."""

from typing import NamedTuple

from torchthresh.messages import suggestion
from torchthresh.models.latent.processes import CONTINUOUS, THRESHOLD
from torchthresh.models.markov.chains import MARKOV
from torchthresh.models.named import NamedModel
from torchthresh.models.pairs.table import PAIRS
from torchthresh.remedies import Argument, Message, Remedy

MODELS: dict[str, NamedModel] = {model.name: model for model in (*THRESHOLD, *MARKOV, *CONTINUOUS)}
NOT_DEFAULT = "not in the default list"


def model_named(name: str) -> NamedModel:
    if isinstance(name, str) and name in PAIRS:
        function = Remedy(Argument("fit_pair"), ", or ")
        raise ValueError(Message(f"Model {name!r} is for two traits. Use ", function, "the command correlate."))
    if not isinstance(name, str) or name not in MODELS:
        raise ValueError(
            f"There is no model {name!r}.{suggestion(str(name), MODELS)} The models are {', '.join(MODELS)}."
        )
    return MODELS[name]


class TraitKind(NamedTuple):
    """What decides the models that suit a trait."""

    num_states: int | None
    """None if it is continuous."""
    ordered: bool = True
    weighted: bool = False


def choose_models(kind: TraitKind, everything: bool, custom: bool) -> tuple[list[NamedModel], dict[str, str]]:
    """The models, and why each other one for discrete traits, or for continuous ones, is left out.

    Args:
        custom: Whether there is a pattern of rates.
    """
    reasons = {
        name: _why_not(model, kind, everything, custom)
        for name, model in MODELS.items()
        if model.response.has_states == (kind.num_states is not None)
    }
    chosen = [MODELS[name] for name, reason in reasons.items() if reason is None]
    return chosen, {name: reason for name, reason in reasons.items() if reason is not None}


def models_to_average(kind: TraitKind) -> list[NamedModel]:
    """The default of `reconstruct`: a few models that differ in how far back a state can be traced."""
    if kind.num_states is None:
        names = ["bm", "ou", "eb", "lambda"]
    elif kind.ordered or kind.num_states == 2:
        names = ["threshold", "threshold-lambda", "threshold-ou", "mk-ard"]
    else:
        names = ["mk-er", "mk-sym", "mk-ard"]
    return [MODELS[name] for name in names]


def _why_not(model: NamedModel, kind: TraitKind, everything: bool, custom: bool) -> str | None:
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
