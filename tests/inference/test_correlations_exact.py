"""The sampler's posterior, against answers that share no code with it."""

import numpy as np
import pytest
from multitrait_oracles import layout, shared_depths, simulate, states_of, weighted_draws
from scipy import integrate, stats

import torchthresh as tt
from torchthresh.inference.multitrait import joint
from torchthresh.inference.multitrait.chains import Chain
from torchthresh.inference.multitrait.problem import Problem
from torchthresh.inference.multitrait.sweeps.sweep import sweep
from torchthresh.inference.multitrait.traits import Trait
from torchthresh.inference.sampling.diagnostics import mixing

pytestmark = pytest.mark.slow  # Whichever runs first compiles the sampler.

BINARY, ORDERED, UNORDERED, CONTINUOUS = ("ordered", 2), ("ordered", 3), ("unordered", 3), "continuous"
PLAIN = "((a:1,b:0.6):1,((c:0.5,d:1):0.7,e:1):0.3);"
OTHER = "(((a:0.4,c:0.6):0.6,e:0.2):0.8,(b:0.9,d:1.5):0.5);"
TIED = "((a:0,b:0,c:1):1,d:2,e:0);"
TWINS = "((a:0,b:0):1,(c:0.5,d:1):1,e:1);"
GAPPY = [0.3, 1.1, np.nan, 4.0, 2.4]
CASES = {
    "binary pair": ([PLAIN], {}, [(BINARY, "0 0 1 1 ?"), (BINARY, "0 0 1 1 0")]),
    "ordered and ambiguous": ([PLAIN], {}, [(("ordered", 4), "0 01 23 3 12"), (BINARY, "0 ? 1 1 ?")]),
    "unordered": ([PLAIN], {}, [(BINARY, "0 ? 1 ? ?"), (UNORDERED, "01 1 2 2 02")]),
    "continuous": ([PLAIN], {"concentration": 2.0}, [(ORDERED, "0 0 1 2 ?"), (CONTINUOUS, GAPPY)]),
    "zero lengths": ([TIED], {}, [(ORDERED, "01 12 2 0 1"), (BINARY, "? 1 1 0 ?")]),
    "noise": ([TWINS], {"residual": True}, [(ORDERED, "0 1 ? 2 1"), (CONTINUOUS, GAPPY)]),
    "unordered noise": ([TWINS], {"residual": True}, [(CONTINUOUS, GAPPY), (UNORDERED, "0 1 ? 2 ?")]),
    "trees": ([PLAIN, OTHER], {}, [(BINARY, "0 0 1 1 ?"), (UNORDERED, "1 12 0 0 ?")]),
    "trees and noise": ([PLAIN, OTHER], {"residual": True}, [(ORDERED, "0 01 2 2 ?"), (CONTINUOUS, GAPPY)]),
    "trees with ties": ([TWINS, OTHER], {}, [(BINARY, "0 ? 1 1 ?"), (BINARY, "1 1 0 1 ?")]),
    "equal trees": ([PLAIN, OTHER], {"weigh_trees": False}, [(BINARY, "0 0 1 1 1"), (CONTINUOUS, GAPPY)]),
}
PROPOSALS, DRAWS = 120_000, 1500


def flags(kind, text):
    return np.array([[cell == "?" or str(state) in cell for state in range(kind[1])] for cell in text.split()])


def agree(name, draws, values, weights):
    """Within four standard errors, of both."""
    mean = weights @ values
    error = np.sqrt(weights**2 @ (values - mean) ** 2 + draws.var() / mixing(draws)[0])
    assert abs(draws.mean() - mean) < 4 * error, (name, draws.mean(), mean, error)


@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_that_of_rejection_sampling(case):
    texts, options, columns = CASES[case]
    trees, kinds, rng = [tt.Tree.from_newick(text) for text in texts], [k for k, _ in columns], np.random.default_rng(1)
    data = [np.array(y) if kind == CONTINUOUS else flags(kind, y) for kind, y in columns]
    groups = {"discrete": {}, "continuous": {}, "unordered": {}}
    for trait, (kind, y) in enumerate(zip(kinds, data, strict=True)):
        group = {CONTINUOUS: "continuous", UNORDERED: "unordered"}.get(kind, "discrete")
        groups[group][str(trait)] = y
    posterior = tt.correlations(trees, **groups, **options, num_samples=DRAWS, warmup=20, num_chains=1, thin=6, seed=0)

    found, weights = [], []
    prior = {name: value for name, value in options.items() if name != "weigh_trees"}
    for number, tree in enumerate(trees):
        order = [trees[0].tip_names.index(name) for name in tree.tip_names]
        drawn, weight = weighted_draws(rng, tree, kinds, [y[order] for y in data], PROPOSALS, **prior)
        weights.append(weight if options.get("weigh_trees", True) else weight / weight.sum())
        clade, tip = tree.mrca(["c", "d"]), tree.mrca("e")
        cuts = {f"thresholds[{trait}]": each for trait, each in drawn["cuts"].items()}
        ancestors = {"clade": drawn["nodes"][..., clade], "tree": np.full(len(weight), number)}
        for trait in (trait for trait, kind in enumerate(kinds) if kind != CONTINUOUS):
            ancestors[f"clade {trait}"] = states_of(kinds, trait, drawn, "nodes")[:, clade]
            ancestors[f"tip {trait}"] = states_of(kinds, trait, drawn, "tips")[:, tip]
        rate = drawn["heritability"].copy()
        if CONTINUOUS in kinds:
            rate[:, layout(kinds)[kinds.index(CONTINUOUS)][0]] *= drawn["scale"] ** 2
        found.append({name: each for name, each in drawn.items() if name not in ("nodes", "tips", "cuts")})
        found[-1] |= cuts | ancestors | {"rate": rate}
    expected = {name: np.concatenate([each[name] for each in found]) for name in found[0]}
    weights = np.concatenate(weights) / np.concatenate(weights).sum()
    assert 1 / (weights**2).sum() > 100

    for name in posterior.samples.keys() & expected.keys():
        draws, values = posterior.samples[name].numpy(), expected[name]
        if name in ("root_mean", "rate"):  # A continuous trait's have heavy tails.
            draws, values = np.arctan(draws / 2), np.arctan(values / 2)
        for index in np.ndindex(values.shape[1:]):
            if np.ptp(values[:, *index]) > 1e-9:
                for power in 1, 2:
                    agree((name, index, power), draws[..., *index] ** power, values[:, *index] ** power, weights)

    # The ancestors are kept only as averages, so their errors are taken from the worst root's mixing.
    size = 1 / (1 / posterior.summary(of="root_mean")["ess"].min() + (weights**2).sum())
    clade, tip = trees[0].mrca(["c", "d"]), trees[0].mrca("e")
    for row, name in enumerate(posterior.names):
        mean = weights @ expected["clade"][:, row]
        variance, ancestors = weights @ (expected["clade"][:, row] - mean) ** 2, posterior.ancestral(name)
        assert abs(ancestors.mean[clade] - mean) < 4 * np.sqrt(variance / size)
        if posterior.kinds.get(name) != CONTINUOUS:
            assert abs(ancestors.variance[clade] / variance - 1) < 4 * np.sqrt(3 / size)
    for trait, states in posterior.states.items():
        for place, node in ("clade", clade), ("tip", tip):
            probs = np.bincount(expected[f"{place} {trait}"], weights, len(states))
            assert posterior.ancestral(trait).state_probs[node].numpy() == pytest.approx(probs, abs=2 / size**0.5)


def scatter(tree, table):
    """The sums of squares and products about the generalised least-squares roots, and those roots."""
    precision = np.linalg.inv(shared_depths(tree)[0][: tree.num_tips, : tree.num_tips])
    roots = precision.sum(0) @ table / precision.sum()
    return (table - roots).T @ precision @ (table - roots), roots


def test_two_continuous_traits_have_the_known_posterior():
    """Integrating out the roots and the scales leaves Fisher's integral. The units are far from 1."""
    tree = tt.simulate_tree(12, seed=2)
    drawn = simulate(np.random.default_rng(3), tree, [CONTINUOUS] * 2, 1)["tips"][0]
    x, y = 1e6 + 1e3 * drawn[0], 1e-7 * drawn[1]
    sums, roots = scatter(tree, np.column_stack([x, y]))
    seen, grid = sums[0, 1] / np.sqrt(sums[0, 0] * sums[1, 1]), np.linspace(-1, 1, 2001)[1:-1]
    density = (1 - grid**2) ** (11 / 2) * integrate.quad_vec(lambda b: (np.cosh(b) - grid * seen) ** -11, 0, 20)[0]
    posterior = tt.correlations(tree, continuous={"x": x, "y": y}, num_samples=1500, seed=0)
    draws = posterior.samples["correlation"][..., 0, 1].flatten()
    assert stats.kstest(draws, lambda r: np.interp(r, grid, density.cumsum() / density.sum())).pvalue > 0.001
    found = posterior.summary(of="root_mean")
    assert (abs(found["mean"] - roots) < 4 * found["sd"] / np.sqrt(found["ess"])).all()


def test_four_continuous_traits_have_the_reweighted_conjugate_posterior():
    """The prior of the covariance is `prod(sd)^-(D + 1)`, so an inverse Wishart times a weight is the posterior."""
    tree, rng = tt.simulate_tree(40, seed=1), np.random.default_rng(0)
    table = simulate(rng, tree, [CONTINUOUS] * 4, 1, concentration=3)["tips"][0].T * [1, 10, 0.1, 3]
    covariance = stats.invwishart(39, scatter(tree, table)[0]).rvs(40_000, random_state=rng)
    sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    correlation = covariance / sd[:, :, None] / sd[:, None]
    weights = np.linalg.det(correlation) ** 2.5
    weights /= weights.sum()
    samples = tt.correlations(tree, continuous=dict(enumerate(table.T)), thin=5, seed=0).samples
    # The partial correlation of 0 and 1 is the correlation of what is left of them after regression on 2 and 3.
    left = covariance[:, :2, :2] - covariance[:, :2, 2:] @ np.linalg.solve(covariance[:, 2:, 2:], covariance[:, 2:, :2])
    partial = left[:, 0, 1] / np.sqrt(left[:, 0, 0] * left[:, 1, 1])
    agree("partial", samples["partial_correlation"][..., 0, 1].numpy(), partial, weights)
    for a in range(4):
        agree("rate", samples["rate"][..., a].numpy(), sd[:, a] ** 2, weights)
        for b in range(a):
            agree("correlation", samples["correlation"][..., a, b].numpy(), correlation[:, a, b], weights)


JOINT = {
    "binary": [BINARY] * 3,
    "ordered": [("ordered", 4), BINARY],
    "unordered": [BINARY, ("unordered", 4)],
    "continuous": [CONTINUOUS] * 3,
    "mixed": [ORDERED, CONTINUOUS, UNORDERED],
}
REPLICATES = 1200


@pytest.mark.parametrize("residual", [False, True], ids=["plain", "noise"])
@pytest.mark.parametrize(("case", "together"), [*((case, False) for case in JOINT), ("all", True)])
def test_moves_keep_the_joint_distribution(case, together, residual, monkeypatch):
    """Draw everything from the prior, and move given the data. No function of the state may change on average.

    A continuous trait's priors are flat, so for it that holds of changes that do not depend on its origin and units.
    """
    monkeypatch.setattr(joint, "_CLOSE", 0.2)
    kinds, rng, tree = (
        JOINT.get(case, [*JOINT["mixed"], BINARY]),
        np.random.default_rng(5),
        tt.Tree.from_newick(f"({PLAIN[:-1]}:0.5,f:1,g:0.1);"),
    )
    tree = tt.Tree(tree.parents, tree.branch_lengths / tree.height, tree.tip_names)
    drawn, rows = simulate(rng, tree, kinds, REPLICATES, residual), layout(kinds)
    traits = [
        Trait(str(at), kind, (), rng.random(7))
        if kind == CONTINUOUS
        else Trait(str(at), kind[0], tuple("abcd"[: kind[1]]), np.eye(kind[1], dtype=bool)[np.arange(7) % 2])
        for at, kind in enumerate(kinds)
    ]
    problem, parts = Problem([tree], traits, residual, 1.0, True), 1 + residual
    state, allowed = Chain(problem, 0, rng).state, problem.model.allowed
    observed = [None if kind == CONTINUOUS else states_of(kinds, at, drawn, "tips") for at, kind in enumerate(kinds)]
    whiten, upper = np.linalg.inv(np.linalg.cholesky(shared_depths(tree)[0][:7, :7])), np.triu_indices(len(allowed), 1)

    def features():
        white = np.stack([state.deviations[0] @ whiten.T, state.deviations[-1]][:parts])
        fit = np.einsum("pat,pab,pbt->p", white, np.linalg.inv(state.correlation), white)
        pairs = state.correlation[:, *upper]
        cuts, roots = state.cuts[np.isfinite(state.cuts)], np.tanh(state.root[~problem.continuous])
        tips = np.tanh((state.values - state.root[:, None]) / np.linalg.norm(state.scales, axis=0)[:, None])
        shown = [pairs, pairs**2, np.log(state.scales), np.log(fit), cuts, roots, roots**2, tips**2]
        return np.concatenate([each.ravel() for each in shown])

    changes = []
    for at in range(REPLICATES):
        share, nodes, tips, root = (drawn[name][at] for name in ("heritability", "nodes", "tips", "root_mean"))
        state.values[:], state.root[:], state.scales[:] = tips, root, np.sqrt([share, 1 - share][:parts])
        state.correlation[:] = [drawn["correlation"][at], drawn["residual_correlation"][at]][:parts]
        state.deviations[:] = [nodes[:, :7] - root[:, None], tips - nodes[:, :7]][:parts] / state.scales[..., None]
        for trait, kind in enumerate(kinds):
            missing = np.arange(7) == rng.integers(7)
            if kind == CONTINUOUS:
                allowed[rows[trait], :, 0] = ~missing
                continue
            allowed[rows[trait], :, : kind[1]] = missing[:, None] | np.eye(kind[1], dtype=bool)[observed[trait][at]]
            if kind[0] == "ordered":
                state.cuts[rows[trait], 1 : kind[1]] = drawn["cuts"][trait][at]
        before = features()
        if together:
            for _ in range(2):
                joint.move_together(problem.model, problem.branches[0], state, 3, rng)
        else:
            sweep(problem.model, problem.branches[0], state, 15, True, rng)
        changes.append(features() - before)
    changes = np.array(changes)
    changes = changes[:, changes.std(0) > 1e-9]
    assert changes.shape[1] > 20
    assert np.abs(changes.mean(0) / stats.sem(changes)).max() < 4
