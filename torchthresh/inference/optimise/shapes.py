"""The optimum of a model with few peaks: the likelihood is profiled at each start of its shape, and then climbed."""

import numpy as np

from torchthresh.compiled import Flags, Floats
from torchthresh.inference.optimise import quasi_newton
from torchthresh.inference.optimise.escape import second_look
from torchthresh.inference.optimise.local import Peak, climb, highest, polish
from torchthresh.inference.optimise.objective import Objective
from torchthresh.inference.optimise.quasi_newton import StepRule
from torchthresh.inference.optimise.starts import grid_peaks
from torchthresh.messages import collected
from torchthresh.models.spec import ModelSpec

# What a climb may leave to gain: at each shape of a profile, from each of several starts, and at the end.
_PROFILE_GAIN, _START_GAIN, _LAST_GAIN = 0.1, 1e-3, 1e-8
# Where a sharp bound is probed; how far a peak may rise between probes; and a fall from which none does.
_DISTANCES, _RISE, _HOPELESS = (0.04, 0.004, 4e-4, 4e-5), 0.5, 3.0


def peak_over_shapes(spec: ModelSpec) -> Peak:
    """One start is Brownian motion, so a model never comes out below the one that it contains."""
    objective, shape = Objective.of(spec), np.array([len(each.starts) > 1 for each in spec.parameters])
    noisy = spec.hints.noisy_gradient
    if spec.hints.use_quasi_newton:
        with collected() as notes:
            point, passed_over = _by_quasi_newton(spec, objective, shape)
            peak = polish(objective, point, objective.value_and_gradient(point)[0], noisy)
        if peak.converged and np.isfinite(peak.covariance).all():
            return _looked_at_again(spec, objective, peak._replace(checked=not notes), passed_over)
    starts = spec.parameters.starts()
    if shape.any():
        profile = [climb(_at_shape(spec, objective, shape, start), start, 1e-4) for start in starts]
        starts = _best_two(profile)
    peak = polish(objective, *highest([climb(objective, start) for start in starts]), noisy)
    return _looked_at_again(spec, objective, peak, [])


def _looked_at_again(spec: ModelSpec, objective: Objective, peak: Peak, passed_over: list[Floats]) -> Peak:
    """A peak at a sharp bound may hide a higher one, between it and the nearest start."""
    sharp = objective.sharp & (objective.bounds[:, 1] - peak.point < _DISTANCES[-1])
    others = [start for start in passed_over if sharp.any() and objective.value(start) > peak.value - _RISE]
    nearer = peak.value
    for distance in reversed(_DISTANCES if sharp.any() and peak.value > -np.inf else ()):
        probe = np.where(sharp, objective.bounds[:, 1] - distance, peak.point)
        if (value := objective.value(probe)) < peak.value - _HOPELESS:
            break
        if value > max(nearer, peak.value - _RISE):
            others.append(probe)
        nearer = value
    others += _with_no_signal(spec, objective, peak) + _on_a_grid_of_two_shapes(spec, objective, peak)
    return second_look(objective, peak, others, spec.hints.noisy_gradient)


def _on_a_grid_of_two_shapes(spec: ModelSpec, objective: Objective, peak: Peak) -> list[Floats]:
    """Any higher peaks that their probes lead to. With no jumps the jumps' rate has no gradient, so a climb is blind.

    The first shape's first probe is the simpler model. Each line leaves that, and ends once it falls past hope.
    """
    shapes = [at for at, each in enumerate(spec.parameters) if each.probes]
    if len(shapes) != 2 or objective.sharp.any() or peak.value == -np.inf:
        return []
    first, second = (each.probes for each in spec.parameters if each.probes)
    grid = np.tile(peak.point, (len(second), len(first) - 1, 1))
    grid[..., shapes] = np.stack(np.meshgrid(first[1:], second), axis=-1)
    grid, heights = grid.clip(*objective.bounds.T), np.full(grid.shape[:2], -1e300)
    for line, along in zip(grid, heights, strict=True):
        for step, point in enumerate(line):
            along[step] = max(objective.value(point), -1e300)
            if step and along[step] <= min(peak.value - _HOPELESS, along[step - 1]):
                break
    hopeful = [grid[place] for place in grid_peaks(heights) if heights[place] > peak.value - _HOPELESS]
    climbs = [climb(objective, start, _START_GAIN / 10) for start in hopeful[:3]]
    return [point for point, value in climbs if value > peak.value + _START_GAIN]


def _with_no_signal(spec: ModelSpec, objective: Objective, peak: Peak) -> list[Floats]:
    """The best point at which a share of the variance is least, if no start was there and it beats the peak."""
    low = objective.bounds[:, 0]
    untried = objective.sharp & (peak.point > low) & [each.bounds[0] not in each.starts for each in spec.parameters]
    probe = np.where(untried, low, peak.point)
    if not untried.any() or not objective.value(probe) > peak.value - _HOPELESS:
        return []
    point, value = climb(objective.holding(untried, probe), probe, 1e-4)
    return [point] if value > peak.value else []


def _by_quasi_newton(spec: ModelSpec, objective: Objective, shape: Flags) -> tuple[Floats, list[Floats]]:
    """The peak, and any good start that seemed to lead to it. Each climb takes the curvature that the last learnt."""
    narrow = objective.bounds[:, 1] - objective.bounds[:, 0] <= 1
    curvature, max_step = np.diag(np.where(shape & ~narrow, 2.0, 10.0)), np.where(narrow, 0.3, 1.5)

    def climbed(objective: Objective, start: Floats, gain: float) -> tuple[Floats, float]:
        nonlocal curvature
        point, value, curvature, *_ = quasi_newton.climb(objective, start, curvature, StepRule(gain, max_step))
        return point, value

    first, *others = starts = spec.parameters.starts()
    passed_over = []
    if shape.any():
        profile = [climbed(_at_shape(spec, objective, shape, first), first, _PROFILE_GAIN)]
        for start in sorted(others, key=lambda each: np.abs(each - first).tolist()):
            start = np.where(shape, start, highest(profile)[0])
            profile.append(climbed(_at_shape(spec, objective, shape, start), start, _PROFILE_GAIN))
        best, second = starts = _best_two(profile)
        if _leads_to(objective, second, best, shape, [point for point, _ in profile]):
            starts, passed_over = [best], [second]
    if len(starts) > 1:
        starts = [highest([climbed(objective, start, _START_GAIN) for start in starts])[0]]
    return climbed(objective, starts[0], _LAST_GAIN)[0], passed_over


def _at_shape(spec: ModelSpec, objective: Objective, shape: Flags, start: Floats) -> Objective:
    cheaper = spec.cheaper_at(start)
    return (objective if cheaper is spec else Objective.of(cheaper)).holding(shape, start)


def _best_two(profile: list[tuple[Floats, float]]) -> list[Floats]:
    return [point for point, _ in sorted(profile, key=lambda found: -found[1])[:2]]


def _leads_to(objective: Objective, start: Floats, best: Floats, shape: Flags, others: list[Floats]) -> bool:
    """Whether a start is the best one's neighbour along one shape, and the likelihood rises towards it."""
    if shape.sum() > 1:
        return False
    (here,), (there,) = start[shape], best[shape]
    between = any(min(here, there) < each[shape][0] < max(here, there) for each in others)
    return not between and bool(objective.value_and_gradient(start)[1][shape][0] * (there - here) > 0)
