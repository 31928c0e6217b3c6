"""A record for each model that `fit` knows. Nothing here imports torch, so that --help can list them."""

from torchthresh.inference.models.chains import MARKOV, MarkovModel
from torchthresh.inference.models.diffusions import CONTINUOUS, THRESHOLD, UNORDERED, DiffusionModel, UnorderedModel
from torchthresh.inference.models.pairs import PAIRS
from torchthresh.inference.models.record import Model
from torchthresh.messages import suggestion

__all__ = ["ALL", "DiffusionModel", "MarkovModel", "Model", "UnorderedModel", "model_named"]

ALL: dict[str, Model] = {model.name: model for model in (*THRESHOLD, UNORDERED, *MARKOV, *CONTINUOUS)}


def model_named(name: str) -> Model:
    if isinstance(name, str) and name in PAIRS:
        raise ValueError(f"Model {name!r} is for two traits. Use fit_pair, or the command correlate.")
    if not isinstance(name, str) or name not in ALL:
        raise ValueError(f"There is no model {name!r}.{suggestion(str(name), ALL)} The models are {', '.join(ALL)}.")
    return ALL[name]
