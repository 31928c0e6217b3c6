"""Maps for one liability, from exact joint draws at the nodes."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats, Ints
from torchthresh.histories.bridges import Course, Rule, Slices, bridged
from torchthresh.histories.maps import Maps, seeded
from torchthresh.histories.skeleton import Skeleton
from torchthresh.histories.sources import Source, by_draw, shares_of, with_lengths
from torchthresh.messages import AccuracyWarning, warn
from torchthresh.processes import GaussianProcess, LevyProcess
from torchthresh.solvers.base import Solver
from torchthresh.solvers.evolution import Evolution
from torchthresh.solvers.predictor import PredictorSolver
from torchthresh.solvers.roots import RootAverage
from torchthresh.tree import Tree

_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class LiabilitySource(Source):
    solver: Solver
    thresholds: Tensor
    offset: Tensor
    """What is added to the solver's liabilities at the tips, beside errors of measurement."""
    weights: Tensor
    """`[..., num_tips, num_states]`"""
    batch: torch.Size

    @torch.no_grad()
    def maps(self, count: int) -> list[Maps]:
        self.check(self.weights.shape[:-2])
        evolution, rng, draws = _evolution_of(self.solver), seeded(), self.batch.numel()
        courses, tips = Courses(evolution, self.batch), evolution.tree.num_tips
        thresholds, offsets, errors = (
            by_draw(each, self.batch, 1) for each in (self.thresholds, self.offset, evolution.tip_variance)
        )
        weights, found = self.weights.reshape(tips, -1).cpu().numpy(), []
        skeleton = Skeleton(evolution.tree, weights)
        most = max(1, _VALUES_AT_ONCE // (evolution.tree.num_nodes * draws)) * draws
        for done in range(0, count, most):
            shares = shares_of(min(most, count - done), np.ones(draws), rng)
            parts = _split_draws(self.solver, max(share for _, share in shares))
            self.check((), parts[0])
            walks, levels, noises = (by_draw(each, self.batch, 2) for each in parts[:3])
            rates = by_draw(parts[3], self.batch, 1)
            for draw, share in shares:
                tree, course = courses.at(draw)
                walk, level, noise = walks[draw, :share], levels[draw, :share], noises[draw, :share]
                values = (walk + level + noise)[:, :tips] + offsets[draw]
                seen = _seen(values, errors[draw], thresholds[draw], weights, rng)
                rule, added = Rule.of_thresholds([thresholds[draw]], np.eye(1)), level - course.mean[0, course.place]
                found.append(
                    bridged(tree, skeleton, course, rule, walk[:, None], seen, rng, added, rates[draw, 0], noise)
                )
        if isinstance(evolution.process, LevyProcess):
            warn(
                "The changes are exact, but their times and the time in each state are not: a branch's jumps are "
                "spread evenly along it.",
                AccuracyWarning,
            )
        return found


class Courses:
    """A process along the branches, at each draw of its parameters.

    Args:
        joint: Whether the evolution's last batch dimension is the liabilities.
    """

    def __init__(self, evolution: Evolution, batch: torch.Size, joint: bool = False) -> None:
        assert isinstance(evolution.process, GaussianProcess | LevyProcess)
        self._tree, self._process, own = evolution.tree, evolution.process, 2 if joint else 1
        self._parameters = {name: by_draw(value, batch, own) for name, value in evolution.parameters.items()}
        self._roots = by_draw(evolution.root_mean, batch, own)
        self._lengths = by_draw(evolution.branch_lengths, batch, own)
        self._slices = Slices(evolution.tree)

    def at(self, draw: int) -> tuple[Tree, Course]:
        tree = with_lengths(self._tree, self._lengths[draw].ravel())
        slices = self._slices if tree is self._tree else Slices(tree)
        parameters = {name: torch.from_numpy(value[draw].ravel()) for name, value in self._parameters.items()}
        return tree, slices.course(self._process, torch.from_numpy(self._roots[draw]).view(-1, 1), **parameters)


def _evolution_of(solver: Solver) -> Evolution:
    if isinstance(solver, RootAverage):
        return _evolution_of(solver.solver_at(solver.estimate))
    if isinstance(solver, PredictorSolver):
        return _evolution_of(solver.plain)
    if type(solver).draws is Solver.draws:
        raise ValueError("history needs the default method, and a Gaussian process or one with a Brownian part.")
    return solver.evolution  # type: ignore[attr-defined]


def _split_draws(solver: Solver, count: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`[..., count, num_nodes]` The process's own deviations, what they are from, and each species' noise.

    The second is a Brownian motion if it holds a linear predictor, and the last result is its `[..., 1]` rate.
    """
    if isinstance(solver, RootAverage):
        *parts, rates = zip(*(_split_draws(each, 1) for each in solver.at_drawn_roots(count)), strict=True)
        walks, levels, noise = (torch.cat(each)[:, 0] for each in parts)
        return walks, levels, noise, rates[0].flatten()[:1]
    if isinstance(solver, PredictorSolver):
        (walks, errors, noise), predictor = solver.terms(count), solver.predictor
        rate = walks.new_zeros(1) if predictor is None else predictor.scale**2 / solver.plain.tree.height
        return walks, solver.centre[..., None, :] + errors, noise, rate
    walks = solver.draws(count)
    return walks, solver.centre[..., None, :].expand_as(walks), torch.zeros_like(walks), walks.new_zeros(1)


def _seen(values: Floats, noise: Floats, thresholds: Floats, weights: Floats, rng: np.random.Generator) -> Ints:
    """`[maps, num_tips]` Each tip's state, given its liability and its data."""
    from scipy.special import log_ndtr

    states, open_ = np.tile(weights.argmax(1), (len(values), 1)), (weights > 0).sum(1) > 1
    sd = np.sqrt(np.broadcast_to(noise, len(weights))[open_]).clip(min=1e-100)[:, None]
    z = (np.array([-math.inf, *thresholds, math.inf]) - values[:, open_, None]) / sd
    # An interval's mass is taken in its own tail, where it keeps its digits.
    flip = z[..., :-1] > 0
    near, far = log_ndtr(np.where(flip, -z[..., :-1], z[..., 1:])), log_ndtr(np.where(flip, -z[..., 1:], z[..., :-1]))
    with np.errstate(divide="ignore"):
        scores = near + np.log1p(-np.exp(far - near)) + np.log(weights[open_])
    states[:, open_] = (scores + rng.gumbel(size=scores.shape)).argmax(-1)
    return states
