"""The ancestors of a trait on the real line: with its covariates, and with its root fixed or integrated out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchthresh.distributions import AncestralValues
from torchthresh.io.nodes import Context
from torchthresh.messages import FitWarning, collected, warn
from torchthresh.models.parameters import Values
from torchthresh.pruning.methods import Spectral
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.solvers.base import Solver
from torchthresh.solvers.predictor import Predictor, PredictorSolver
from torchthresh.solvers.roots import RootAverage

if TYPE_CHECKING:
    from torchthresh.models.latent.spec import LatentSpec

FLAT = 1e8
"""A normal prior with this many times the tips' variance differs from a flat one by less than the tolerance."""
_WEAKLY_INFORMATIVE = 2.5**2


@torch.no_grad()
def at_values(spec: "LatentSpec", values: Values, root: str | None, states: Sequence[str] | None) -> AncestralValues:
    given = spec.response.conditioned(spec.data, spec.distribution(values))
    context, predictor = Context(spec.data.tree, states, root), spec.linear_predictor(values, root)
    if root != "integrated" and predictor is None:
        return given.ancestors(context)
    # The paper's rules serve only for the plain posterior.
    exact = spec if isinstance(spec.method, Spectral) else replace(spec, method=None)
    solver_at = partial(_solver, exact, values, predictor)
    if root != "integrated":
        return given.ancestors(context, solver_at(values["root_mean"]))
    variance = _root_prior_variance(spec, values)
    if spec.process.root_is_optimum:
        unit = math.sqrt(spec.tip_spread(values))
        return given.ancestors(context, RootAverage(solver_at, values["root_mean"], variance, unit))
    return given.ancestors(context, solver_at(values["root_mean"], variance))


def _solver(
    spec: "LatentSpec",
    values: Values,
    predictor: Predictor | None,
    root_mean: Tensor,
    root_variance: float | None = None,
) -> Solver:
    values = values | {"root_mean": root_mean}
    trait = spec.trait(values)
    if root_variance is not None:
        trait = trait._replace(root_variance=root_mean.new_tensor(root_variance))
    plain = spec.response.conditioned(spec.data, spec.response.distribution(spec.data, trait, values, False)).solver
    return plain if predictor is None else PredictorSolver(plain, predictor)


def _root_prior_variance(spec: "LatentSpec", values: Values) -> float:
    """If every tip may have the same state, the likelihood levels off, and a flat prior has no posterior.

    A normal prior of `variance` times the tips' then misleads in two ways: by `1 / variance` near the peak, and by
    the level's height times `variance^1.5` far from it. This balances the two.
    """
    data, log_height = spec.data, -math.inf
    if data.weighted:
        with collected():
            log_height = max(data.log_weights_of_extremes()) - float(data.score(spec.distribution(values, False)))
    factor = max(math.exp(min(-0.4 * log_height, math.log(FLAT))), _WEAKLY_INFORMATIVE)
    variance = factor * float(spec.tip_spread(values))
    if log_height > math.log(1e-6):
        message = Message(
            "With these weights the data hardly bound the root, so a flat prior has no posterior. The root has a "
            f"normal prior about its estimate instead, of standard deviation {math.sqrt(variance):.3g}, and the "
            "ancestors depend on that.",
            Remedy(" ", Argument("regress"), " lets you choose the prior."),
        )
        warn(message, FitWarning)
    return variance
