"""A record for each model that `fit` knows. Nothing here imports torch, so that --help can list them."""

from torchthresh.inference.models.chains import MARKOV, MarkovModel
from torchthresh.inference.models.diffusions import CONTINUOUS, THRESHOLD, DiffusionModel
from torchthresh.inference.models.record import Model
from torchthresh.messages import suggestion

__all__ = ["ALL", "DiffusionModel", "MarkovModel", "Model", "model_named"]

ALL: dict[str, Model] = {model.name: model for model in (*THRESHOLD, *MARKOV, *CONTINUOUS)}


def model_named(name: str) -> Model:
    if not isinstance(name, str) or name not in ALL:
        raise ValueError(f"There is no model {name!r}.{suggestion(str(name), ALL)} The models are {', '.join(ALL)}.")
    return ALL[name]
