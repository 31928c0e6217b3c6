"""What every algorithm relies on in a spec."""

import math

import numpy as np
import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import close

import torchthresh as tt
from torchthresh.inference.optimise.differences import curvature_from, jacobian
from torchthresh.inference.sampling.density import PosteriorDensity
from torchthresh.inference.sampling.diagnostics import mixing
from torchthresh.inference.sampling.sample import Sample
from torchthresh.models import parameters
from torchthresh.models.building import build_spec
from torchthresh.models.named import Options
from torchthresh.models.pyro_model import PyroModel
from torchthresh.models.table import MODELS

TREE = tt.simulate_tree(12, seed=1)
X = np.linspace(2, 5, 12) ** 2 % 3


def spec_of(name, tree=TREE):
    model = MODELS[name]
    y = np.arange(12.0) * 5 % 7 if not model.response.has_states else np.arange(12) % (2 if model.binary else 3)
    given = {"covariates": {"x": X}, "residual": True, "rates": [[0, 1, 0], [2, 0, 1], [0, 2, 0]]}
    return build_spec(model, tree, y, Options(**{key: value for key, value in given.items() if key in model.options}))


def inner_points(spec, count):
    start = spec.parameters.starts()[-1]
    return start + 0.05 * np.random.default_rng(0).uniform(-1, 1, (count, len(start)))


@pytest.mark.parametrize("name", MODELS)
def test_coordinates_and_values_are_one_to_one(name):
    space = spec_of(name).parameters
    (point,) = inner_points(spec_of(name), 1)
    close(space.point_of({key: float(value) for key, value in space.values(point).items()}), point, 1e-10)
    by_differences = jacobian(lambda points: torch.stack(list(space.values(points).values()), -1).numpy(), point, 1e-6)
    close(space.jacobian(point), by_differences.T, 1e-7)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow) if "jump" in name else name for name in MODELS]
)
def test_a_batch_has_each_points_own_likelihood(name):
    spec = spec_of(name)
    points = inner_points(spec, 2)
    each = [spec.log_likelihood(spec.parameters.values(point)) for point in points]
    close(spec.log_likelihood(spec.parameters.values(points)), torch.stack(each), 1e-4)


@pytest.mark.parametrize("name", ["threshold-ou", "threshold-eb", "mk-hidden", "ou", "lambda"])
def test_the_sampled_density_is_the_pyro_models_in_any_unit_of_time(name):
    """A coordinate's density is that of its site times a Jacobian, which is found here by autograd."""
    densities = []
    for height in 1.0, 1e4:
        model = PyroModel(spec_of(name, TREE.rescale(height)))
        density = PosteriorDensity(model)
        point = torch.linspace(-0.5, 0.5, len(density.names), dtype=torch.float64)

        def sites(point, density=density):
            return torch.stack(list(density.at(point).sites.values()))

        trace = pyro.poutine.trace(pyro.condition(model, density.at(point).sites)).get_trace()
        log_jacobian = torch.autograd.functional.jacobian(sites, point).slogdet().logabsdet
        close(density(point), trace.log_prob_sum() + log_jacobian, 1e-4)
        densities.append(density(point))
    close(*densities, 1e-4)


@given(st.sampled_from(["IDENTITY", "EXP", "EXPM1", "SQUARE", "TANH", "SIGMOID"]), st.floats(0.1, 3), st.floats(0.1, 9))
def test_a_bijection_has_its_own_inverse_and_jacobian(link, at, scale):
    bijection = parameters.Bijection(getattr(parameters, link), scale, -2.0)
    coordinate = torch.tensor(at, dtype=torch.float64, requires_grad=True)
    value = bijection(coordinate)
    close(bijection.inverse(value), at, 1e-9)
    close(bijection.log_jacobian(coordinate), math.log(torch.autograd.grad(value, coordinate)[0]), 1e-9)


def test_differences_stop_at_a_bound():
    matrix, point = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([1.0, 0.0])

    def gradients(points):
        return np.where(points[:, :1] > 1, np.nan, -points @ matrix)

    close(curvature_from(jacobian(gradients, point, 1e-3, bounds=np.array([[0, 1], [-1, 1]]))), matrix, 1e-9)


def test_regress_has_the_r_hat_that_notices_unequal_spreads():
    posterior = tt.regress(TREE, np.arange(12) % 2, num_samples=25, method="importance", seed=1)
    draws = torch.randn(2, 1000, dtype=torch.float64) * torch.tensor([[1.0], [4.0]])
    assert mixing(draws.numpy())[1] > 1.15
    unequal = type(posterior).of(posterior.model, Sample({"intercept": draws}, "nuts", 0.0, 0.0))
    assert unequal.summary().loc["root_mean", "r_hat"] > 1.15
