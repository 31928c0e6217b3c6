"""Phylogenetic probit regression as a Pyro model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchthresh.arguments import NONNEGATIVE
from torchthresh.distributions import PhyloThreshold
from torchthresh.messages import listed
from torchthresh.models.covariates.coding import prepare
from torchthresh.models.latent.processes import DiffusionSpec
from torchthresh.models.latent.spec import LatentSpec
from torchthresh.models.pyro_model import PyroModel
from torchthresh.models.responses import THRESHOLDED
from torchthresh.pruning.methods import Spectral
from torchthresh.tree import Tree


class ProbitRegression(PyroModel):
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
        data = prepare(tree, y, covariates, THRESHOLDED)
        self.tree, self.tip_variance, priors = tree, float(tip_variance), dict(priors or {})
        NONNEGATIVE.check("tip_variance", torch.tensor(self.tip_variance))
        if reserved := {"intercept", "root_mean", "heritability", "sd", "rate", "y"} & set(data.design.slopes):
            raise ValueError(f"Covariate {listed(reserved)} has the name of a parameter of the model. Rename it.")
        if "sd" in priors and (residual or not self.tip_variance):
            raise ValueError(
                "A prior for 'sd' needs a tip_variance above 0 to set the scale, and does not go with residual."
            )
        THRESHOLDED.check_for_posterior(data)
        spec = LatentSpec(
            "threshold", data, DiffusionSpec(), THRESHOLDED, residual=residual, tip_variance=self.tip_variance
        )
        # Whether or not the rate is free, the default priors are those for a rate of 1.
        defaults = PyroModel(spec).sites()
        order = sorted(defaults, key=lambda name: (name != "root_mean", name == "heritability"))
        by_site = {"intercept" if name == "root_mean" else defaults[name].name: defaults[name].prior for name in order}
        if "root_mean" in priors:
            del by_site["intercept"]
        super().__init__(replace(spec, scale_from_noise="sd" in priors), by_site | priors)

    def __call__(self) -> None:
        self.observe(self.parameters({name: pyro.sample(name, prior) for name, prior in self.priors.items()}))

    def parameters(self, sites: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """From values of the sites to the parameters that `fit` reports. They may be batched."""
        values = super().parameters(sites)
        return {name: values[name] for name in sorted(values, key=lambda name: name in ("heritability", "rate"))}

    def distribution(
        self, sites: Mapping[str, Tensor], validate_args: bool | None = None, method: Spectral | None = None
    ) -> PhyloThreshold:
        """The trait's distribution at values of the sites."""
        spec = self.spec if method is None else replace(cast(LatentSpec, self.spec), method=method)
        return cast(PhyloThreshold, spec.distribution(self.parameters(sites), validate_args))

    def describe_priors(self) -> dict[str, str]:
        """Each site's prior, in words."""
        described = super().describe_priors()
        return {name: described[name] for name in self.priors if name in described}
