"""`load_fit`"""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.inference.data import Data
from torchthresh.inference.ml.correlation import Correlated
from torchthresh.inference.ml.costly import CostlyFamily
from torchthresh.inference.ml.family import Family
from torchthresh.inference.ml.fitting import family_of
from torchthresh.inference.ml.results import Fit
from torchthresh.inference.models import model_named
from torchthresh.inference.models.pairs import PAIRS
from torchthresh.inference.pairs.continuous import ContinuousPair
from torchthresh.inference.pairs.fitting import pair_family
from torchthresh.inference.reports.saving import FORMAT, VERSION
from torchthresh.io.text import PathLike, about, decode, read_bytes
from torchthresh.messages import FitWarning, collected, warn, warn_again
from torchthresh.pruning.methods import GaussianKernel, Simpson, Spectral
from torchthresh.tree import Tree

_METHODS = {kind.__name__: kind for kind in (Spectral, Simpson, GaussianKernel)}
_MOST_DRIFT = 0.02


def load_fit(path: PathLike) -> Fit:
    """Read what `Fit.save` wrote, onto the CPU. The fit's warnings are given again."""
    with about(path):
        try:
            saved = json.loads(decode(read_bytes(path)))
        except json.JSONDecodeError as error:
            raise ValueError(f"It is not JSON, or is cut short ({error}).") from None
        if not isinstance(saved, dict) or saved.get("format") != FORMAT:
            raise ValueError("It is not a saved fit. Fit.save writes one, and so does fit --save.")
        if saved.get("format_version") != VERSION:
            raise ValueError(f"It has format version {saved.get('format_version')}. Upgrade torchthresh to read it.")
        try:
            fit = _restored(saved)
        except (LookupError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(f"The saved fit is damaged ({type(error).__name__}: {error}).") from error
        warn_again(fit._warnings)
        with collected():
            now = fit._family.search().value(fit._point)
        if not abs(now - fit.log_likelihood) < _MOST_DRIFT:
            warn(
                f"The saved log-likelihood is {fit.log_likelihood:.4f}, but the saved data and estimates now give "
                f"{now:.4f}. The file has been changed, or the model corrected since. Fit it again.",
                FitWarning,
            )
    return fit


def _restored(saved: dict[str, Any]) -> Fit:
    family = _family(saved["model"], Tree(**saved["tree"]), saved["inputs"])
    names, free = [each.name for each in family.parameters], saved["free"]
    order = [free["names"].index(name) for name in names]
    covariance = _tensor(free["covariance"]).numpy()[np.ix_(order, order)]
    point = family.point_of([free["values"][at] for at in order])
    if isinstance(family, CostlyFamily):
        family = family.with_covariance(point, covariance)
    return Fit(
        saved["model"],
        saved["params"],
        _with_nan(saved["std_errors"]),
        saved["log_likelihood"],
        saved["num_params"],
        saved["num_observed"],
        saved["converged"],
        tuple(saved["on_bound"]),
        family.distribution(family.values(torch.from_numpy(point)), None),
        family,
        point,
        covariance,
        tuple(map(tuple, saved["warnings"])),
        saved.get("num_starts"),
        saved.get("num_agreeing"),
        None if saved["states"] is None else tuple(saved["states"]),
    )


def _family(model: str, tree: Tree, inputs: dict[str, Any]) -> Family:
    if model in PAIRS:
        traits = [_data(tree, each) for each in inputs["traits"]]
        family = pair_family(PAIRS[model], traits, inputs.get("root"), inputs.get("at_independence"))
        limits = {name: inputs[name] for name in ("most", "tolerance") if name in inputs}
        return replace(family, **limits)
    data = _data(tree, inputs["data"])
    if model == "correlation":
        return Correlated(data, _tensor(inputs["x"]))
    if model == "bm-correlated":
        return ContinuousPair(data, _tensor(inputs["x"]))
    method = inputs.get("method") and _METHODS[inputs["method"]["name"]](**inputs["method"]["arguments"])
    noise, residual = _tensor(inputs.get("tip_variance", 0.0)), inputs.get("residual", False)
    return family_of(model_named(model), data, inputs.get("root"), residual, noise, method, inputs.get("rates"))


def _data(tree: Tree, saved: dict[str, Any]) -> Data:
    terms, levels = ({name: tuple(each) for name, each in saved[part].items()} for part in ("terms", "levels"))
    slopes = tuple(slope for each in terms.values() for slope in each)
    incomplete = None if saved["incomplete"] is None else _tensor(saved["incomplete"]).bool()
    return Data(tree, _tensor(saved["y"]), _tensor(saved["design"]), slopes, terms, incomplete, levels)


def _tensor(values: Any) -> Tensor:
    """JSON has null for NaN."""
    return torch.from_numpy(np.array(values, dtype=np.float64))


def _with_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_nan(each) for name, each in value.items()}
    if isinstance(value, list):
        return [_with_nan(each) for each in value]
    return math.nan if value is None else value
