"""Maximum likelihood for one trait on one tree."""

import math
from typing import Any

import numpy as np
import torch

from torchthresh import model_names
from torchthresh.arguments import NONNEGATIVE, Placement, ending_in
from torchthresh.distributions.normal import SINGULAR
from torchthresh.inference.data import Data, by_tip, prepare, separating
from torchthresh.inference.families import Diffusion, Family, Markov
from torchthresh.inference.optimise import Optimum
from torchthresh.inference.results import Fit, maximise, summarise
from torchthresh.messages import collected, listed, suggestion
from torchthresh.pruning.likelihood import make_planner
from torchthresh.pruning.methods import Method, Spectral
from torchthresh.pruning.report import impossible
from torchthresh.pruning.root import best_root
from torchthresh.tree import Tree


def check_model(model: str) -> None:
    if model not in model_names.ALL:
        raise ValueError(
            f"There is no model {model!r}.{suggestion(str(model), model_names.ALL)} The models are "
            f"{', '.join(model_names.ALL)}."
        )


def fit_one(
    tree: Tree,
    y: Any,
    model: str,
    covariates: Any = None,
    *,
    root: Any = None,
    residual: bool = False,
    tip_variance: Any = None,
    method: Method | None = None,
) -> Fit:
    check_model(model)
    data = prepare(tree, y, covariates, model in model_names.DISCRETE)
    given = {
        "covariates": bool(data.slopes),
        "root": root is not None,
        "residual": residual,
        "tip_variance": tip_variance is not None,
        "method": method is not None,
    }
    takes = (
        {"root"}
        if model in model_names.MARKOV
        else {"tip_variance", "method"}
        if model == "jump"
        else given.keys() - {"root"}
    )
    takes -= {"residual"} if model.endswith(("lambda", "jump")) else set()
    takes -= {"method"} if model in model_names.CONTINUOUS[:-1] else set()
    if unused := [name for name, present in given.items() if present and name not in takes]:
        raise ValueError(f"Model {model!r} does not take {' or '.join(unused)}. It takes {', '.join(sorted(takes))}.")
    check_informative(data, model)
    return fit_family(model, family_of(model, data, root, residual, _noise(tip_variance, data), method))


def family_of(
    model: str,
    data: Data,
    root: Any = None,
    residual: bool = False,
    noise: torch.Tensor | float = 0.0,
    method: Method | None = None,
) -> Family:
    if model in model_names.MARKOV:
        return Markov(data, model, "flat" if root is None else root)
    kind = "bm" if model == "threshold" else model.removeprefix("threshold-")
    return Diffusion(data, kind, model in model_names.DISCRETE, residual, noise, method)


def fit_family(model: str, family: Family) -> Fit:
    names = [each.name for each in family.parameters]
    if repeated := {
        name for name in family.data.slopes if names.count(name) > 1 or name in ("rate", "alpha", "beta", "thresholds")
    }:
        raise ValueError(f"Covariate {listed(repeated)} has the name of a parameter of the model. Rename it.")
    optimum = _root_alone(family) or maximise(family)
    if optimum.value == -math.inf:
        raise ValueError(_why_impossible(family))
    return summarise(model, family, optimum)


def check_informative(data: Data, model: str) -> None:
    """Refuse data whose likelihood has no finite optimum."""
    if data.tree.height == 0:
        raise ValueError("All the tree's branches have length 0, so there is nothing to fit.")
    if model in model_names.CONTINUOUS:
        if len(data.y[data.observed].unique()) < 2 or data.observed.sum() <= len(data.slopes) + 1:
            raise ValueError("The trait does not vary, or has too few tips, so its likelihood has no finite optimum.")
        return
    allowed = data.allowed
    if (everywhere := allowed.all(0)).any() and (
        not data.weighted
        or (data.y[data.observed][:, everywhere] == data.y[data.observed].amax(1, keepdim=True)).all(0).any()
    ):
        raise ValueError(
            "The trait has only one observed state, so its likelihood has no finite optimum. "
            "It needs tips in at least two states."
        )
    if model.startswith("precursor") and data.num_states != 2:
        raise ValueError(f"Model {model!r} is for two states, absent and present, but the trait has {data.num_states}.")
    if model in model_names.THRESHOLD:
        if absent := (~allowed.any(0)).nonzero()[:, 0].tolist():
            raise ValueError(
                f"No tip has state {listed(absent)}, so the thresholds have no finite optimum. "
                "Leave it out of states, and number the others from 0."
            )
        if slopes := separating(data):
            raise ValueError(
                separation(slopes) + " The likelihood has no finite optimum. Drop or regroup it, or use regress, "
                "whose priors keep slopes finite."
            )


def separation(slopes: list[str]) -> str:
    return (
        f"There is separation: covariate {listed(slopes)} predicts the state without error, "
        "at least over part of its range."
    )


def _noise(tip_variance: Any, data: Data) -> torch.Tensor | float:
    if tip_variance is None:
        return 0.0
    noise = Placement(data.y.device, None).tensor("tip_variance", by_tip("tip_variance", tip_variance, data.tree))
    noise = ending_in("tip_variance", noise, (1, data.tree.num_tips), "one for all tips, or one each")
    noise = torch.where(data.observed, noise, 0.0)
    NONNEGATIVE.check("tip_variance", noise)
    return noise


def _root_alone(family: Family) -> Optimum | None:
    """The paper's model of a binary trait has one parameter, and a shortcut to it."""
    if not (
        isinstance(family, Diffusion) and family.discrete and len(family.parameters) == 1 and not family.data.weighted
    ):
        return None
    if not isinstance(family.method, Spectral | None) or not family.data.y.is_cpu:
        return None
    solver, unit = _solver_at(family, np.zeros(1)), math.sqrt(family.data.tree.height)
    if (best := best_root(*solver.source())) is None:
        return None
    return Optimum(
        np.array([best.shift / unit]), math.nan, np.array([[1 / (best.curvature * unit**2)]]), np.array([False]), True
    )


def _solver_at(family: Family, point: np.ndarray) -> Any:
    distribution = family.distribution(family.values(family.data.y.new_tensor(point)), False)
    return distribution._solver(distribution._evidence(family.data.y, family.data.weighted))


def _why_impossible(family: Family) -> str:
    if isinstance(family, Diffusion) and not family.discrete:
        return SINGULAR
    with collected():
        plain = Diffusion(family.data, "bm", discrete=True)
        task, problem = _solver_at(plain, plain.starts()[0]).source()
        planner = make_planner(task, problem.pack())
        list(planner)
    return (
        impossible(planner.report.conflicts)
        if planner.report.conflicts
        else "The likelihood is 0 wherever the search began."
    )
