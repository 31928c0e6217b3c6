"""Maximum likelihood for one trait on one tree."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchthresh.arguments import NONNEGATIVE, Placement
from torchthresh.inference.covariates import prepare, separating, separation
from torchthresh.inference.data import Data
from torchthresh.inference.identical import identical_tips, ways_with_noise
from torchthresh.inference.ml.diffusion import Diffusion
from torchthresh.inference.ml.family import Family
from torchthresh.inference.ml.least_squares import least_squares_optimum
from torchthresh.inference.ml.markov import HiddenRates, Markov, root_for, with_pattern
from torchthresh.inference.ml.results import Fit
from torchthresh.inference.ml.search import maximise
from torchthresh.inference.ml.summary import summarise
from torchthresh.inference.ml.unordered import Unordered
from torchthresh.inference.models import DiffusionModel, MarkovModel, Model, UnorderedModel, model_named
from torchthresh.inference.models.chains import CustomModel, HiddenRatesModel
from torchthresh.inference.models.diffusions import Pagel
from torchthresh.inference.optimisers.bounded import Optimum
from torchthresh.messages import FitWarning, collected, listed, warn
from torchthresh.progress import progress_if_slow
from torchthresh.pruning.methods import Method, Spectral
from torchthresh.pruning.spectral.likelihood import make_planner
from torchthresh.pruning.spectral.report import impossible
from torchthresh.pruning.spectral.root import best_root
from torchthresh.solvers.gaussian import SINGULAR
from torchthresh.tree import Tree
from torchthresh.tree.known import known_tips


def fit_one(
    tree: Tree,
    y: Any,
    name: str,
    covariates: Any = None,
    *,
    root: Any = None,
    residual: bool = False,
    tip_variance: Any = None,
    method: Method | None = None,
    rates: Any = None,
) -> Fit:
    model = model_named(name)
    data = prepare(tree, y, covariates, model.discrete)
    given = {
        "covariates": bool(data.slopes),
        "root": root is not None,
        "residual": residual,
        "tip_variance": tip_variance is not None,
        "method": method is not None,
    }
    if rates is not None and "rates" not in model.options:
        raise ValueError(f"rates must go with the model 'mk-custom', not {name!r}.")
    if unused := [option for option, present in given.items() if present and option not in model.options]:
        takes = ", ".join(sorted(model.options)) or "no options"
        raise ValueError(f"Model {name!r} does not take {' or '.join(unused)}. It takes {takes}.")
    check_informative(data, model)
    if not model.takes_weights:
        data = _without_weights(data, name)
    noise = _noise(tip_variance, data)
    _check_known_nodes(data, model, residual, noise)
    return fit_family(name, family_of(model, data, root, residual, noise, method, rates))


def family_of(
    model: Model,
    data: Data,
    root: Any = None,
    residual: bool = False,
    noise: torch.Tensor | float = 0.0,
    method: Method | None = None,
    rates: Any = None,
) -> Family:
    if isinstance(model, UnorderedModel):
        return Unordered(data)
    if isinstance(model, CustomModel):
        model = with_pattern(model, data, rates)
    if isinstance(model, MarkovModel):
        return (HiddenRates if isinstance(model, HiddenRatesModel) else Markov)(
            data, model, root_for(model, data, root)
        )
    assert isinstance(model, DiffusionModel)
    return Diffusion(data, model, residual, noise, method)


def fit_family(model: str, family: Family) -> Fit:
    names = [each.name for each in family.parameters]
    if repeated := {
        name for name in family.data.slopes if names.count(name) > 1 or name in ("rate", "alpha", "beta", "thresholds")
    }:
        raise ValueError(f"Covariate {listed(repeated)} has the name of a parameter of the model. Rename it.")
    with progress_if_slow(f"Fitting {model}"):
        return summarise(model, *optimum_of(family))


def optimum_of(family: Family) -> tuple[Family, Optimum]:
    """With the family, which may have learnt from the search."""
    if isinstance(family, Unordered):
        family, optimum = family.maximised(*family.guess())
    else:
        optimum = _root_alone(family) or least_squares_optimum(family) or maximise(family)
    if optimum.value == -math.inf:
        raise ValueError(_why_impossible(family))
    return family, optimum


def certain_states(data: Data, subject: str) -> Data:
    """Weights as states. An ambiguous tip becomes missing, with a warning."""
    if not data.weighted:
        return data
    data = data.with_missing((data.y > 0).sum(1) > 1, f"{subject} is ambiguous")
    return replace(data, y=data.y.argmax(1).to(data.y).where(data.observed, torch.nan))


def _without_weights(data: Data, name: str) -> Data:
    """To drop an ambiguous tip here would give this model less to explain than its rivals in `compare`."""
    if data.weighted and (doubtful := data.observed & ((data.y.amax(1) != 1) | (data.y.sum(1) != 1))).any():
        tips = [data.tree.tip_names[tip] for tip in doubtful.nonzero()[:, 0].tolist()]
        raise ValueError(
            f"Model {name!r} cannot use the weights of an uncertain tip, such as {listed(tips)}. "
            "Give states, with NaN for those tips, as Traits.discrete does."
        )
    return certain_states(data, "The trait")


def check_informative(data: Data, model: Model) -> None:
    """Refuse data whose likelihood has no finite optimum."""
    if data.tree.height == 0:
        raise ValueError("All the tree's branches have length 0, so there is nothing to fit.")
    if not model.discrete:
        if len(data.y[data.observed].unique()) < 2 or data.observed.sum() <= len(data.slopes) + 1:
            raise ValueError("The trait does not vary, or has too few tips, so its likelihood has no finite optimum.")
        return
    allowed = data.allowed
    if _one_state_suits_all(data):
        raise ValueError(
            "The trait has only one observed state, so its likelihood has no finite optimum. "
            "It needs tips in at least two states."
        )
    if model.binary and data.num_states != 2:
        raise ValueError(
            f"Model {model.name!r} is for two states, absent and present, but the trait has {data.num_states}."
        )
    if isinstance(model, UnorderedModel) and (absent := (~allowed.any(0)).nonzero()[:, 0].tolist()):
        raise ValueError(
            f"No tip has state {listed(absent)}, so its root mean has no finite optimum. "
            "Leave it out of states, and number the others from 0."
        )
    if isinstance(model, DiffusionModel):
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


def _check_known_nodes(data: Data, model: Model, residual: bool, noise: torch.Tensor | float) -> None:
    if not (tips := known_tips(data.tree)) or not isinstance(model, DiffusionModel):
        return
    noisy = residual or isinstance(model.motion, Pagel) or (torch.is_tensor(noise) and bool(noise[tips].any()))
    if (
        not model.discrete
        and not residual
        and (data.tree.depths[tips] == 0).any()
        and not (torch.is_tensor(noise) and noise[tips].all())
    ):
        raise ValueError(
            "A continuous trait's root cannot be given as a known node, since the root's value is what the fit "
            "estimates. Add a fossil tip near the root instead."
        )
    if noisy:
        warn(
            f"In this fit of {model.name}, tips are seen with noise, and so is a known ancestor. It counts "
            "as evidence, but its node is not certain to have that state. A model with no noise would hold it.",
            FitWarning,
        )


def _one_state_suits_all(data: Data) -> bool:
    """Whether some state is as likely as any other at every tip."""
    if not data.weighted:
        return bool(data.allowed.all(0).any())
    weights = data.y[data.observed]
    return bool((weights == weights.amax(1, keepdim=True)).all(0).any())


def _noise(tip_variance: Any, data: Data) -> torch.Tensor | float:
    if tip_variance is None:
        return 0.0
    noise = Placement(data.y.device, None).per_tip("tip_variance", tip_variance, data.tree)
    noise = torch.where(data.observed, noise, 0.0)
    NONNEGATIVE.check("tip_variance", noise)
    return noise


def _root_alone(family: Family) -> Optimum | None:
    """The paper's model of a binary trait has one parameter, and a shortcut to it."""
    if not (
        isinstance(family, Diffusion)
        and family.model.discrete
        and len(family.parameters) == 1
        and not family.data.weighted
    ):
        return None
    if not isinstance(family.method, Spectral | None) or not family.data.y.is_cpu:
        return None
    solver, unit = _solver_at(family, np.zeros(1)), math.sqrt(family.data.tree.height)
    if (best := best_root(*solver.source())) is None:
        return None
    covariance, checked = np.array([[1 / (best.curvature * unit**2)]]), not math.isnan(best.value)
    return Optimum(np.array([best.shift / unit]), best.value, covariance, np.array([False]), True, checked)


def _solver_at(family: Family, point: np.ndarray) -> Any:
    distribution = family.distribution(family.values(family.data.y.new_tensor(point)), False)
    return distribution.solver(distribution.evidence(family.data.y, family.data.weighted))


def _why_impossible(family: Family) -> str:
    discrete = not isinstance(family, Diffusion) or family.model.discrete
    residual = isinstance(family, Diffusion) and "residual" in family.model.options
    has_noise = isinstance(family, Diffusion) and isinstance(family.model.motion, Pagel)
    ways = ways_with_noise(residual, None if has_noise else "threshold-lambda" if discrete else "lambda")
    if message := identical_tips(family.data, discrete, ways):
        return message
    if not discrete:
        return SINGULAR
    if isinstance(family, Markov):
        return (
            "The data are impossible under these rates and this root. Allow more changes, or more states at the root."
        )
    with collected():
        plain = family_of(model_named("threshold"), family.data)
        task, problem = _solver_at(plain, plain.starts()[0]).source()
        planner = make_planner(task, problem.pack())
        list(planner)
    return (
        impossible(planner.report.conflicts)
        if planner.report.conflicts
        else "The likelihood is 0 wherever the search began."
    )
