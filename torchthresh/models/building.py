"""From a user's arguments to the `ModelSpec` of a named model of one trait."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import NONNEGATIVE, Placement
from torchthresh.messages import FitWarning, listed, suggestion, warn
from torchthresh.models.covariates.coding import prepare
from torchthresh.models.data import Data
from torchthresh.models.latent.processes import CompetingLiabilitiesSpec, DiffusionSpec
from torchthresh.models.latent.spec import LatentSpec
from torchthresh.models.latent.unordered import UnorderedSpec
from torchthresh.models.markov.chains import ChainSpec, CustomChainSpec, HiddenRatesSpec
from torchthresh.models.markov.spec import HiddenMarkovSpec, MarkovSpec, root_for, with_pattern
from torchthresh.models.named import NamedModel, Options
from torchthresh.models.parameters import Values
from torchthresh.models.responses import TraitResponse, check_all_states_seen
from torchthresh.models.spec import ModelSpec
from torchthresh.remedies import Argument, Message, Option, Remedy, joined
from torchthresh.tree import Tree
from torchthresh.tree.known import known_tips

# Names that no covariate may have, whatever the model, so that results of several models can stand in one table.
_RESERVED = "rate", "alpha", "beta", "thresholds"


def build_spec(model: NamedModel, tree: Tree, y: Any, options: Options, needs_optimum: bool = True) -> ModelSpec:
    """Check the arguments and the data, and put them together.

    Args:
        needs_optimum: Whether to refuse data whose likelihood has no finite optimum. A proper prior can take them.
    """
    data = prepare(tree, y, options.covariates, model.response)
    _check_options(model, options._replace(covariates=data.design.terms or None))
    check_suits(model, data)
    if needs_optimum:
        check_informative(model, data)
    else:
        model.response.check_for_posterior(data)
    if not model.takes_weights:
        data = _without_weights(data, model.name)
    spec = assemble(model, data, options._replace(tip_variance=_known_noise(options.tip_variance, data)))
    if isinstance(spec, LatentSpec):
        _check_known_nodes(spec)
    names = spec.parameters.names
    if repeated := {name for name in data.design.slopes if names.count(name) > 1 or name in _RESERVED}:
        raise ValueError(f"Covariate {listed(repeated)} has the name of a parameter of the model. Rename it.")
    return spec


def assemble(model: NamedModel, data: Data, options: Options) -> ModelSpec:
    """With no checks of the data. `options.tip_variance` must be a number or a tensor, if it is given."""
    process, response = model.process, model.response
    if isinstance(process, CompetingLiabilitiesSpec):
        return UnorderedSpec(model.name, data, process, response)
    if isinstance(process, CustomChainSpec):
        process = with_pattern(process, data, options.rates)
    if isinstance(process, ChainSpec):
        kind = HiddenMarkovSpec if isinstance(process, HiddenRatesSpec) else MarkovSpec
        return kind(model.name, data, process, response, root=root_for(process, data, options.root))
    assert isinstance(process, DiffusionSpec)
    assert isinstance(response, TraitResponse)
    noise = 0.0 if options.tip_variance is None else options.tip_variance
    return LatentSpec(
        model.name, data, process, response, residual=options.residual, tip_variance=noise, method=options.method
    )


def check_suits(model: NamedModel, data: Data) -> None:
    if data.tree.height == 0:
        raise ValueError("All the tree's branches have length 0, so there is nothing to fit.")
    if model.binary and data.num_states != 2:
        raise ValueError(
            f"Model {model.name!r} is for two states, absent and present, but the trait has {data.num_states}."
        )


def check_informative(model: NamedModel, data: Data) -> None:
    """Refuse data whose likelihood has no finite optimum."""
    check_suits(model, data)
    model.response.check_informative(data)
    if isinstance(model.process, CompetingLiabilitiesSpec):
        check_all_states_seen(data, "its root mean has")


def spec_without_data(
    model: NamedModel, tree: Tree, num_states: int, options: Options, device: torch.device
) -> ModelSpec:
    """For simulating. A spec takes its number of states from data, so it is given weights that say nothing else."""
    has_states = model.response.has_states
    if tree.height == 0:
        raise ValueError(f"Model {model.name!r} cannot be simulated on a tree of height 0.")
    if num_states != 2 and (model.binary or not has_states):
        raise ValueError(f"Model {model.name!r} cannot be simulated with {num_states} states.")
    y = torch.eye(num_states, dtype=torch.float64, device=device)[torch.arange(tree.num_tips) % num_states]
    return assemble(model, Data.of(tree, y if has_states else y[:, 0]), options)


def moderate_values(spec: ModelSpec, given: Mapping[str, float]) -> Values:
    """The values that are `given`, and moderate ones for the other parameters."""
    names = spec.parameters.names
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"Model {spec.name!r} has no parameter {unknown[0]!r}.{suggestion(unknown[0], names)} It has "
            f"{listed(names, 20)}."
        )
    defaults = {"root_mean": 0.0} if spec.response.has_states else {"root_mean": 0.0, "rate": 1.0}
    return spec.holding(defaults | dict(given)).parameters.values(
        np.array([each.starts[-1] for each in spec.parameters])
    )


def _check_options(model: NamedModel, options: Options) -> None:
    if options.rates is not None and "rates" not in model.options:
        raise ValueError(Message(Argument("rates"), f" must go with the model 'mk-custom', not {model.name!r}."))
    if unused := [Argument(name) for name in options.given() if name not in model.options]:
        raise ValueError(Message(f"Model {model.name!r} does not take ", joined(" or ", unused), ".", _takes(model)))


def _takes(model: NamedModel) -> Remedy:
    """No command has `method`."""
    everything = [Argument(name) for name in sorted(model.options)]
    if not everything:
        return Remedy(" It takes no options.")
    in_commands = joined(", ", [each for each in everything if each.name != "method"])
    return Remedy(" It takes ", joined(", ", everything), ".", otherwise=Remedy(" It takes ", in_commands, "."))


def _without_weights(data: Data, name: str) -> Data:
    """To drop an ambiguous tip here would give this model less to explain than its rivals in `compare`."""
    if data.weighted and (doubtful := data.observed & ((data.y.amax(1) != 1) | (data.y.sum(1) != 1))).any():
        tips = [data.tree.tip_names[tip] for tip in doubtful.nonzero()[:, 0].tolist()]
        in_python = Remedy("states, with NaN for those tips, as Traits.discrete does")
        remedy = Remedy(Option("--trait"), " in place of ", Option("--probabilities"), otherwise=in_python)
        trouble = f"Model {name!r} cannot use the weights of an uncertain tip, such as {listed(tips)}."
        raise ValueError(Message(trouble, " Give ", remedy, "."))
    return data.with_certain_states("The trait")


def _known_noise(tip_variance: Any, data: Data) -> Tensor | None:
    if tip_variance is None:
        return None
    noise = Placement(data.y.device, None).per_tip("tip_variance", tip_variance, data.tree)
    noise = torch.where(data.observed, noise, 0.0)
    NONNEGATIVE.check("tip_variance", noise)
    return noise


def _check_known_nodes(spec: LatentSpec) -> None:
    tree = spec.data.tree
    if not (tips := known_tips(tree)):
        return
    noise = torch.as_tensor(spec.tip_variance).expand(tree.num_tips)[tips]
    if not (spec.response.has_states or spec.residual or noise.all()) and (tree.depths[tips] == 0).any():
        raise ValueError(
            "A continuous trait's root cannot be given as a known node, since the root's value is what the fit "
            "estimates. Add a fossil tip near the root instead."
        )
    if spec.residual or spec.process.has_noise or noise.any():
        doubt = "its node is not certain to have that state" if noise.any() else "it passes on only a part of its trait"
        warn(
            f"In this fit of {spec.name}, tips are seen with noise, and so is a known ancestor. It counts "
            f"as evidence, but {doubt}. A model with no noise would give it more weight.",
            FitWarning,
        )
