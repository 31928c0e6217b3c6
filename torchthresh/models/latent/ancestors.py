"""The ancestors of a trait on the real line: with its covariates and noise, and its root fixed or integrated out."""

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
from torchthresh.models.responses import LatentTrait
from torchthresh.processes import Brownian
from torchthresh.pruning.methods import Spectral
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.solvers.base import Solver
from torchthresh.solvers.predictor import Noise, Predictor, PredictorSolver
from torchthresh.solvers.roots import RootAverage

if TYPE_CHECKING:
    from torchthresh.models.latent.spec import LatentSpec

FLAT = 1e8
"""A normal prior with this many times the tips' variance differs from a flat one by less than the tolerance."""
_WEAKLY_INFORMATIVE = 2.5**2


@torch.no_grad()
def at_values(spec: "LatentSpec", values: Values, root: str | None, states: Sequence[str] | None) -> AncestralValues:
    """Fitted noise is a part of every species, so each node has it. Known `tip_variance` is a part of none."""
    noise = _fitted_noise(spec, values)
    # A heritability of 0 leaves the process a rate of 0, which a distribution would refuse.
    validate = False if spec.residual and (values["heritability"] == 0).any() else None
    given = spec.response.conditioned(spec.data, spec.distribution(values, validate))
    context, predictor = Context(spec.data.tree, states, root), spec.linear_predictor(values, root)
    if root != "integrated" and predictor is None and noise is None:
        return given.ancestors(context)
    # The paper's rules serve only for the plain posterior.
    exact = spec if isinstance(spec.method, Spectral) else replace(spec, method=None)
    solver_at = partial(_solver, exact, values, predictor, noise)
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
    noise: Noise | None,
    root_mean: Tensor,
    root_variance: float | None = None,
) -> Solver:
    values = values | {"root_mean": root_mean}
    trait = spec.trait(values) if noise is None else _inherited_trait(spec, values)
    if root_variance is not None:
        trait = trait._replace(root_variance=root_mean.new_tensor(root_variance))
    plain = spec.response.conditioned(spec.data, spec.response.distribution(spec.data, trait, values, False)).solver
    return plain if predictor is None and noise is None else PredictorSolver(plain, predictor, noise)


def _fitted_noise(spec: "LatentSpec", values: Values) -> Noise | None:
    """An inner node has that of a species at the tree's height. Under Pagel's lambda, a lower tip has less."""
    tree, process = spec.data.tree, spec.process
    shares = spec.data.y.new_ones(tree.num_nodes)
    if spec.residual:
        inherited: Tensor | float = values["heritability"]
    elif process.has_noise:
        inherited = process.inherited_share(values)
        shares[: tree.num_tips] = shares.new_tensor(tree.depths[: tree.num_tips] / tree.height)
    else:
        return None
    at_height = (1 - inherited) * values.get("rate", 1.0) * process.unit_variance(values, tree.height)
    variance = torch.as_tensor(at_height).to(shares)[..., None] * shares
    return Noise.of(tree, variance) if variance.any() else None


def _inherited_trait(spec: "LatentSpec", values: Values) -> LatentTrait:
    trait = spec.trait(values)._replace(tip_variance=spec.tip_variance)
    if spec.process.has_noise:
        return trait._replace(process=Brownian(spec.process.inherited_share(values) * values.get("rate", 1.0)))
    return trait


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
