"""Moves of one liability's parameters: its slopes, standard deviations, heritability and thresholds."""

import math

import numpy as np
from numpy.random import Generator

from torchthresh.compiled import Flags, Floats, leaf
from torchthresh.inference.multitrait.state import PRIOR_SD, UNORDERED, Branches, Model, State
from torchthresh.inference.multitrait.sweeps.brownian import Pruning, fill_contrasts, prepare_pruning
from torchthresh.inference.multitrait.sweeps.density import (
    Line,
    Regression,
    Terms,
    log_density,
    moved_along,
    regression_of,
    slice_step,
    slope_line,
    terms_of,
    total_variance,
    with_sums,
)
from torchthresh.inference.multitrait.sweeps.numerics import add_scaled, dot, log_product, truncated_normal


@leaf
def draw_regression(
    model: Model,
    tree: Branches,
    state: State,
    row: int,
    seen: Flags,
    white: Floats,
    slopes: Floats,
    sds: Floats,
    pruning: Pruning,
    work: Floats,
    rng: Generator,
) -> None:
    """Draw the slopes and `sd`s given the seen tips. The other tips, the ancestors and the noise are integrated out."""
    tips, others = len(seen), len(model.kind) - 1
    centred, errors, column, raw, raw_errors = work[0], work[1], work[2], work[3, :tips], work[4, :tips]
    for tip in range(tips):
        raw[tip] = raw_errors[tip] = state.values[row, tip] - state.root[row]
    for a in range(len(slopes)):
        add_scaled(raw_errors, -slopes[a], white[a])
    count = prepare_pruning(tree, seen, (sds[1] / sds[0]) ** 2, pruning)
    terms, now = terms_of(model, state, row, count), regression_of(slopes, others, sds)
    if model.residual:
        now = _draw_noise_share(tree, seen, raw, raw_errors, now, terms, pruning, column, rng)
    fill_contrasts(tree, pruning, raw, centred)
    fill_contrasts(tree, pruning, raw_errors, errors)
    now = with_sums(now, dot(errors, errors), dot(errors, centred), dot(centred, centred))
    for a in range(len(slopes)):
        fill_contrasts(tree, pruning, white[a], column)
        size = dot(column, column)
        across = -dot(column, centred) if terms.kind == UNORDERED else 0.0
        line = slope_line(slopes[a], a >= others, (-2 * dot(column, errors), size), across)
        step = slice_step(now, line, terms, 4 * now.sd / math.sqrt(size + 1), -np.inf, np.inf, rng)
        now = moved_along(now, line, step)
        slopes[a] += step
        add_scaled(errors, -step, column)
    line = Line((0.0, 0.0), (0.0, 0.0), (0.0, 0.0), 0.0, 1.0)
    now = moved_along(now, line, slice_step(now, line, terms, 3 / math.sqrt(count + 1), -np.inf, np.inf, rng))
    sds[0], sds[1] = now.sd, now.noise_sd


@leaf
def _draw_noise_share(
    tree: Branches,
    seen: Flags,
    values: Floats,
    errors: Floats,
    now: Regression,
    terms: Terms,
    pruning: Pruning,
    room: Floats,
    rng: Generator,
) -> Regression:
    """Metropolis steps between the tree's `sd` and the noise's, of many sizes. `pruning` is left to match."""
    height = -np.inf
    for attempt in range(4):
        step = _multiscale_step(len(seen), rng) if attempt else 0.0
        share = rng.random()
        sd, noise_sd = now.sd * math.exp(-share * step), now.noise_sd * math.exp((1 - share) * step)
        prepare_pruning(tree, seen, (noise_sd / sd) ** 2, pruning)
        # An unordered row's errors are those of its values times `s`.
        excess = math.sqrt(now.explained + now.noise_explained + sd * sd + noise_sd * noise_sd) - 1
        for tip in range(len(seen)):
            room[tip] = errors[tip] + (excess * values[tip] if terms.kind == UNORDERED else 0.0)
        fill_contrasts(tree, pruning, room[: len(seen)], room)
        new = Regression(now.explained, now.noise_explained, sd, noise_sd, dot(room, room), 0.0, 0.0)
        new_height = log_density(new, terms) + log_product(pruning.weight)
        if attempt == 0 or new_height > height - rng.standard_exponential():
            now, height = new, new_height
    prepare_pruning(tree, seen, (now.noise_sd / now.sd) ** 2, pruning)
    return now


@leaf
def move_ordered_slopes(
    model: Model, state: State, row: int, bounds: Floats, white: Floats, slopes: Floats, sds: Floats, rng: Generator
) -> None:
    """Change each slope and carry the liabilities along, as far as the states allow.

    The errors stay as they are, so only the prior counts. This takes long steps where `draw_regression` takes short
    ones: when a trait has changed only a few times on a large tree.
    """
    others, values = len(model.kind) - 1, state.values[row]
    terms, now = terms_of(model, state, row, 0), regression_of(slopes, others, sds)
    for a in range(len(slopes)):
        least, most, column = -np.inf, np.inf, white[a]
        for tip in range(len(values)):
            inverse = 1 / column[tip]
            down, up = (bounds[0, tip] - values[tip]) * inverse, (bounds[1, tip] - values[tip]) * inverse
            least, most = max(least, min(down, up)), min(most, max(down, up))
        if least < 0 < most:
            line = slope_line(slopes[a], a >= others, (0.0, 0.0), 0.0)
            step = slice_step(now, line, terms, 2 * (now.sd + now.noise_sd), least, most, rng)
            now = moved_along(now, line, step)
            slopes[a] += step
            add_scaled(values, step, column)


@leaf
def move_unordered_slopes(
    model: Model,
    state: State,
    row: int,
    bounds: Floats,
    white: Floats,
    slopes: Floats,
    sds: Floats,
    work: Floats,
    rng: Generator,
) -> None:
    """As `move_ordered_slopes`, by Metropolis steps, since the row's values are divided by the changing `s`."""
    others, values, root = len(model.kind) - 1, state.values[row], state.root[row]
    terms, now, centred = terms_of(model, state, row, 0), regression_of(slopes, others, sds), work[0]
    height, scale = log_density(now, terms), math.sqrt(total_variance(now))
    for tip in range(len(values)):
        centred[tip] = (values[tip] - root) * scale
    for a in range(len(slopes)):
        step = (now.sd + now.noise_sd) * _multiscale_step(len(values), rng)
        new = moved_along(now, slope_line(slopes[a], a >= others, (0.0, 0.0), 0.0), step)
        new_height, shrink = log_density(new, terms), 1 / math.sqrt(total_variance(new))
        likely = new_height > height - rng.standard_exponential()
        if likely and _set_if_allowed(values, bounds, root, shrink, centred, shrink * step, white[a]):
            now, height = new, new_height
            slopes[a] += step
            add_scaled(centred[: len(values)], step, white[a])


@leaf
def move_heritability(state: State, row: int, bounds: Floats, rng: Generator) -> None:
    """Change a liability's heritability and carry it along. `_draw_noise_share` is slow when the noise is slight."""
    scales, own, noise = state.scales, state.deviations[0, row], state.deviations[1, row]
    for _ in range(4):
        ratio = scales[1, row] / scales[0, row] * math.exp(_multiscale_step(len(own), rng))
        scale = 1 / math.sqrt(1 + ratio * ratio)
        likely = (scale * scale * ratio / (scales[0, row] * scales[1, row])) ** 2 > rng.random()
        if likely and _set_if_allowed(state.values[row], bounds, state.root[row], scale, own, scale * ratio, noise):
            scales[0, row], scales[1, row] = scale, scale * ratio


@leaf
def _set_if_allowed(values: Floats, bounds: Floats, root: float, a: float, x: Floats, b: float, y: Floats) -> bool:
    """Set the values to `root + a x + b y`, unless that would change a state."""
    for tip in range(len(values)):
        if not bounds[0, tip] <= root + a * x[tip] + b * y[tip] <= bounds[1, tip]:
            return False
    for tip in range(len(values)):
        values[tip] = root + a * x[tip] + b * y[tip]
    return True


@leaf
def _multiscale_step(tips: int, rng: Generator) -> float:
    """A symmetric step whose size is anything from what the prior allows to what every tip together does."""
    return rng.standard_normal() * 2 * math.exp(-0.5 * math.log(tips + 1.0) * rng.random())


@leaf
def draw_state_width(
    model: Model,
    tree: Branches,
    state: State,
    row: int,
    between: int,
    seen: Flags,
    offset: Floats,
    sd: float,
    pruning: Pruning,
    work: Floats,
    rng: Generator,
) -> None:
    """Draw the width of an ordered state. The liabilities in it are stretched, and those above it are carried along."""
    values, cuts, root, tips = state.values[row], state.cuts[row], state.root[row], len(seen)
    low, width = cuts[between], cuts[between + 1] - cuts[between]
    errors, direction, counted = work[0], work[1], work[2]
    root_share = min(max((root - low) / width, 0.0), 1.0)
    for node in range(len(counted)):
        counted[node] = 0.0
    counted[-1] = 0 < root_share < 1
    for tip in range(tips):
        share = min(max((values[tip] - low) / width, 0.0), 1.0)
        errors[tip], direction[tip] = values[tip] - root - offset[1, tip], share - root_share
        if seen[tip] and 0 < share < 1:
            counted[tip if model.residual else tree.place[tip]] = 1.0
    fill_contrasts(tree, pruning, errors[:tips], errors)
    fill_contrasts(tree, pruning, direction[:tips], direction)
    # The new width has the density `new^power exp(-linear change - quadratic change^2 / 2)`.
    power = dot(counted, counted)
    linear = dot(errors, direction) / sd**2 + (root * root_share + width) / PRIOR_SD**2
    quadratic = dot(direction, direction) / sd**2 + (root_share**2 + 1) / PRIOR_SD**2
    change = 0.0
    for _ in range(3):
        least = (width + change) * math.exp(-rng.standard_exponential() / power) if power else 0.0
        change = truncated_normal(-linear / quadratic, quadratic**-0.5, least - width, np.inf, rng)
    for tip in range(tips):
        values[tip] += change * min(max((values[tip] - low) / width, 0.0), 1.0)
    state.root[row] += change * root_share
    for cut in range(between + 1, model.num_states[row]):
        cuts[cut] += change
