"""A spec as plain values, which a saved fit keeps, and the way back."""

from dataclasses import asdict, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.models.building import assemble
from torchthresh.models.covariates.design import Design
from torchthresh.models.data import Data
from torchthresh.models.latent.processes import DiffusionSpec
from torchthresh.models.named import Options
from torchthresh.models.pairs.building import CONTINUOUS, MIXED, discrete_pair
from torchthresh.models.pairs.continuous import ContinuousPair
from torchthresh.models.pairs.mixed import MixedPair
from torchthresh.models.pairs.table import PAIRS
from torchthresh.models.responses import MEASURED, THRESHOLDED
from torchthresh.models.spec import ModelSpec
from torchthresh.models.table import model_named
from torchthresh.pruning.methods import GaussianKernel, Simpson, Spectral
from torchthresh.tree import Tree

_METHODS = {kind.__name__: kind for kind in (Spectral, Simpson, GaussianKernel)}


def as_plain(value: Any) -> Any:
    """With lists for arrays, and dicts for data and methods."""
    if isinstance(value, Tensor | np.ndarray):
        return value.tolist()
    if isinstance(value, Data):
        design = value.design
        fields = {"terms": design.terms, "levels": design.levels, "incomplete": design.incomplete}
        return as_plain({"y": value.y, "design": design.matrix} | fields)
    if is_dataclass(value) and not isinstance(value, type):
        return {"name": type(value).__name__, "arguments": asdict(value)}
    if isinstance(value, dict):
        return {name: as_plain(each) for name, each in value.items()}
    return [as_plain(each) for each in value] if isinstance(value, list | tuple) else value


def spec_from_recipe(name: str, tree: Tree, recipe: dict[str, Any]) -> ModelSpec:
    if name in PAIRS:
        spec = discrete_pair(PAIRS[name], [_data(tree, each) for each in recipe["traits"]], recipe.get("root"))
        return replace(spec, **{field: recipe[field] for field in ("most", "tolerance") if field in recipe})
    data = _data(tree, recipe["data"])
    if name == MIXED:
        mixed = MixedPair(name, data, DiffusionSpec(), THRESHOLDED, x=as_tensor(recipe["x"]))
        return replace(mixed, most=recipe.get("most", mixed.most))
    if name == CONTINUOUS:
        return ContinuousPair(name, data, DiffusionSpec(), MEASURED, first=as_tensor(recipe["x"]))
    method = recipe.get("method")
    options = Options(
        root=recipe.get("root"),
        residual=recipe.get("residual", False),
        tip_variance=as_tensor(recipe.get("tip_variance", 0.0)),
        method=method and _METHODS[method["name"]](**method["arguments"]),
        rates=recipe.get("rates"),
    )
    return assemble(model_named(name), data, options)


def as_tensor(values: Any) -> Tensor:
    """JSON has null for NaN."""
    return torch.from_numpy(np.array(values, dtype=np.float64))


def _data(tree: Tree, saved: dict[str, Any]) -> Data:
    terms, levels = ({name: tuple(each) for name, each in saved[part].items()} for part in ("terms", "levels"))
    incomplete = None if saved["incomplete"] is None else as_tensor(saved["incomplete"]).bool()
    return Data(tree, as_tensor(saved["y"]), Design(as_tensor(saved["design"]), terms, levels, incomplete))
