"""The model of `correlations`, simulated forwards with dense matrices. It shares no code with the sampler."""

import numpy as np
from scipy import stats


def shared_depths(tree):
    """`[nodes, nodes]` The covariance of Brownian motion."""
    above = np.eye(tree.num_nodes)
    for node in reversed(range(tree.num_nodes - 1)):
        above[node] += above[tree.parents[node]]
    return (above * tree.branch_lengths) @ above.T, above


def lkj_factors(rng, count, size, concentration):
    """Square roots of LKJ matrices: those are the correlations of a Wishart matrix. `2 * concentration` is whole."""
    vectors = rng.standard_normal((count, size, size - 1 + round(2 * concentration)))
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.linalg.cholesky(vectors @ vectors.swapaxes(1, 2))


def layout(kinds):
    """Each trait's rows. A kind is "continuous", or ("ordered", states), or ("unordered", states)."""
    sizes = [kind[1] - 1 if kind[0] == "unordered" else 1 for kind in kinds]
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


def simulate(rng, tree, kinds, count, residual=False, concentration=1.0):
    """Draws from the prior. A continuous trait has the root and the scale of a liability."""
    size, height = sum(map(len, layout(kinds))), tree.height
    share = rng.random((count, size)) if residual else np.ones((count, size))
    factor, noise_factor = (lkj_factors(rng, count, size, concentration) for _ in range(2))
    steps = rng.standard_normal((count, size, tree.num_nodes)) * np.sqrt(tree.branch_lengths)
    root = 2.5 * np.sqrt(height) * rng.standard_normal((count, size))
    nodes = root[..., None] + np.sqrt(share)[..., None] * (factor @ steps @ shared_depths(tree)[1].T)
    noise = np.sqrt((1 - share) * height)[..., None] * (
        noise_factor @ rng.standard_normal((count, size, tree.num_tips))
    )
    cuts = {}
    for trait, kind in enumerate(kinds):
        if kind[0] == "ordered":
            widths = np.abs(2.5 * np.sqrt(height) * rng.standard_normal((count, kind[1] - 2)))
            cuts[trait] = np.column_stack([np.zeros(count), widths.cumsum(1)])
    return {
        "correlation": factor @ factor.swapaxes(1, 2),
        "residual_correlation": noise_factor @ noise_factor.swapaxes(1, 2),
        "heritability": share,
        "root_mean": root,
        "nodes": nodes,
        "tips": nodes[..., : tree.num_tips] + noise,
        "cuts": cuts,
    }


def states_of(kinds, trait, drawn, where):
    """`[count, places]` The states at "nodes" or at "tips"."""
    values = drawn[where][:, layout(kinds)[trait]]
    if kinds[trait][0] == "unordered":
        return np.concatenate([np.zeros_like(values[:, :1]), values], axis=1).argmax(1)
    return (values[:, 0, :, None] > drawn["cuts"][trait][:, None]).sum(-1)


def weighted_draws(rng, tree, kinds, data, count, residual=False, concentration=1.0):
    """The posterior by rejection, with the weights that at most one continuous trait gives.

    `data` has `[tips, states]` flags or `[tips]` values for each trait. The mean weight of all `count` draws is the
    marginal likelihood, up to a constant that is the same for trees of one height.
    """
    drawn, weights = simulate(rng, tree, kinds, count, residual, concentration), np.ones(count)
    if "continuous" in kinds:
        trait = kinds.index("continuous")
        weights = _condition(rng, tree, drawn, layout(kinds)[trait][0], data[trait])
    for trait, (kind, rows) in enumerate(zip(kinds, layout(kinds), strict=True)):
        if kind != "continuous":
            weights *= _relocate(rng, tree, drawn, rows, drawn["cuts"].get(trait), data[trait])
    kept = weights > 0
    for trait, kind in enumerate(kinds):
        if kind != "continuous":
            kept &= data[trait][np.arange(tree.num_tips), states_of(kinds, trait, drawn, "tips")].all(1)
    cuts = {trait: each[kept] for trait, each in drawn.pop("cuts").items()}
    return {name: each[kept] for name, each in drawn.items()} | {"cuts": cuts}, weights[kept]


def _relocate(rng, tree, drawn, rows, cuts, allowed):
    """Hardly any of the prior's roots and thresholds fit the data, so propose better ones, and give their weights."""
    prior, old = stats.norm(0, 2.5 * np.sqrt(tree.height)), drawn["root_mean"][:, rows]
    narrow, count = stats.cauchy(0, 0.6 * np.sqrt(tree.height)), len(old)
    free = narrow.rvs((count, len(rows) if cuts is None else cuts.shape[1] - 1), random_state=rng)
    weights, root = (prior.pdf(free) / narrow.pdf(free)).prod(1), free
    if cuts is not None:
        cuts[:, 1:] = np.abs(free).cumsum(1)
        ends = np.pad(cuts, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
        deviations = drawn["tips"][:, rows[0]] - old
        low = prior.cdf((ends[:, allowed.argmax(1)] - deviations).max(1))
        high = prior.cdf((ends[:, -1 - allowed[:, ::-1].argmax(1)] - deviations).min(1))
        root = prior.ppf(low + (high - low) * rng.random(count)).clip(-100, 100)[:, None]
        weights *= (high - low).clip(min=0)
    drawn["root_mean"][:, rows] = root
    for where in "nodes", "tips":
        drawn[where][:, rows] += (root - old)[..., None]
    return weights


def _condition(rng, tree, drawn, row, y):
    """Give a row a root and scale from a wide proposal, and move each draw to agree with `y`, by kriging."""
    count, seen, shared = len(drawn["tips"]), np.flatnonzero(~np.isnan(y)), shared_depths(tree)[0]
    log_scales, roots = stats.t(4, np.log(np.nanstd(y) / np.sqrt(tree.height)) + 0.5, 0.5), stats.t(4)
    log_scale, place = log_scales.rvs(count, random_state=rng), roots.rvs(count, random_state=rng)
    scale = np.exp(log_scale)
    root = np.nanmean(y) + scale * place
    own, noise = np.sqrt(drawn["heritability"]), np.sqrt((1 - drawn["heritability"]) * tree.height)
    along = own * own[:, [row]] * drawn["correlation"][:, row]
    across = noise * noise[:, [row]] * drawn["residual_correlation"][:, row]
    covariance = along[:, row, None, None] * shared[np.ix_(seen, seen)] + across[:, row, None, None] * np.eye(len(seen))
    wanted, old_root = (y[seen] - root[:, None]) / scale[:, None], drawn["root_mean"][:, [row]]
    solved = np.linalg.solve(covariance, np.stack([wanted, drawn["tips"][:, row, seen] - old_root], axis=-1))
    pull = solved[..., 0] - solved[..., 1]
    moved = along[..., None] * (pull @ shared[seen])[:, None]
    drawn["nodes"] += moved
    drawn["tips"] += moved[..., : tree.num_tips]
    drawn["tips"][..., seen] += across[..., None] * pull[:, None]
    for where in "nodes", "tips":
        drawn[where][:, row] = root[:, None] + scale[:, None] * (drawn[where][:, row] - old_root)
    drawn["root_mean"][:, row], drawn["scale"] = root, scale
    density = -(np.linalg.slogdet(covariance)[1] + (wanted * solved[..., 0]).sum(1)) / 2 - len(seen) * log_scale
    return np.exp(density + log_scale - log_scales.logpdf(log_scale) - roots.logpdf(place))
