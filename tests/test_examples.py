"""Each example finds what it simulated, and fails aloud when its diagnostics are bad."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib import pyplot
from oracles import close

import torchthresh as tt

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::torchthresh.FitWarning", "ignore::FutureWarning", "ignore::UserWarning:arviz"),
]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    yield
    torch.set_default_dtype(torch.float32)
    pyplot.close("all")


@pytest.fixture
def run(monkeypatch):
    def variables_of(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, "--quick", *arguments])
        variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert pyplot.imread(f"{name}.png").std() > 0.05
        return SimpleNamespace(**variables)

    return variables_of


def learnt(draws, truth, prior_sd):
    """The posterior is around the truth, and much narrower than the prior."""
    assert abs(draws.mean() - truth) < 3 * draws.std() < 1.5 * prior_sd


def batched(found):
    close([found.roots[found.column].item(), found.lambdas[found.row]], [0, 0.7], 0.3)
    assert found.surface.max() - found.surface[0].max() > 10
    assert found.roots.grad.isfinite().all()


def correlation(found):
    learnt(found.chain.get_samples()["correlation"], 0.6, 3**-0.5)
    assert 0 < found.low < 0.6 < found.high


def hierarchy_svi(found):
    close(found.history[-1], [-0.5, 0.8], 0.25)


def misclassification(found):
    learnt(found.chain.get_samples()["error"], 0.1, 0.4 / 12**0.5)


def neural_offset(found):
    curves = torch.stack([found.network(found.grid[:, None]), torch.sin(2 * found.grid)])
    assert torch.corrcoef(curves)[0, 1] > 0.85


def ou_or_brownian(found):
    assert found.table.index[0] == "pulled"
    assert found.table["weight"].iloc[0] > 0.7
    low, high = found.draws["pulled"]["pull"].quantile(torch.tensor([0.025, 0.975]))
    assert low < 8 < high
    assert found.draws["pulled"]["root"].std() < 0.2


def paper(found):
    simpson, kernel, _, spectral = (line.get_ydata() for line in found.axes[0].lines)
    assert simpson[1] < simpson[0] / 2
    assert kernel[1] < kernel[0] / 2
    assert spectral[0] < 1e-6
    close(found.table.groupby("trait")["weight"].sum(), [1, 1])


def regression_nuts(found):
    learnt(found.chain.get_samples()["slope"], 0.8, 1.0)


def relaxed_clock(found):
    close(torch.stack([found.inside / 10, found.outside]).log(), [0, 0], 0.4)


def tree_uncertainty(found):
    grid = torch.linspace(-4, 4, 81)
    each = [tt.PhyloThreshold(tree, tt.Brownian(1 / tree.height), root_mean=grid) for tree in found.trees]
    posterior = (torch.stack([one.log_prob(found.y) for one in each]).logsumexp(0) - grid**2 / 2).softmax(0)
    close(found.draws.mean(), posterior @ grid, 0.2)
    learnt(found.draws, 0.0, 1.0)
    close(found.clades.query("num_tips == 60")["support"], [1])


def two_traits(found):
    learnt(found.correlation, 0.7, 5**-0.5)
    assert found.low > 0


FINDINGS = {
    check.__name__: check
    for check in (
        batched,
        correlation,
        hierarchy_svi,
        misclassification,
        neural_offset,
        ou_or_brownian,
        paper,
        regression_nuts,
        relaxed_clock,
        tree_uncertainty,
        two_traits,
    )
}


@pytest.mark.parametrize("name", sorted(script.stem for script in EXAMPLES.glob("[a-z]*.py")))
def test_an_example_finds_what_it_simulated(name, run):
    FINDINGS[name](run(name))


@pytest.fixture
def files():
    """A simulated trait that rises with `x`, in a table whose rows are not in the tree's order."""
    tree = tt.simulate_tree(40, seed=1)
    x = torch.randn(40, dtype=torch.float64)
    y = tt.PhyloThreshold(tree, tt.Brownian(1 / tree.height), offset=1.5 * x).sample()
    Path("tree.nwk").write_text(tree.to_newick())
    pd.DataFrame({"species": tree.tip_names, "y": y.long(), "x": x})[::-1].to_csv("traits.csv", index=False)
    return ["tree.nwk", "traits.csv", "--trait", "y"]


def test_a_covariate_is_found_in_files(run, files):
    assert run("regression_nuts", *files, "--covariate", "x").chain.get_samples()["slope"].quantile(0.025) > 0
    found = run("neural_offset", *files, "--covariate", "x")
    assert found.network(found.grid[-1:, None]) - found.network(found.grid[:1, None]) > 1


@pytest.mark.parametrize("name", ["batched", "hierarchy_svi", "paper", "relaxed_clock"])
def test_an_example_reads_files(name, run, files):
    found = run(name, *files)
    table = pd.read_csv("traits.csv", index_col="species")
    close(found.y.flatten(), table["y"][list(found.tree.tip_names)])


@pytest.mark.parametrize(
    "command", ["correlation --continuous x", "ou_or_brownian", "tree_uncertainty", "hierarchy_svi", "relaxed_clock"]
)
def test_too_short_a_run_fails(command, run, files):
    with pytest.raises(SystemExit, match="Do not trust this run"):
        run(*command.split(), *files, "--steps", "6")


def test_divergences_and_a_falling_loss_are_noticed():
    from _options import check_settled, nuts

    def cliff():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("edge", -1e6 * (x.abs() > 1))

    with pytest.raises(SystemExit, match="draws diverged"):
        nuts(cliff, SimpleNamespace(quick=True, steps=40))
    with pytest.raises(SystemExit, match="still moving"):
        check_settled((torch.randn(200) - torch.arange(200) / 10).tolist())
    check_settled(torch.randn(200).tolist())
