"""Answers that share no code with the package, and inputs for tests."""

import itertools
import math

import numpy as np
import torch
from hypothesis import strategies as st
from scipy import linalg, special, stats

import torchthresh as tt

NAN = math.nan
FIVE = tt.Tree.from_newick("(((a:0.3,b:0.5):0.4,c:0.6):0.2,(d:0.7,e:0.25):0.35);")
THREE = tt.Tree.from_newick("((a:0.4,b:0.6):0.5,c:0.8);")


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def star(num_tips, height=1.0):
    return tt.Tree([num_tips] * num_tips + [-1], [height] * num_tips + [0.0], [f"t{tip}" for tip in range(num_tips)])


# On a star, tips are independent. So this is the posterior of the root, under a standard normal prior.
STAR = star(30)
Y = tensor([1] * 22 + [0] * 7 + [NAN])
GRID = np.linspace(-3, 4, 1401)
POSTERIOR = special.softmax(22 * special.log_ndtr(GRID) + 7 * special.log_ndtr(-GRID) - GRID**2 / 2)
MEAN = POSTERIOR @ GRID
SD = math.sqrt(POSTERIOR @ (GRID - MEAN) ** 2)


def patterns(num_tips, num_states=2):
    return tensor(list(itertools.product(range(num_states), repeat=num_tips)))


def close(actual, expected, tolerance=1e-6):
    actual, expected = (np.asarray(x.detach() if torch.is_tensor(x) else x, dtype=float) for x in (actual, expected))
    assert not np.isnan(actual).any()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def ancestry(tree):
    """Row v marks v and its ancestors."""
    marks = np.eye(tree.num_nodes)
    for node in reversed(range(tree.num_nodes - 1)):
        marks[node] += marks[tree.parents[node]]
    return marks


def covariance(tree, variances=None):
    """Between all nodes, from the variance gained on each branch."""
    marks = ancestry(tree)
    return marks * (tree.branch_lengths if variances is None else variances) @ marks.T


def ou_moments(tree, alpha, optimum, rate, root_mean, root_variance):
    shared = covariance(tree)
    depth = np.diag(shared)
    decay = np.exp(-alpha * (depth[:, None] + depth - 2 * shared))
    at_ancestor = rate / (2 * alpha) * -np.expm1(-2 * alpha * shared) + root_variance * np.exp(-2 * alpha * shared)
    return optimum + (root_mean - optimum) * np.exp(-alpha * depth), decay * at_ancestor


def orthant(cov, signs):
    """Sheppard's formulas for two and three centred normal variables."""
    scale = np.array(signs) / np.sqrt(np.diag(cov))
    correlation = cov * scale * scale[:, None]
    angles = np.arcsin(correlation[np.triu_indices(len(signs), 1)]).sum()
    return 1 / 4 + angles / (2 * math.pi) if len(signs) == 2 else 1 / 8 + angles / (4 * math.pi)


def box_probability(mean, cov, lower, upper):
    return stats.multivariate_normal(mean, cov, abseps=1e-7, releps=1e-7, maxpts=2_000_000, seed=1).cdf(
        upper, lower_limit=lower
    )


def markov_log_likelihood(tree, rates, weights, root=None):
    """`weights` are for the tips, or for every node. The root is flat by default."""
    generator = rates - np.diag(rates.sum(1))
    messages = np.ones((tree.num_nodes, len(rates)))
    messages[: len(weights)] = weights
    for node in range(tree.num_nodes - 1):
        messages[tree.parents[node]] *= linalg.expm(generator * tree.branch_lengths[node]) @ messages[node]
    return math.log(np.average(messages[-1], weights=root))


class Slow:
    """Brownian pruning by the trapezoid rule on one fine grid, in positive arithmetic. Branches must not be very short.

    `tip(i, x, sd)` is the probability of tip i's data, from a parent at x over a branch of that standard deviation.
    """

    def __init__(self, tree, tip, root_mean=0.0, root_variance=0.0, half_width=12.0, points=1201):
        self.x = x = root_mean + np.linspace(-half_width, half_width, points)
        step, root = x[1] - x[0], tree.num_nodes - 1
        sd, sent = np.sqrt(tree.branch_lengths), {}
        own = np.ones((tree.num_nodes, points))

        def kernel(node):
            return linalg.toeplitz(stats.norm.pdf(x, x[0], sd[node]) * step) if sd[node] else np.eye(points)

        for node in range(root):
            sent[node] = tip(node, x, sd[node]) if node < tree.num_tips else kernel(node) @ own[node]
            own[tree.parents[node]] *= sent[node]
        outside = {
            root: stats.norm.pdf(x, root_mean, math.sqrt(root_variance)) * step
            if root_variance
            else 1.0 * (x == x[points // 2])
        }
        self.log_likelihood = math.log(outside[root] @ own[root])
        for node in reversed(range(tree.num_tips, root)):
            siblings = [
                sent[other] for other in range(root) if tree.parents[other] == tree.parents[node] and other != node
            ]
            outside[node] = kernel(node) @ (outside[tree.parents[node]] * np.prod(siblings, axis=0))
        self.weights = {node: weight * own[node] / (weight @ own[node]) for node, weight in outside.items()}

    @classmethod
    def threshold(cls, tree, weights, thresholds=(0.0,), offset=0.0, **options):
        edges = np.array([-np.inf, *thresholds, np.inf]) - np.broadcast_to(offset, tree.num_tips)[:, None]

        def tip(i, x, sd):
            z = (edges[i] - x[:, None]) / sd
            masses = np.where(z[:, :-1] > 0, -np.diff(stats.norm.sf(z)), np.diff(stats.norm.cdf(z)))
            return masses @ np.asarray(weights[i])

        return cls(tree, tip, **options)

    def moments(self, node):
        mean = self.weights[node] @ self.x
        return mean, self.weights[node] @ (self.x - mean) ** 2


class InLogs:
    """Pruning by the trapezoid rule on one even grid, wholly in logarithms, so that no tail is lost.

    `step(node, change)` is the log density of a branch's change, and `tip(i, x)` the log probability of tip i's data
    from a parent at x. The root is fixed.
    """

    def __init__(self, tree, step, tip, root, low, high, spacing):
        below = math.ceil((root - low) / spacing)
        self.x = x = root + spacing * np.arange(-below, math.ceil((high - root) / spacing) + 1)
        offsets, last = spacing * np.arange(1 - len(x), len(x)), tree.num_nodes - 1
        own, sent, kernels = np.zeros((tree.num_nodes, len(x))), {}, {}
        for node in range(last):
            if node >= tree.num_tips:
                values = step(node, offsets) + math.log(spacing)
                kernels[node] = linalg.toeplitz(values[len(x) - 1 :: -1], values[len(x) - 1 :])
            sent[node] = tip(node, x) if node < tree.num_tips else special.logsumexp(kernels[node] + own[node], axis=1)
            own[tree.parents[node]] += sent[node]
        self.log_likelihood = own[last, below]
        outside = {last: np.where(np.arange(len(x)) == below, 0.0, -np.inf)}
        for node in reversed(range(tree.num_tips, last)):
            above = outside[tree.parents[node]] + own[tree.parents[node]] - sent[node]
            outside[node] = special.logsumexp(kernels[node] + above[:, None], axis=0)
        self.weights = {node: special.softmax(each + own[node]) for node, each in outside.items()}

    @classmethod
    def threshold(cls, tree, weights, root, rate=1.0, spacing=0.05):
        """Two states under Brownian motion."""
        sd, reach = np.sqrt(rate * tree.branch_lengths), 7 * math.sqrt(rate * tree.height)

        def tip(i, x):
            return special.logsumexp(special.log_ndtr(x[:, None] / sd[i] * [-1, 1]), b=np.asarray(weights[i]), axis=1)

        def step(node, change):
            return stats.norm.logpdf(change, 0, sd[node])

        return cls(tree, step, tip, root, min(root, 0) - reach, max(root, 0) + reach, spacing)

    moments = Slow.moments


def misread(y, error):
    """Weights for binary states that are each wrong with this chance."""
    y = torch.as_tensor(y, dtype=torch.float64)[..., None]
    return torch.where(y.isnan(), 1.0, torch.where(y == torch.arange(2), 1 - error * torch.ones_like(y), error))


def one_hot(y, num_states=2):
    y = torch.as_tensor(y, dtype=torch.float64)[..., None]
    return (y.isnan() | (y == torch.arange(num_states))).double()


def with_probe(tree, node):
    """The tree with a new first tip at distance 0 below an inner node."""
    return tt.Tree([node + 1, *(tree.parents[:-1] + 1), -1], [0.0, *tree.branch_lengths], ["probe", *tree.tip_names])


@st.composite
def trees(draw, max_tips=6, awkward=True):
    """Any shape, with polytomies and single children; if awkward, with very short and zero-length branches too."""
    count = draw(st.integers(2, max_tips))
    parents, loose = [-1] * count, list(range(count))
    while len(loose) > 1:
        for _ in range(min(len(loose), draw(st.sampled_from([2, 2, 2, 3, 4, 1])))):
            parents[loose.pop(draw(st.integers(0, len(loose) - 1)))] = len(parents)
        loose.append(len(parents))
        parents.append(-1)
    length = st.floats(0.05, 1.0)
    length = st.one_of(length, length, st.sampled_from([0.0, 1e-5, 1e-3, 5.0])) if awkward else length
    return tt.Tree(parents, [*(draw(length) for _ in parents[:-1]), 0.0], [f"t{tip}" for tip in range(count)])
