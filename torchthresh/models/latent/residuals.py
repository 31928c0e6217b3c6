"""What a regression leaves unexplained, tip by tip and in all."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from torchthresh.compiled import Floats
from torchthresh.distributions import PhyloNormal
from torchthresh.models.latent.concentrated import branches_of
from torchthresh.models.latent.processes import DiffusionSpec
from torchthresh.models.parameters import Values
from torchthresh.models.regression import Residuals
from torchthresh.models.responses import NewSpecies
from torchthresh.tree import Tree

if TYPE_CHECKING:
    from torchthresh.models.latent.spec import LatentSpec


class _Branches(NamedTuple):
    """Each node's deviation is its parent's times its `gain`, plus noise of this `variance`. The root comes last."""

    tree: Tree
    variance: list[float]
    gain: list[float]


def residuals(spec: "LatentSpec", values: Values) -> Residuals:
    """For a trait that is not seen itself, the whitened residuals are their means given the data."""
    data, branches = spec.data, _branches(spec, values)
    used, mean = data.observed.cpu().numpy(), _linear_predictor(spec, values)
    weights, shares = (part.cpu().numpy() for part in spec.process.mixture(values, data.tree.height))
    variances = _tip_variances(branches)[:, None].clip(min=1e-300) * shares
    species = NewSpecies(mean[:, None], np.broadcast_to(weights, variances.shape), variances)
    observed, fitted = spec.response.as_numbers(data), spec.response.expected(data, species, values)[:, 0]
    # The gradient in the tips' offsets is the inverse of their covariance, times their deviations' mean given the data.
    deviations = observed - mean if spec.response.is_normal else _times_covariance(branches, _scores(spec, values))
    whitened = _whitened(branches, np.where(used, deviations, np.nan))
    return Residuals(*(np.where(used, each, np.nan) for each in (observed, fitted, observed - fitted, whitened)))


def r_squared(spec: "LatentSpec", values: Values) -> float:
    """That of generalised least squares (Buse 1973); or else of the latent trait (McKelvey and Zavoina 1975)."""
    if not spec.design.terms:
        return 0.0
    used, mean = spec.data.observed.cpu().numpy(), _linear_predictor(spec, values)
    if not spec.is_least_squares:
        explained = mean[used].var()
        return float(explained / (explained + _tip_variances(_branches(spec, values))[used].mean()))
    y = spec.data.y.cpu().numpy()
    left, trait, ones = spec.whitened(values, np.column_stack([y - mean, y - y[used].mean(), np.ones(len(y))]), used).T
    about_mean = trait - ones * (ones @ trait) / (ones @ ones)
    return max(0.0, float(1 - (left @ left) / (about_mean @ about_mean)))


def _linear_predictor(spec: "LatentSpec", values: Values) -> Floats:
    return (values["root_mean"] + spec.design.offset(values)).expand(len(spec.data.y)).cpu().numpy()


def _branches(spec: "LatentSpec", values: Values) -> _Branches:
    """A process that jumps has the covariance of Brownian motion at its total rate."""
    trait, tree = spec.trait(values), spec.data.tree
    process = trait.process
    if not spec.process.is_gaussian:
        process = DiffusionSpec().process(values, spec.total_rate(values))
    normal = PhyloNormal(tree, process, root_mean=trait.root_mean, tip_variance=trait.tip_variance, validate_args=False)
    (variance,), (gain,) = branches_of(normal, 1)
    return _Branches(tree, variance.tolist(), gain.tolist())


def _scores(spec: "LatentSpec", values: Values) -> Floats:
    with torch.inference_mode(False), torch.enable_grad():
        offset = torch.zeros(len(spec.data.y), dtype=torch.float64, device=spec.data.y.device, requires_grad=True)
        value = spec.log_likelihood_with({name: each.clone() for name, each in values.items()}, offset, None)
        return torch.autograd.grad(value, offset)[0].cpu().numpy()


def _tip_variances(branches: _Branches) -> Floats:
    tree, variance, gain = branches
    return _down(tree, variance, [each * each for each in gain])


def _times_covariance(branches: _Branches, vector: Floats) -> Floats:
    tree, variance, gain = branches
    sums = vector.tolist() + [0.0] * (tree.num_nodes - tree.num_tips)
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        sums[parent] += gain[node] * sums[node]
    return _down(tree, [each * total for each, total in zip(variance, sums, strict=True)], gain)


def _down(tree: Tree, own: list[float], factors: list[float]) -> Floats:
    """`[num_tips]` Each node has its own value, plus its parent's total times its factor."""
    totals, parents = list(own), tree.parents.tolist()
    for node in range(tree.num_nodes - 2, -1, -1):
        totals[node] += factors[node] * totals[parents[node]]
    return np.array(totals[: tree.num_tips])


def _whitened(branches: _Branches, deviations: Floats) -> Floats:
    """Each tip's standardised error of prediction from the tips before it, which is what a Cholesky factor gives.

    This is a Kalman filter along a walk round the tree. Going down predicts a child from its parent, and coming back
    corrects the parent by what the child's clade has shown.
    """
    tree, variance, gain = branches
    parents, root = tree.parents.tolist(), tree.num_nodes - 1
    now, before = [(0.0, variance[root])] * tree.num_nodes, [(0.0, 0.0)] * tree.num_nodes
    found, children = np.full(tree.num_tips, np.nan), _children_in_order(tree)
    walk = [(child, True) for child in reversed(children[root])]
    while walk:
        node, going_down = walk.pop()
        mean, spread = now[parents[node]]
        if going_down:
            now[node] = before[node] = gain[node] * mean, gain[node] ** 2 * spread + variance[node]
            walk += [(node, False), *((child, True) for child in reversed(children[node]))]
            continue
        predicted, doubt = before[node]
        if doubt == 0:
            continue
        if node < tree.num_tips and not math.isnan(value := deviations[node]):
            found[node], now[node] = (value - predicted) / math.sqrt(doubt), (value, 0.0)
        weight = gain[node] * spread / doubt
        mean += weight * (now[node][0] - predicted)
        now[parents[node]] = mean, spread * variance[node] / doubt + weight**2 * now[node][1]
    return found


def _children_in_order(tree: Tree) -> list[list[int]]:
    """By their first tips."""
    first, parents = list(range(tree.num_nodes)), tree.parents[:-1].tolist()
    for node, parent in enumerate(parents):
        first[parent] = min(first[parent], first[node])
    children: list[list[int]] = [[] for _ in first]
    for node in sorted(range(len(parents)), key=first.__getitem__):
        children[parents[node]].append(node)
    return children
