"""A test or an interval that finds a higher likelihood than the fit's goes on from there."""

import json

import numpy as np
import pytest
from oracles import close

import torchthresh as tt
from torchthresh.api import single
from torchthresh.cli import main
from torchthresh.inference.optimise.maximise import maximise

pytestmark = pytest.mark.filterwarnings("ignore:.*on a bound")
TREE = tt.simulate_tree(30, seed=4)
RNG = np.random.default_rng(1)
X = RNG.normal(size=30)
Y = 0.4 * X + RNG.normal(size=30)


@pytest.fixture
def stick_at_one(monkeypatch):
    """Once this is called, the search of `fit` leaves lambda at 1."""

    def poorly(spec):
        peak = maximise(spec.holding({"lambda": 1.0})).peak
        return maximise(spec)._replace(peak=peak._replace(point=np.append(1.0, peak.point[1:])))

    return lambda: monkeypatch.setattr(single, "maximise", poorly)


@pytest.mark.parametrize(
    "ask",
    [
        tt.Fit.lr_tests,
        tt.Fit.coefficients,
        lambda fit: fit.signal_tests()[["statistic", "p_value"]],
        lambda fit: fit.interval("lambda"),
        lambda fit: fit.predict({"x": 1.0}),
    ],
)
def test_an_answer_is_that_of_the_better_fit(ask, stick_at_one):
    good = tt.fit(TREE, Y, "lambda", {"x": X})
    stick_at_one()
    poor = tt.fit(TREE, Y, "lambda", {"x": X})
    assert poor.improved is poor
    with pytest.warns(tt.FitWarning, match=f"log-likelihood is {good.log_likelihood:.4f}, not .*lambda = "):
        close(ask(poor), ask(good), 1e-3)
    assert poor.params["lambda"] == 1
    close(poor.improved.log_likelihood, good.log_likelihood)


def test_a_value_beyond_the_search_s_limits_only_warns():
    sisters = tt.Tree.from_newick("((a:0.001,b:0.001):1,(c:0.001,d:0.001):1,(e:0.001,f:0.001):1);")
    found = tt.fit(sisters, np.array([1.5, -1.5, 1.0, -1.0, 0.5, -0.5]), "lambda")
    with pytest.warns(tt.FitWarning, match=r"higher at lambda = -0\.1 "):
        found.profile("lambda", [-0.1])
    assert found.improved is found


@pytest.mark.parametrize("line", ["fit --model lambda --covariate x --save saved.json", "signal"])
def test_a_command_gives_the_better_fit(line, stick_at_one, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tree.nwk").write_text(TREE.to_newick())
    rows = [f"{name},{y},{x}" for name, y, x in zip(TREE.tip_names, Y, X, strict=True)]
    (tmp_path / "traits.csv").write_text("\n".join(["species,y,x", *rows]))
    name, *options = line.split()
    good = tt.fit(TREE, Y, "lambda", {"x": X} if options else None)
    stick_at_one()
    with pytest.raises(SystemExit, match=r"^0$"):
        main([name, "tree.nwk", "traits.csv", "--trait", "y", "--json", *options])
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert printed.err.count("better fit") == 1
    if options:
        close([result["log_likelihood"], tt.load_fit("saved.json").log_likelihood], good.log_likelihood, 1e-5)
    else:
        close(result["tests"][0]["estimate"], good.params["lambda"], 1e-4)
