"""Phylogenetic probit regression as a Pyro model."""

import math
from collections.abc import Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchthresh.arguments import NONNEGATIVE
from torchthresh.distributions import PhyloThreshold
from torchthresh.inference.covariates import prepare, separating, separation
from torchthresh.messages import DataWarning, listed, suggestion, warn
from torchthresh.processes import Brownian
from torchthresh.pruning.methods import Spectral
from torchthresh.tree import Tree

_PRIOR_SD = 2.5


class ProbitRegression:
    """A Pyro model of a binary or ordered trait whose liability depends on covariates. Call it with no arguments.

    The scale is that of `fit`: rate 1 on the tree as given, so the liability's standard deviation `s` is the square
    root of the tree's height. Each name below is a sample site, with its default prior.

    - `intercept`: the root mean, with covariates at their means. Normal(0, 2.5 s).
    - a slope for each covariate. Normal(0, 2.5 s / sd(covariate)).
    - `gap[k]`: the width of ordered state `k`. HalfNormal(2.5 s).
    - `heritability`, if `residual`: the share of the variance that follows the tree. Uniform(0, 1).
    - `sd`, only if it is given a prior: the square root of the rate. `tip_variance` must then set the scale.

    Args:
        y, covariates, residual, tip_variance: As for `fit`.
        priors: A distribution, or "flat", for any of those names.
    """

    def __init__(
        self,
        tree: Tree,
        y: Any,
        covariates: Any = None,
        *,
        residual: bool = False,
        tip_variance: float = 0.0,
        priors: Mapping[str, Distribution | str] | None = None,
    ) -> None:
        self._data = data = prepare(tree, y, covariates, discrete=True)
        self.tree, self.tip_variance, priors = tree, float(tip_variance), dict(priors or {})
        NONNEGATIVE.check("tip_variance", torch.tensor(self.tip_variance))
        if reserved := {"intercept", "root_mean", "heritability", "sd", "rate", "y"} & set(data.slopes):
            raise ValueError(f"Covariate {listed(reserved)} has the name of a parameter of the model. Rename it.")
        if "sd" in priors and (residual or not self.tip_variance):
            raise ValueError(
                "A prior for 'sd' needs a tip_variance above 0 to set the scale, and does not go with residual."
            )
        if slopes := separating(data):
            warn(separation(slopes) + " The size of its slope comes from the prior.", DataWarning)
        if data.allowed.all(0).any() and not data.weighted:
            warn("The trait has only one observed state, so the posterior is mostly the prior.", DataWarning)
        self._centres, scales = data.centre_and_scale()
        self._num_states = max(2, data.num_states)
        wide = data.y.new_tensor(_PRIOR_SD * math.sqrt(tree.height))
        self.priors: dict[str, Any] = {"intercept": dist.Normal(0 * wide, wide)}
        self.priors |= {
            name: dist.Normal(0 * wide, wide / scale) for name, scale in zip(data.slopes, scales, strict=True)
        }
        self.priors |= {f"gap[{k}]": dist.HalfNormal(wide) for k in range(1, self._num_states - 1)}
        self.priors |= {"heritability": dist.Uniform(0 * wide, 0 * wide + 1)} if residual else {}
        self.priors |= {"sd": dist.HalfNormal(0 * wide + 1)} if "sd" in priors else {}
        # How far each site can move, for the search for the mode.
        self._units = {
            name: float(prior.scale) / _PRIOR_SD if isinstance(prior, dist.Normal) else 1.0
            for name, prior in self.priors.items()
        }
        for name, prior in priors.items():
            self.priors[name] = self._checked(name, prior)

    def __call__(self) -> None:
        values = {name: pyro.sample(name, prior) for name, prior in self.priors.items()}
        if self._data.weighted:
            pyro.factor("y", self.distribution(values).log_prob_weights(self._data.y))
        else:
            pyro.sample("y", self.distribution(values), obs=self._data.y)

    def parameters(self, sites: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """From values of the sites to the parameters that `fit` reports. They may be batched."""
        slopes = {name: sites[name] for name in self._data.slopes}
        found = {
            "root_mean": sites["intercept"]
            - sum(slope * centre for slope, centre in zip(slopes.values(), self._centres, strict=True))
        } | slopes
        for k in range(1, self._num_states - 1):
            found[f"thresholds[{k}]"] = found.get(f"thresholds[{k - 1}]", 0.0) + sites[f"gap[{k}]"]
        found |= {"heritability": sites["heritability"]} if "heritability" in sites else {}
        return found | ({"rate": sites["sd"] ** 2} if "sd" in sites else {})

    def distribution(
        self, sites: Mapping[str, Tensor], validate_args: bool | None = None, method: Spectral | None = None
    ) -> PhyloThreshold:
        """The trait's distribution at values of the sites."""
        values, data = self.parameters(sites), self._data
        offset = (
            torch.stack([values[name] for name in data.slopes], dim=-1).to(data.design) @ data.design.T
            if data.slopes
            else 0.0
        )
        rate, noise = values.get("rate", values.get("heritability", 1.0)), self.tip_variance
        return PhyloThreshold(
            self.tree,
            Brownian(rate),
            root_mean=values["root_mean"],
            thresholds=(0.0, *(values[f"thresholds[{k}]"] for k in range(1, self._num_states - 1))),
            offset=offset,
            tip_variance=noise + (1 - values["heritability"][..., None]) * self.tree.height
            if "heritability" in values
            else noise,
            method=method,
            validate_args=validate_args,
        )

    def describe_priors(self) -> dict[str, str]:
        """Each site's prior, in words."""
        described = {}
        for name, prior in self.priors.items():
            numbers = ", ".join(
                f"{float(getattr(prior, key)):.3g}"
                for key in prior.arg_constraints
                if key in ("loc", "scale", "low", "high") or key in prior.__dict__
            )
            described[name] = (
                "flat" if isinstance(prior, dist.ImproperUniform) else f"{type(prior).__name__}({numbers})"
            )
        return described

    def _checked(self, name: str, prior: Any) -> Any:
        if name not in self.priors:
            raise ValueError(
                f"priors names {name!r}, "
                f"which is not a site.{suggestion(name, self.priors)} The sites are {listed(self.priors, 20)}."
            )
        if isinstance(prior, str) and prior == "flat":
            support = self.priors[name].support
            return dist.ImproperUniform(constraints.positive if support is constraints.nonnegative else support, (), ())
        if (
            not isinstance(prior, dist.torch_distribution.TorchDistributionMixin)
            or prior.batch_shape
            or prior.event_shape
        ):
            raise ValueError(
                f"The prior for {name!r} must be 'flat', or a pyro.distributions distribution of one number, "
                f"not {prior!r:.60}."
            )
        return prior
