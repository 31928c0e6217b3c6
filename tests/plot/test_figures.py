"""Figures show the numbers that they are given."""

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.collections import PathCollection
from matplotlib.colors import to_hex
from oracles import FIVE, NAN, close, tensor

import torchthresh as tt
from torchthresh import plot

pytestmark = pytest.mark.filterwarnings("ignore:.*on a bound")
Y, STATES = tensor([2, 1, 0, 0, NAN]), ["low", "mid", "high"]
MINE = {"states": STATES, "colors": {"mid": "#123456"}}


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


@pytest.fixture
def posterior():
    return tt.PhyloThreshold(FIVE, thresholds=(0.0, 0.5), root_variance=1.0).ancestral(Y)


def key(ax):
    legend = ax.get_legend()
    colors = [(getattr(each, "get_facecolor", None) or each.get_color)() for each in legend.legend_handles]
    return {text.get_text(): to_hex(color) for text, color in zip(legend.get_texts(), colors, strict=True)}


def area(path):
    x, y = path.transformed(pyplot.matplotlib.transforms.Affine2D().scale(1000)).to_polygons()[0].T / 1000
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


@pytest.mark.parametrize("shape", ["pies", "bars"])
def test_the_areas_at_a_node_are_its_probabilities(posterior, shape):
    ax = plot.plot_tree(FIVE, posterior, nodes=shape)
    (marks,) = (each for each in ax.collections if isinstance(each, PathCollection))
    areas = np.array([area(path) for path in marks.get_paths()[-3:]])
    close(areas / areas.sum(), posterior.state_probs[-1], 2e-3)
    close(marks.get_offsets()[-1, 0], 0)


def test_a_state_keeps_its_colour(posterior):
    markov = tt.fit(FIVE, Y, "mk-er").ancestral()
    history, expected = posterior.history(20), ["#0072b2", "#123456", "#d55e00"]
    for ax, label in [
        (plot.plot_tree(FIVE, posterior, Y, **MINE), "tip is {}"),
        (plot.plot_tree(FIVE, markov, Y, **MINE), "P({}) over 0.5"),
        (plot.plot_tree(FIVE, None, Y, **MINE), "tip is {}"),
        (plot.plot_densities(posterior, [-1], **MINE), "{}"),
        (plot.plot_liability(FIVE, posterior, **MINE), "{}"),
        (plot.plot_history(history, Y, **MINE), "change to {}"),
        (plot.plot_lineages(history, **MINE), "{}"),
    ]:
        assert [key(ax)[label.format(state)] for state in STATES] == expected


def test_the_density_s_legend_covers_nothing_and_its_areas_are_probabilities(posterior):
    ax = plot.plot_densities(posterior, {"root": -1})
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().x0 >= ax.get_window_extent().x1
    close([area(each.get_paths()[0]) for each in ax.collections], posterior.state_probs[-1], 2e-3)


@pytest.mark.parametrize("layout", ["rectangular", "fan"])
def test_names_that_are_asked_for_get_room(layout):
    tree = tt.simulate_tree(250, seed=1)
    assert [text.get_text() for text in plot.plot_tree(tree, layout=layout).texts][-1] == "tip names left out"
    ax = plot.plot_tree(tree, names=True, layout=layout, clades={"Some": ["t1", "t2"]})
    names = [text for text in ax.texts if text.get_text() in tree.tip_names]
    assert len(names) == 250
    assert "Some" in [text.get_text() for text in ax.texts]
    places = ax.transData.transform([text.get_position() for text in names]) / ax.figure.dpi * 72
    gaps = np.linalg.norm(places[:, None] - places, axis=-1) + 1e9 * np.eye(250)
    assert 6 <= names[0].get_fontsize() < gaps.min()


def test_ages_and_guides_to_fossils():
    ax = plot.plot_tree(FIVE, None, Y, axis="age")
    close(ax.get_xticks(), [FIVE.height - float(label.get_text()) for label in ax.get_xticklabels()])
    starts = [line[0, 0] for line in ax.collections[-1].get_segments()]
    close(starts, [depth for depth in FIVE.depths[:5] if depth < FIVE.height])
    assert len(plot.plot_tree(FIVE, None, Y, guides=False).collections) == len(ax.collections) - 1


def test_the_posterior_along_a_branch_is_that_of_a_node_there():
    whole, cut = tt.Tree.from_newick("(a:1,b:1);"), tt.Tree.from_newick("((a:0.75):0.25,b:1);")
    for model in tt.PhyloThreshold, lambda tree: tt.PhyloMarkov(tree, [[0, 1.0], [2.0, 0]]):
        along = model(whole).ancestral([1, 0]).history(4000).probs_along_branches(2)
        close(along[0, 0], model(cut).ancestral([1, 0]).state_probs[2], 0.03)
    before = torch.get_rng_state()
    ax = plot.plot_tree(whole, model(whole).ancestral([1, 0]), color="along")
    assert len(ax.collections[1].get_segments()) == 24
    assert torch.equal(before, torch.get_rng_state())


def test_the_liability_runs_through_the_posterior_means(posterior):
    ax = plot.plot_liability(FIVE, posterior, axis="age")
    ends = np.array([line[-1] for line in ax.collections[1].get_segments()])
    close(ends, np.c_[FIVE.height - FIVE.depths, posterior.mean][:-1])
    close([line.get_ydata()[0] for line in ax.lines], [0, 0.5])


def test_an_effect_is_the_prediction():
    tree, x = tt.simulate_tree(60, seed=1), torch.randn(60, dtype=torch.float64)
    y, group = tt.PhyloThreshold(tree, offset=x, tip_variance=1.0).sample(), list("abc") * 20
    found = tt.fit(tree, y, covariates={"x": x, "group": group})
    grid, curve = plot.plot_effect(found, "x", {"group": "b"}).lines[0].get_data()
    close(curve, found.predict({"x": grid, "group": "b"})["prob_1"])
    predicted, shares = (line.get_ydata() for line in plot.plot_effect(found, "group").lines)
    close(predicted, found.predict({"x": float(x.mean()), "group": list("abc")})["prob_1"])
    close(shares, y.view(20, 3).mean(0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"colors": ["red"]}, "each of the 3 states"),
        ({"colors": {"7": "red"}}, "'7' is none"),
        ({"nodes": "pie"}, "'pies' or 'bars'"),
        ({"color": "hidden"}, "no hidden states"),
        ({"clades": {"A": ["a", "z"]}}, "no tip named 'z'"),
    ],
)
def test_refusals(posterior, options, message):
    with pytest.raises(ValueError, match=message):
        plot.plot_tree(FIVE, posterior, **options)
