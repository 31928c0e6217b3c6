"""`correlations` as a user meets it: what goes in, what comes out, and what it says."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from matplotlib.colors import to_hex
from multitrait_oracles import simulate
from scipy import signal

import torchthresh as tt
from torchthresh.inference.multitrait import chains
from torchthresh.inference.sampling.diagnostics import mixing
from torchthresh.plot.style import BLUE, GREY, VERMILION

pytestmark = [
    pytest.mark.slow,  # Whichever runs first compiles the sampler.
    pytest.mark.filterwarnings("ignore:The chains have not mixed", "ignore::FutureWarning:arviz"),
]

TREE = tt.simulate_tree(30, seed=0)
BRIEF = {"num_samples": 12, "warmup": 2, "thin": 2, "seed": 0}
TWINS = tt.Tree.from_newick("((a:0,b:0):1,(c:0.5,d:0.5):0.5,e:1);")


@pytest.fixture(scope="module")
def table():
    """Simulated traits. `size` is behind `spines`, and `speed` falls with it."""
    size, other, third = simulate(np.random.default_rng(0), TREE, ["continuous"] * 3, 1, concentration=50)["tips"][0]
    columns = {
        "spines": (size > np.median(size)).astype(float),
        "toes": pd.qcut(other, 3, labels=False).astype(float),
        "size": size,
        "speed": other / 3 - size,
        "diet": np.array(["seeds", "fruit", "bugs"])[pd.qcut(third, 3, labels=False)],
    }
    table = pd.DataFrame(columns, index=TREE.tip_names)
    table.iloc[3, 0], table.iloc[4, 2], table.iloc[5, 4] = np.nan, np.nan, None
    return table


def mixed(table, tree=TREE, **options):
    return tt.correlations(tree, table[["spines", "toes"]], table[["size", "speed"]], table[["diet"]], **options)


@pytest.fixture(scope="module")
def posterior(table):
    return mixed(table, residual=True, num_samples=150, warmup=20, thin=10, seed=0)


def same(first, second):
    return all(torch.equal(draws, second.samples[name]) for name, draws in first.samples.items())


def test_rows_come_in_the_order_given_and_are_explained(posterior):
    assert posterior.names == ("spines", "toes", "size", "speed", "diet[fruit vs bugs]", "diet[seeds vs bugs]")
    assert list(posterior.kinds.values()) == ["binary", "ordered", "continuous", "continuous", "unordered"]
    draws = posterior.samples["correlation"]
    assert draws.shape == (2, 150, 6, 6)
    assert torch.equal(draws, draws.mT)
    assert (draws.diagonal(dim1=-1, dim2=-2) == 1).all()
    assert (torch.linalg.eigvalsh(draws) > 0).all()
    text = " ".join(str(posterior).split())
    for phrase in "fruit gains on bugs", "0.5 with one another", "of the noise", "LKJ(1)", "deviation of 0.38":
        assert phrase in text


def test_the_summary_is_of_the_draws(posterior):
    table = posterior.summary(0.8)
    assert len(table) == 15
    for prefix in "", "partial_":
        draws, row = posterior.samples[f"{prefix}correlation"][..., 1, 3].numpy(), table.loc["toes"].loc["speed"]
        found = row[[prefix + name for name in ("mean", "sd", "lower", "upper")]].tolist()
        assert found == pytest.approx([draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.1, 0.9])])
    assert posterior.summary(of="thresholds[toes]").loc["1", "mean"] == 0
    with pytest.raises(ValueError, match="Did you mean 'heritability'"):
        posterior.summary(of="heritabilty")
    with pytest.raises(ValueError, match="level must be between"):
        posterior.summary(95)


def test_ancestors_keep_what_was_seen_and_predict_the_rest(posterior, table):
    probs = posterior.ancestral("diet").state_probs
    seen = table["diet"].notna().to_numpy().copy()
    assert probs.sum(1).numpy() == pytest.approx(1)
    assert (probs[:30][seen].max(1).values == 1).all()
    assert np.array(posterior.states["diet"])[probs[:30][seen].argmax(1)].tolist() == table["diet"].dropna().tolist()
    assert 0 < probs[-1].max() < 1
    size = posterior.ancestral("size")
    assert size.mean[-1] == pytest.approx(float(posterior.samples["root_mean"][..., 2].mean()))
    exact, seen = mixed(table, **BRIEF).ancestral("size"), np.arange(30) != 4
    assert exact.mean[:30][seen].numpy() == pytest.approx(table["size"].dropna().to_numpy())
    assert exact.variance[:30][seen].max() < 1e-12 < 1e-4 < exact.variance[4]
    assert "prob_fruit" in tt.ancestral_table(TREE, posterior.ancestral("diet"), posterior.states["diet"])
    with pytest.raises(ValueError, match="Did you mean 'diet'"):
        posterior.ancestral("diets")


def test_arviz_has_the_names_and_agrees_about_mixing(posterior):
    arviz = pytest.importorskip("arviz")
    draws = posterior.to_arviz().posterior["correlation"].sel(first="spines", second="size").to_numpy()
    assert (draws == posterior.samples["correlation"][..., 0, 2].numpy()).all()
    slow = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal((4, 2000)))
    for each in draws, np.exp(slow):
        assert mixing(each)[0] == pytest.approx(float(arviz.ess(each)), rel=0.05)
        assert mixing(each)[1] == pytest.approx(float(arviz.rhat(each)))
    assert mixing(slow)[0] == pytest.approx(8000 * 0.1 / 1.9, rel=0.25)


def test_results_follow_the_seed_whatever_the_cores(table, monkeypatch):
    state, first = torch.get_rng_state(), mixed(table, **BRIEF)
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(*first.samples["correlation"])
    assert not same(first, mixed(table, **BRIEF | {"seed": 1}))
    monkeypatch.setattr(chains, "_cores", lambda: 1)
    assert same(first, mixed(table, **BRIEF))
    runs = [(torch.manual_seed(seed), mixed(table, **BRIEF | {"seed": None}))[1] for seed in (3, 3, 4)]
    assert same(*runs[:2])
    assert not same(*runs[1:])


def test_every_form_of_a_column_gives_the_same_draws(table):
    expected = mixed(table, **BRIEF)
    assert same(expected, mixed(table.sample(frac=1, random_state=0), **BRIEF))
    codes = table["diet"].map({"bugs": 0, "fruit": 1, "seeds": 2})
    toes = pd.Categorical.from_codes(table["toes"].astype(int), ["none", "few", "many"], ordered=True)
    forms = [
        ({"spines": torch.tensor(table["spines"].to_numpy()), "toes": np.eye(3)[table["toes"].astype(int)]}, codes),
        ({"spines": table["spines"].map({0: "no", 1: "yes"}), "toes": pd.Series(toes, table.index)}, codes.tolist()),
        ({"spines": table["spines"].astype("boolean"), "toes": toes}, table["diet"].tolist()),
    ]
    for discrete, diet in forms:
        assert same(expected, tt.correlations(TREE, discrete, table[["size", "speed"]], {"diet": diet}, **BRIEF))
    reordered = mixed(table, states={"diet": ["seeds", "fruit", "bugs"]}, **BRIEF)
    assert reordered.names[-1] == "diet[bugs vs seeds]"
    assert same(reordered, mixed(table.assign(diet=codes), states={"diet": [2, 1, 0]}, **BRIEF))
    assert same(expected, mixed(table.assign(toes=table["toes"] + 3), states={"toes": [3, 4, 5]}, **BRIEF))


def test_units_of_time_and_of_measurement_change_only_the_units(table):
    longer = tt.Tree(TREE.parents, TREE.branch_lengths * 4**10, TREE.tip_names)
    first = mixed(table, **BRIEF).samples
    second = mixed(table.assign(size=table["size"] * 2**-20), longer, **BRIEF).samples
    assert torch.allclose(first["correlation"], second["correlation"])
    assert torch.allclose(first["thresholds[toes]"] * 2**10, second["thresholds[toes]"])
    assert torch.allclose(first["root_mean"][..., 2], second["root_mean"][..., 2] * 2**20)
    assert torch.allclose(first["rate"][..., 2], second["rate"][..., 2] * 4**30)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"discrete": {"x": [0, 0, 1, 1, 0]}}, "at least two traits"),
        ({"discrete": [[0, 0, 1, 1, 0]]}, "dict of columns"),
        ({"discrete": {"x": [0, 0, 1, 0.5, 0]}}, r"discrete\['x'\] must hold states.*give it in continuous"),
        ({"discrete": {"x": [0, 0, 1]}}, r"discrete\['x'\].*5 tips"),
        ({"discrete": {"x": [np.nan] * 5}}, "missing at every tip"),
        ({"discrete": {"x": list("llmhh")}}, r"discrete\['x'\].*order matters"),
        ({"discrete": {"x": [[1, 0, 1]] * 5}}, "not neighbours"),
        ({"discrete": {"x": [[0.2, 0.8]] * 5}}, "unequal weights"),
        ({"discrete": {"x": [0, 1, 1, 1, 0]}}, "'a', 'b' are at distance 0, but differ in 'x'.*residual=True"),
        ({"discrete": {"y": [0, 0, 1, 1, 0]}}, "'y' is given twice"),
        ({"discrete": {"x": [0, 0, 1, 2, 0]}, "states": {"x": ["p", "q"]}}, "each of the 3 states"),
        ({"discrete": {"x": [0, 0, 1, 1, 0]}, "states": {"y": ["p", "q"]}}, "not a discrete trait"),
        ({"discrete": {"x": [0, 0, 1, 1, 0]}, "residual": True}, "exactly the same 'y'"),
        ({"continuous": {"x": [1.0] * 5, "y": [1, 1, 2, 4, 3]}}, "not all the same"),
        ({"continuous": {"x": [3, 3, 5, 9, 7], "y": [1, 1, 2, 4, 3]}}, "'x', 'y' are exact linear functions"),
        ({"discrete": {"x": [0, 0, 1, 1, 0]}, "states": {"x": [1, 0]}}, "could be places"),
        ({"num_samples": 5.5}, "num_samples must be a whole number"),
        ({"concentration": 0}, "concentration must be"),
        ({"tree": []}, "empty list"),
        ({"tree": [TWINS, TREE]}, "same tips"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    others = {} if "two traits" in message else {"continuous": {"y": [1.0, 1.0, 2.0, 4.0, 3.0]}}
    with pytest.raises(ValueError, match=message):
        tt.correlations(**{"tree": TWINS} | others | arguments)


def test_a_sum_of_other_traits_is_refused(table):
    columns = table[["size", "speed", "toes"]].assign(total=table["size"] + table["speed"])
    with pytest.raises(ValueError, match="traits 'size', 'speed', 'total' are exact"):
        tt.correlations(TREE, continuous=columns)


def test_doubtful_data_are_reported(table):
    first_half = np.arange(30) < 15
    for columns, message in [
        ({"x": np.zeros(30)}, "only one observed state"),
        ({"x": table["spines"] + 1}, "no tip in 1 state of the model: '0'"),
        (
            {"x": table["toes"].where(first_half), "y": table["spines"].where(~first_half)},
            "No tip has both 'x' and 'y'",
        ),
    ]:
        with pytest.warns(tt.DataWarning) as caught:
            tt.correlations(TREE, columns, table[["size"]], **BRIEF)
        assert any(message in str(each.message) for each in caught)
    close = tt.Tree.from_newick("((a:1e-9,b:1e-9):1,(c:0.5,d:0.5):0.5,e:1);")
    with pytest.warns(tt.DataWarning, match="100% of the change in 'y'.*'a' and 'b'.*residual=True"):
        tt.correlations(close, {"x": [0, 0, 1, 1, 0]}, {"y": [1.0, 1.1, 2.0, 4.0, 3.0]}, **BRIEF)


def test_short_chains_are_reported(table):
    with pytest.warns(tt.FitWarning, match="not mixed well.*Raise num_samples"):
        mixed(table, **BRIEF)


def test_a_tree_that_takes_the_whole_posterior_is_reported(table):
    rng = np.random.default_rng(0)
    trees = [tt.Tree(TREE.parents, TREE.branch_lengths, rng.permutation(TREE.tip_names)) for _ in range(7)]
    trees.insert(0, TREE)
    options = {"continuous": table[["size", "speed"]], "num_samples": 16, "warmup": 20, "thin": 2, "seed": 0}
    with pytest.warns(tt.FitWarning, match="those at 0 explain.*weigh_trees=False"):
        assert (tt.correlations(trees, **options).samples["tree"] == 0).all()
    assert (tt.correlations(trees, weigh_trees=False, **options).samples["tree"].flatten().bincount() == 4).all()


def test_a_failing_chain_stops_the_others(table, monkeypatch):
    advance, calls = chains.Chain.advance, []

    def failing(self, *arguments, **options):
        calls.append(self)
        if len(calls) == 3:
            raise MemoryError
        advance(self, *arguments, **options)

    monkeypatch.setattr(chains.Chain, "advance", failing)
    with pytest.raises(MemoryError):
        mixed(table, num_samples=5000)
    assert len(calls) < 1000


def test_noise_is_told_from_the_tree():
    """Simulated on 150 species of two identical tips each, with correlations of opposite signs."""
    species, rng = tt.simulate_tree(150, seed=0), np.random.default_rng(0)
    parents = [*np.repeat(np.arange(150), 2) + 300, *species.parents[:-1] + 300, -1]
    tree = tt.Tree(parents, [*np.zeros(300), *species.branch_lengths], list(map(str, range(300))))
    first, second = simulate(rng, species, ["continuous"] * 2, 1, concentration=1e3)["tips"][0].repeat(2, axis=1)
    noise = 0.4 * rng.multivariate_normal([0, 0], [[1, -0.7], [-0.7, 1]], 300).T
    x, y = np.stack([first, 0.8 * first + 0.6 * second]) + noise
    found = tt.correlations(
        tree, {"x": x > np.median(x)}, {"y": y}, residual=True, **BRIEF | {"num_samples": 100, "warmup": 20, "thin": 10}
    )
    for name, truth in ("correlation", 0.8), ("residual_correlation", -0.7):
        row = found.summary(of=name).iloc[0]
        assert abs(row["mean"] - truth) < 3 * row["sd"] < 0.5


def test_the_figure_colours_only_clear_signs(table, tmp_path):
    posterior = mixed(table, num_samples=100, warmup=20, thin=10, seed=0)
    ax, summary = tt.plot.plot_correlations(posterior, level=0.9), posterior.summary(0.9)
    expected = np.select([summary["lower"] > 0, summary["upper"] < 0], [VERMILION, BLUE], GREY)
    expected[-1] = GREY
    assert [to_hex(color).upper() for color in ax.collections[1].get_facecolors()] == expected.tolist()
    assert set(expected) == {VERMILION, BLUE, GREY}
    cells = {text.get_position(): text.get_text().replace("\N{MINUS SIGN}", "-") for text in ax.texts}
    across, down = ([label.get_text() for label in labels] for labels in (ax.get_xticklabels(), ax.get_yticklabels()))
    cell = next(text for (x, y), text in cells.items() if (across[x], down[round(y) - 1]) == ("size", "speed"))
    assert float(cell.split()[0]) == pytest.approx(summary.loc["size"].loc["speed", "mean"], abs=0.005)
    tt.plot.save_figure(ax, tmp_path / "matrix.svg")
    with pytest.raises(ValueError, match="of must be one of 'correlation', 'partial_correlation', not"):
        tt.plot.plot_correlations(posterior, "residual_correlation")
    pyplot.close("all")


def test_columbines(shared):
    folder = shared / "data" / "aquilegia"
    tree, table = tt.read_tree(folder / "tree.nwk"), pd.read_csv(folder / "traits.csv", index_col=0)
    columns = table[["anthocyanins"]], table.iloc[:, :10], table[["pollinator"]]
    found = tt.correlations(tree, *columns, num_samples=150, warmup=20, thin=10, seed=0)
    assert len(found.names) == 13
    assert "30 clearest of 78" in str(found)
    assert found.summary(0.9).loc["log_spur_length"].loc["pollinator[hawkmoth vs bumblebee]", "lower"] > 0
