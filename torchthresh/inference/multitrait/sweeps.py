"""The sampler's compiled sweep, which updates one liability at a time.

Given the others at the tips, a liability is a regression on them, plus a Brownian motion, plus noise:

    value = root + slopes . whitened others + sd * Brownian + noise_sd * normal

Its row of the correlation matrix, and its own standard deviation `s`, are functions of `slopes` and `sd`. Under
LKJ(1) on D traits and the prior `1 / s`, the density of `(slopes, log sd)` is `sd^2 / s^(D + 1)`. With noise, each of
the two parts has such a row, and the tree's share of the variance is uniform.

A continuous trait's `s` is a parameter. A binary or ordered liability has `s = 1`, but the data do not see its scale.
So `s` is let go with the same prior, and everything is divided by it afterwards; that is exact because every move
commutes with rescaling (parameter expansion). An unordered trait's liabilities are compared with one another and cannot
be rescaled alone, so only the direction of their `(slopes, sd)` enters the likelihood.

Trees have height 1 here.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from torchthresh.compiled import Flags, Floats, Ints, compiled, inlined, leaf

ORDERED, CONTINUOUS, UNORDERED = range(3)
PRIOR_SD = 2.5
"""Of a liability's root, and of the width of an ordered state."""
_LEAST_SHARE = 1e-12
"""The prior is cut off where the other traits leave less of a trait's variance than this, as rounding takes over."""
_MOST_STEPS = 32


class Model(NamedTuple):
    """What stays fixed. Rows are liabilities."""

    kind: Ints
    first: Ints
    """The first row of the same trait."""
    num_states: Ints
    allowed: Flags
    """`[rows, tips, states]` The states that a tip may have. For a continuous trait, state 0 means that it is seen."""
    residual: bool
    concentration: float


class Branches(NamedTuple):
    parents: Ints
    lengths: Floats
    place: Ints
    """`[nodes]` The highest node at distance 0."""


class State(NamedTuple):
    """Where a chain is. The parts are the tree's and, if there is noise, the noise's."""

    values: Floats
    """`[rows, tips]`"""
    root: Floats
    cuts: Floats
    """`[rows, states + 1]` The ends of the ordered states: minus infinity, 0, and so on."""
    deviations: Floats
    """`[parts, rows, tips]` Each part of `values - root`, divided by its scale."""
    scales: Floats
    """`[parts, rows]`"""
    correlation: Floats
    """`[parts, rows, rows]`"""


class _Pruning(NamedTuple):
    """`[nodes]` each: what Felsenstein's pruning needs of the tree, given which tips are seen."""

    variance: Floats
    """Of the estimate of a node from its own clade."""
    share: Floats
    """The weight of that estimate, as it is merged with those of its earlier siblings."""
    weight: Floats
    """What standardises their difference; 0 if there is none."""
    mean: Floats
    """Room for the estimates."""


class _Row(NamedTuple):
    """All that the density of a regression depends on. Sums are over contrasts."""

    explained: float
    """The sum of the squared slopes on the tree's parts."""
    noise_explained: float
    sd: float
    noise_sd: float
    errors: float
    """The sum of the squared errors."""
    errors_values: float
    values: float


class _Line(NamedTuple):
    """How a `_Row` changes with a step: linear and quadratic terms, and the rate at which the `sd`s grow."""

    explained: tuple[float, float]
    noise_explained: tuple[float, float]
    errors: tuple[float, float]
    errors_values: float
    growth: float


class _Terms(NamedTuple):
    """The rest of that density."""

    kind: int
    num_rows: int
    residual: bool
    concentration: float
    num_contrasts: int
    num_located: int
    """The root and the states' widths, whose priors are in units of `s`."""
    located: float
    """The sum of their squares."""


@compiled
def sweep(model: Model, tree: Branches, state: State, count: int, learn: bool, rng: Generator) -> None:
    """Update every liability `count` times; and the parameters too, if `learn`."""
    parts, rows, tips = state.deviations.shape
    nodes, others = len(tree.parents), rows - 1
    pruning = _Pruning(np.empty(nodes), np.empty(nodes), np.empty(nodes), np.empty(nodes))
    factors, slopes, sds = np.zeros((parts, others, others)), np.empty(parts * others), np.zeros(2)
    white, offset = np.empty((parts * others, tips)), np.empty((2, tips))
    bounds, seen, work = np.empty((2, tips)), np.empty(tips, np.bool_), np.empty((5, nodes))
    for _ in range(count):
        for row in range(rows):
            kind = model.kind[row]
            _whiten(state, row, factors, white, slopes, sds)
            _bound(model, state, row, bounds, seen)
            if learn:
                _regress(model, tree, state, row, seen, white, slopes, sds, pruning, work, rng)
                if kind == ORDERED:
                    _shear(model, state, row, bounds, white, slopes, sds, rng)
                elif kind == UNORDERED:
                    _turn(model, state, row, bounds, white, slopes, sds, work, rng)
                _store(kind, state, row, factors, slopes, sds)
            _predict(white, slopes, others, offset)
            _weigh(tree, seen, (sds[1] / sds[0]) ** 2, pruning)
            if learn and kind == ORDERED:
                for between in range(1, model.num_states[row] - 1):
                    _stretch(model, tree, state, row, between, seen, offset, sds[0], pruning, work, rng)
                _bound(model, state, row, bounds, seen)
            _redraw(kind, tree, state, row, bounds, seen, offset, sds, pruning, work, rng)
            if learn and model.residual and kind != CONTINUOUS:
                _reweigh(state, row, bounds, rng)


# One liability as a regression on the others


@leaf
def _whiten(state: State, row: int, factors: Floats, white: Floats, slopes: Floats, sds: Floats) -> None:
    """Fill in the others' Cholesky factors, their whitened deviations, and this row's slopes and `sd`s."""
    parts, rows, tips = state.deviations.shape
    for part in range(parts):
        factor, matrix, start = factors[part], state.correlation[part], part * (rows - 1)
        left = 1.0
        for a in range(rows - 1):
            other = a + (a >= row)
            column, source = white[start + a], state.deviations[part, other]
            for tip in range(tips):
                column[tip] = source[tip]
            pivot, slope = 1.0, matrix[row, other]
            for b in range(a):
                entry = matrix[other, b + (b >= row)]
                for c in range(b):
                    entry -= factor[a, c] * factor[b, c]
                entry /= factor[b, b]
                factor[a, b] = entry
                pivot -= entry * entry
                slope -= entry * slopes[start + b]
                _add(column, -entry, white[start + b])
            factor[a, a] = math.sqrt(max(pivot, _LEAST_SHARE))
            inverse = 1 / factor[a, a]
            for tip in range(tips):
                column[tip] *= inverse
            slopes[start + a] = slope * inverse
            left -= slopes[start + a] ** 2
        for a in range(rows - 1):
            slopes[start + a] *= state.scales[part, row]
        sds[part] = state.scales[part, row] * math.sqrt(max(left, 2 * _LEAST_SHARE))


@leaf
def _store(kind: int, state: State, row: int, factors: Floats, slopes: Floats, sds: Floats) -> None:
    """The reverse of `_whiten`. A liability is brought back to variance 1."""
    parts, rows, tips = state.deviations.shape
    total = 0.0
    for part in range(parts):
        own = slopes[part * (rows - 1) : (part + 1) * (rows - 1)]
        scale = math.sqrt(_dot(own, own) + sds[part] ** 2)
        for a in range(rows - 1):
            other, entry = a + (a >= row), _dot(factors[part, a, : a + 1], own) / scale
            state.correlation[part, row, other] = state.correlation[part, other, row] = entry
        state.scales[part, row] = scale
        total += scale * scale
    if kind == CONTINUOUS:
        return
    shrink = 1 / math.sqrt(total)
    for part in range(parts):
        state.scales[part, row] *= shrink
        sds[part] *= shrink
    for a in range(len(slopes)):
        slopes[a] *= shrink
    if kind == ORDERED:
        state.root[row] *= shrink
        for tip in range(tips):
            state.values[row, tip] *= shrink
        for cut in range(state.cuts.shape[1]):
            state.cuts[row, cut] *= shrink


@leaf
def _predict(white: Floats, slopes: Floats, others: int, offset: Floats) -> None:
    """What the other rows predict of the tree's part, and of both parts together."""
    for tip in range(offset.shape[1]):
        offset[0, tip] = 0.0
    for a in range(others):
        _add(offset[0], slopes[a], white[a])
    for tip in range(offset.shape[1]):
        offset[1, tip] = offset[0, tip]
    for a in range(others, len(slopes)):
        _add(offset[1], slopes[a], white[a])


@leaf
def _bound(model: Model, state: State, row: int, bounds: Floats, seen: Flags) -> None:
    """The interval that each tip's data allow this row, given the others."""
    kind, first, count, allowed = model.kind[row], model.first[row], model.num_states[row], model.allowed[row]
    for tip in range(len(seen)):
        lower, upper = -np.inf, np.inf
        if kind == ORDERED:
            lower, upper = np.inf, -np.inf
            for k in range(count):
                if allowed[tip, k]:
                    lower, upper = min(lower, state.cuts[row, k]), state.cuts[row, k + 1]
        elif kind == UNORDERED:
            rival, best = 0, 0.0
            for k in range(1, count):
                if first + k - 1 != row and state.values[first + k - 1, tip] > best:
                    rival, best = k, state.values[first + k - 1, tip]
            if not allowed[tip, rival]:
                lower = best
            elif not allowed[tip, row - first + 1]:
                upper = best
        elif allowed[tip, 0]:
            lower = upper = state.values[row, tip]
        bounds[0, tip], bounds[1, tip] = lower, upper
        seen[tip] = lower > -np.inf or upper < np.inf


# Moves of the parameters


@leaf
def _regress(
    model: Model,
    tree: Branches,
    state: State,
    row: int,
    seen: Flags,
    white: Floats,
    slopes: Floats,
    sds: Floats,
    pruning: _Pruning,
    work: Floats,
    rng: Generator,
) -> None:
    """Draw the slopes and `sd`s given the seen tips. The other tips, the ancestors and the noise are integrated out."""
    tips, others = len(seen), len(model.kind) - 1
    centred, errors, column, raw, raw_errors = work[0], work[1], work[2], work[3, :tips], work[4, :tips]
    for tip in range(tips):
        raw[tip] = raw_errors[tip] = state.values[row, tip] - state.root[row]
    for a in range(len(slopes)):
        _add(raw_errors, -slopes[a], white[a])
    count = _weigh(tree, seen, (sds[1] / sds[0]) ** 2, pruning)
    terms, now = _terms(model, state, row, count), _row(slopes, others, sds)
    if model.residual:
        now = _split(tree, seen, raw, raw_errors, now, terms, pruning, column, rng)
    _contrast(tree, pruning, raw, centred)
    _contrast(tree, pruning, raw_errors, errors)
    now = _with_sums(now, _dot(errors, errors), _dot(errors, centred), _dot(centred, centred))
    for a in range(len(slopes)):
        _contrast(tree, pruning, white[a], column)
        size = _dot(column, column)
        across = -_dot(column, centred) if terms.kind == UNORDERED else 0.0
        line = _slope_line(slopes[a], a >= others, (-2 * _dot(column, errors), size), across)
        step = _slice(now, line, terms, 4 * now.sd / math.sqrt(size + 1), -np.inf, np.inf, rng)
        now = _moved(now, line, step)
        slopes[a] += step
        _add(errors, -step, column)
    line = _Line((0.0, 0.0), (0.0, 0.0), (0.0, 0.0), 0.0, 1.0)
    now = _moved(now, line, _slice(now, line, terms, 3 / math.sqrt(count + 1), -np.inf, np.inf, rng))
    sds[0], sds[1] = now.sd, now.noise_sd


@leaf
def _split(
    tree: Branches,
    seen: Flags,
    values: Floats,
    errors: Floats,
    now: _Row,
    terms: _Terms,
    pruning: _Pruning,
    room: Floats,
    rng: Generator,
) -> _Row:
    """Metropolis steps between the tree's `sd` and the noise's, of many sizes. `pruning` is left to match."""
    height = -np.inf
    for attempt in range(4):
        step = _any_step(len(seen), rng) if attempt else 0.0
        share = rng.random()
        sd, noise_sd = now.sd * math.exp(-share * step), now.noise_sd * math.exp((1 - share) * step)
        _weigh(tree, seen, (noise_sd / sd) ** 2, pruning)
        # An unordered row's errors are those of its values times `s`.
        excess = math.sqrt(now.explained + now.noise_explained + sd * sd + noise_sd * noise_sd) - 1
        for tip in range(len(seen)):
            room[tip] = errors[tip] + (excess * values[tip] if terms.kind == UNORDERED else 0.0)
        _contrast(tree, pruning, room[: len(seen)], room)
        new = _Row(now.explained, now.noise_explained, sd, noise_sd, _dot(room, room), 0.0, 0.0)
        new_height = _log_density(new, terms) + _log_product(pruning.weight)
        if attempt == 0 or new_height > height - rng.standard_exponential():
            now, height = new, new_height
    _weigh(tree, seen, (now.noise_sd / now.sd) ** 2, pruning)
    return now


@leaf
def _shear(
    model: Model, state: State, row: int, bounds: Floats, white: Floats, slopes: Floats, sds: Floats, rng: Generator
) -> None:
    """Change each slope and carry the liabilities along, as far as the states allow.

    The errors stay as they are, so only the prior counts. This takes long steps where `_regress` takes short ones: when
    a trait has changed only a few times on a large tree.
    """
    others, values = len(model.kind) - 1, state.values[row]
    terms, now = _terms(model, state, row, 0), _row(slopes, others, sds)
    for a in range(len(slopes)):
        least, most, column = -np.inf, np.inf, white[a]
        for tip in range(len(values)):
            inverse = 1 / column[tip]
            down, up = (bounds[0, tip] - values[tip]) * inverse, (bounds[1, tip] - values[tip]) * inverse
            least, most = max(least, min(down, up)), min(most, max(down, up))
        if least < 0 < most:
            line = _slope_line(slopes[a], a >= others, (0.0, 0.0), 0.0)
            step = _slice(now, line, terms, 2 * (now.sd + now.noise_sd), least, most, rng)
            now = _moved(now, line, step)
            slopes[a] += step
            _add(values, step, column)


@leaf
def _turn(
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
    """`_shear` for an unordered row, by Metropolis steps, since its values are divided by the changing `s`."""
    others, values, root = len(model.kind) - 1, state.values[row], state.root[row]
    terms, now, centred = _terms(model, state, row, 0), _row(slopes, others, sds), work[0]
    height, scale = _log_density(now, terms), math.sqrt(_total(now))
    for tip in range(len(values)):
        centred[tip] = (values[tip] - root) * scale
    for a in range(len(slopes)):
        step = (now.sd + now.noise_sd) * _any_step(len(values), rng)
        new = _moved(now, _slope_line(slopes[a], a >= others, (0.0, 0.0), 0.0), step)
        new_height, shrink = _log_density(new, terms), 1 / math.sqrt(_total(new))
        likely = new_height > height - rng.standard_exponential()
        if likely and _set_if_allowed(values, bounds, root, shrink, centred, shrink * step, white[a]):
            now, height = new, new_height
            slopes[a] += step
            _add(centred[: len(values)], step, white[a])


@leaf
def _reweigh(state: State, row: int, bounds: Floats, rng: Generator) -> None:
    """Change a liability's heritability and carry it along, which `_split` does slowly when the noise is slight."""
    scales, own, noise = state.scales, state.deviations[0, row], state.deviations[1, row]
    for _ in range(4):
        ratio = scales[1, row] / scales[0, row] * math.exp(_any_step(len(own), rng))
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
def _any_step(tips: int, rng: Generator) -> float:
    """A symmetric step whose size is anything from what the prior allows to what every tip together does."""
    return rng.standard_normal() * 2 * math.exp(-0.5 * math.log(tips + 1.0) * rng.random())


@leaf
def _stretch(
    model: Model,
    tree: Branches,
    state: State,
    row: int,
    between: int,
    seen: Flags,
    offset: Floats,
    sd: float,
    pruning: _Pruning,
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
    _contrast(tree, pruning, errors[:tips], errors)
    _contrast(tree, pruning, direction[:tips], direction)
    # The new width has the density `new^power exp(-linear change - quadratic change^2 / 2)`.
    power = _dot(counted, counted)
    linear = _dot(errors, direction) / sd**2 + (root * root_share + width) / PRIOR_SD**2
    quadratic = _dot(direction, direction) / sd**2 + (root_share**2 + 1) / PRIOR_SD**2
    change = 0.0
    for _ in range(3):
        least = (width + change) * math.exp(-rng.standard_exponential() / power) if power else 0.0
        change = _truncated(-linear / quadratic, quadratic**-0.5, least - width, np.inf, rng)
    for tip in range(tips):
        values[tip] += change * min(max((values[tip] - low) / width, 0.0), 1.0)
    state.root[row] += change * root_share
    for cut in range(between + 1, model.num_states[row]):
        cuts[cut] += change


@inlined
def _terms(model: Model, state: State, row: int, num_contrasts: int) -> _Terms:
    kind, count, located = model.kind[row], 0, 0.0
    if kind == ORDERED:
        count, located = model.num_states[row] - 1, state.root[row] ** 2
        for cut in range(1, count):
            located += (state.cuts[row, cut + 1] - state.cuts[row, cut]) ** 2
    return _Terms(kind, len(model.kind), model.residual, model.concentration, num_contrasts, count, located)


@inlined
def _row(slopes: Floats, others: int, sds: Floats) -> _Row:
    own, noise = slopes[:others], slopes[others:]
    return _Row(_dot(own, own), _dot(noise, noise), sds[0], sds[1], 0.0, 0.0, 0.0)


@inlined
def _total(now: _Row) -> float:
    """The square of `s`."""
    return now.explained + now.noise_explained + now.sd**2 + now.noise_sd**2


@inlined
def _with_sums(now: _Row, errors: float, errors_values: float, values: float) -> _Row:
    return _Row(now.explained, now.noise_explained, now.sd, now.noise_sd, errors, errors_values, values)


@inlined
def _slope_line(slope: float, of_noise: bool, errors: tuple[float, float], errors_values: float) -> _Line:
    if of_noise:
        return _Line((0.0, 0.0), (2 * slope, 1.0), errors, errors_values, 0.0)
    return _Line((2 * slope, 1.0), (0.0, 0.0), errors, errors_values, 0.0)


@inlined
def _moved(now: _Row, line: _Line, step: float) -> _Row:
    growth = math.exp(line.growth * step) if line.growth else 1.0
    return _Row(
        now.explained + step * (line.explained[0] + step * line.explained[1]),
        now.noise_explained + step * (line.noise_explained[0] + step * line.noise_explained[1]),
        now.sd * growth,
        now.noise_sd * growth,
        now.errors + step * (line.errors[0] + step * line.errors[1]),
        now.errors_values + step * line.errors_values,
        now.values,
    )


@leaf
def _log_density(now: _Row, terms: _Terms) -> float:
    """Of the slopes and the logarithms of the `sd`s, but for the contrasts' weights."""
    own, noise = now.sd**2, now.noise_sd**2
    variance, noise_variance = own + now.explained, noise + now.noise_explained
    total = variance + noise_variance
    if own < _LEAST_SHARE * variance or noise < _LEAST_SHARE * noise_variance:
        return -np.inf
    log_own, log_total = math.log(own), math.log(total)
    if terms.residual:
        height = terms.concentration * (log_own + math.log(noise)) - 2 * log_total
        height -= (terms.concentration + (terms.num_rows - 3) / 2) * math.log(variance * noise_variance)
    else:
        height = terms.concentration * log_own - (terms.concentration + (terms.num_rows - 1) / 2) * log_total
    height -= (terms.num_located * log_total + terms.located / (PRIOR_SD**2 * total)) / 2
    if terms.kind == UNORDERED:
        excess = math.sqrt(total) - 1
        errors = now.errors + excess * (2 * now.errors_values + excess * now.values)
        return height - (terms.num_contrasts * (log_own - log_total) + errors / own) / 2
    return height - (terms.num_contrasts * log_own + now.errors / own) / 2


@leaf
def _slice(now: _Row, line: _Line, terms: _Terms, width: float, least: float, most: float, rng: Generator) -> float:
    """A step along a line by slice sampling, with stepping out and shrinkage."""
    level = _log_density(now, terms) - rng.standard_exponential()
    if not math.isfinite(level):
        return 0.0
    left = -width * rng.random()
    right, leftward = left + width, int(_MOST_STEPS * rng.random())
    for _ in range(leftward):
        if left <= least or not _log_density(_moved(now, line, left), terms) > level:
            break
        left -= width
    for _ in range(_MOST_STEPS - 1 - leftward):
        if right >= most or not _log_density(_moved(now, line, right), terms) > level:
            break
        right += width
    left, right = max(left, least), min(right, most)
    for _ in range(100):
        step = left + (right - left) * rng.random()
        if _log_density(_moved(now, line, step), terms) > level:
            return step
        left, right = (step, right) if step < 0 else (left, step)
    return 0.0


# Moves of the liabilities


@leaf
def _redraw(
    kind: int,
    tree: Branches,
    state: State,
    row: int,
    bounds: Floats,
    seen: Flags,
    offset: Floats,
    sds: Floats,
    pruning: _Pruning,
    work: Floats,
    rng: Generator,
) -> None:
    """Draw the root, the ancestors and the unseen tips given the seen ones; and then move those within their states."""
    values, tips, sd, noise_sd = state.values[row], len(seen), sds[0], sds[1]
    walk, below, above, shifts, noise = work[0], work[1], work[2], work[3], work[4]
    for tip in range(tips):
        noise[tip] = values[tip] - offset[1, tip]
    _estimate(tree, pruning, noise[:tips])
    variance, root_precision = pruning.variance[-1] * sd * sd, 0.0 if kind == CONTINUOUS else PRIOR_SD**-2
    if variance < np.inf:
        trust = 1 / (1 + variance * root_precision)
        walk[-1] = trust * pruning.mean[-1] + math.sqrt(trust * variance) * rng.standard_normal()
    else:
        walk[-1] = PRIOR_SD * rng.standard_normal()
    _descend(tree, pruning, sd, walk, rng)
    for tip in range(tips):
        centre = walk[tip] + offset[1, tip]
        if noise_sd > 0 and bounds[0, tip] < bounds[1, tip]:
            values[tip] = _truncated(centre, noise_sd, bounds[0, tip], bounds[1, tip], rng)
        elif bounds[0, tip] < bounds[1, tip]:
            values[tip] = centre
        noise[tip] = values[tip] - centre
    if kind != CONTINUOUS:
        for tip in range(tips):
            below[tip], above[tip] = bounds[0, tip] - values[tip], bounds[1, tip] - values[tip]
        _shift_clades(tree, tips, walk, sd, (0.0, PRIOR_SD), below, above, shifts, rng)
        walk[-1] += shifts[-1]
        for tip in range(tips):
            walk[tip] += shifts[tip]
            values[tip] = min(max(values[tip] + shifts[tip], bounds[0, tip]), bounds[1, tip])
    state.root[row] = walk[-1]
    inverse = 1 / state.scales[0, row]
    for tip in range(tips):
        state.deviations[0, row, tip] = (walk[tip] - walk[-1] + offset[0, tip]) * inverse
    if noise_sd > 0:
        for tip in range(tips):
            state.deviations[1, row, tip] = (noise[tip] + offset[1, tip] - offset[0, tip]) / state.scales[1, row]


@leaf
def _shift_clades(
    tree: Branches,
    tips: int,
    walk: Floats,
    sd: float,
    prior: tuple[float, float],
    below: Floats,
    above: Floats,
    shifts: Floats,
    rng: Generator,
) -> None:
    """Draw the change along each branch in turn, and carry its clade along. Short branches do not slow this.

    `prior` is the root's mean and standard deviation. `below` and `above` start with how far each tip may move, and
    `shifts` ends with how far each node has.
    """
    root = len(walk) - 1
    for node in range(tips, root + 1):
        below[node], above[node] = -np.inf, np.inf
    for node in range(root):
        parent, shift = tree.parents[node], 0.0
        if tree.lengths[node] > 0 and below[node] < above[node]:
            spread = sd * math.sqrt(tree.lengths[node])
            shift = _truncated(walk[parent] - walk[node], spread, below[node], above[node], rng)
        shifts[node] = shift
        below[parent], above[parent] = max(below[parent], below[node] - shift), min(above[parent], above[node] - shift)
    shifts[root] = _truncated(prior[0] - walk[root], prior[1], below[root], above[root], rng)
    for node in range(root - 1, -1, -1):
        shifts[node] += shifts[tree.parents[node]]


@inlined
def _truncated(mean: float, sd: float, lower: float, upper: float, rng: Generator) -> float:
    """A normal variable within an interval."""
    drawn = mean + sd * rng.standard_normal()
    if lower <= drawn <= upper:
        return drawn
    if lower + upper > 2 * mean:
        return lower + sd * _depth((lower - mean) / sd, (upper - lower) / sd, rng)
    return upper - sd * _depth((mean - upper) / sd, (upper - lower) / sd, rng)


@leaf
def _depth(near: float, width: float, rng: Generator) -> float:
    """How far a standard normal variable lies into an interval, from the end that is nearer to 0. By rejection."""
    if not (width > 0 and math.isfinite(near)):
        return 0.0
    if width * max(near, 0.5) < 1:
        while True:
            depth = width * rng.random()
            if 2 * rng.standard_exponential() >= (near + depth) ** 2 - max(near, 0.0) ** 2:
                return depth
    if near < 0.3:
        while True:
            drawn = rng.standard_normal()
            depth = (abs(drawn) if near > 0 else drawn) - near
            if 0 <= depth <= width:
                return depth
    excess = 2 / (near + math.sqrt(near * near + 4))
    while True:
        depth = rng.standard_exponential() / (near + excess)
        if depth <= width and 2 * rng.standard_exponential() >= (depth - excess) ** 2:
            return depth


# Brownian motion on the tree, seen at every tip. These serve other files, which cannot call the passes below.


@compiled
def draw_nodes(tree: Branches, factor: Floats, deviations: Floats, rng: Generator) -> Floats:
    """`[rows, nodes]` Brownian motions from 0, given their values at the tips and their Cholesky factor."""
    (rows, tips), nodes = deviations.shape, len(tree.parents)
    pruning, _ = _all_seen(tree, tips, 0.0)
    drawn, bridge, zeros = np.zeros((rows, nodes)), np.zeros(nodes), np.zeros(tips)
    for row in range(rows):
        # The mean, by a descent with no spread; then independent bridges, mixed by the factor.
        _estimate(tree, pruning, deviations[row])
        _descend(tree, pruning, 0.0, bridge, rng)
        _add(drawn[row], 1.0, bridge)
        _estimate(tree, pruning, zeros)
        _descend(tree, pruning, 1.0, bridge, rng)
        for later in range(row, rows):
            _add(drawn[later], factor[later, row], bridge)
    return drawn


@compiled
def denoise(tree: Branches, values: Floats, noises: Floats, rng: Generator) -> Floats:
    """`[rows, tips]` Standard Brownian motions from 0, given their sums with noise of these variances."""
    (rows, tips), walk = values.shape, np.zeros(len(tree.parents))
    drawn = np.zeros((rows, tips))
    for row in range(rows):
        pruning, _ = _all_seen(tree, tips, noises[row])
        _estimate(tree, pruning, values[row])
        _descend(tree, pruning, 1.0, walk, rng)
        _add(drawn[row], 1.0, walk)
    return drawn


@compiled
def estimate_roots(tree: Branches, values: Floats) -> tuple[Floats, float]:
    """Each row's least-squares root, and its variance at rate 1."""
    (pruning, _), roots = _all_seen(tree, values.shape[1], 0.0), np.zeros(len(values))
    for row in range(len(values)):
        _estimate(tree, pruning, values[row])
        roots[row] = pruning.mean[-1]
    return roots, pruning.variance[-1]


@compiled
def scatter(tree: Branches, deviations: Floats) -> tuple[Floats, Ints]:
    """For each part, the rows' sums of squares and products of independent terms, and the number of those terms."""
    parts, rows, tips = deviations.shape
    (pruning, count), contrasts = _all_seen(tree, tips, 0.0), np.zeros((rows, len(tree.parents)))
    products, counts = np.zeros((parts, rows, rows)), np.full(parts, tips)
    counts[0] = count
    for row in range(rows):
        _contrast(tree, pruning, deviations[0, row], contrasts[row])
        for part in range(parts):
            terms = deviations[1] if part else contrasts
            for other in range(row + 1):
                products[part, row, other] = products[part, other, row] = _dot(terms[row], terms[other])
    return products, counts


@compiled
def slide(
    tree: Branches, start: Floats, sd: float, limits: Floats, prior: tuple[float, float], count: int, rng: Generator
) -> tuple[Floats, float]:
    """How far the tips and the root move in `count` passes. `limits` are the tips', and `prior` is the root's."""
    tips, work = len(start), np.zeros((5, len(tree.parents)))
    (pruning, _), moved = _all_seen(tree, tips, 0.0), np.zeros(tips)
    walk, below, above, shifts, now = work[0], work[1], work[2], work[3], work[4, :tips]
    for _ in range(count):
        for tip in range(tips):
            now[tip] = start[tip] + moved[tip]
            below[tip], above[tip] = limits[0, tip] - moved[tip], limits[1, tip] - moved[tip]
        _estimate(tree, pruning, now)
        _descend(tree, pruning, sd, walk, rng)
        _shift_clades(tree, tips, walk, sd, prior, below, above, shifts, rng)
        _add(moved, 1.0, shifts)
        walk[-1] += shifts[-1]
    return moved, walk[-1]


@compiled
def _all_seen(tree: Branches, tips: int, noise: float) -> tuple[_Pruning, int]:
    nodes = len(tree.parents)
    pruning = _Pruning(np.empty(nodes), np.empty(nodes), np.empty(nodes), np.empty(nodes))
    return pruning, _weigh(tree, np.ones(tips, np.bool_), noise, pruning)


# Passes over the tree


@leaf
def _weigh(tree: Branches, seen: Flags, noise: float, pruning: _Pruning) -> int:
    """Prepare for pruning, at rate 1 and with this variance at the tips. Gives the number of contrasts."""
    variance, root, count = pruning.variance, len(tree.parents) - 1, 0
    for node in range(root + 1):
        variance[node] = noise if node < len(seen) and seen[node] else np.inf
    for node in range(root):
        parent = tree.parents[node]
        own, earlier, share, weight = variance[node] + tree.lengths[node], variance[parent], 0.0, 0.0
        if own < np.inf and earlier == np.inf:
            share, variance[parent] = 1.0, own
        elif 0 < own + earlier < np.inf:
            inverse = 1 / (own + earlier)
            share, weight = earlier * inverse, math.sqrt(inverse)
            variance[parent] = own * share
            count += 1
        pruning.share[node], pruning.weight[node] = share, weight
    pruning.weight[root] = 1 / math.sqrt(variance[root]) if variance[root] > 0 else 0.0
    return count + (pruning.weight[root] > 0)


@inlined
def _start(mean: Floats, values: Floats) -> None:
    for node in range(len(values)):
        mean[node] = values[node]
    for node in range(len(values), len(mean)):
        mean[node] = 0.0


@leaf
def _estimate(tree: Branches, pruning: _Pruning, values: Floats) -> None:
    """Estimate each node from its own clade."""
    mean = pruning.mean
    _start(mean, values)
    for node in range(len(mean) - 1):
        parent = tree.parents[node]
        mean[parent] += pruning.share[node] * (mean[node] - mean[parent])


@leaf
def _contrast(tree: Branches, pruning: _Pruning, values: Floats, contrasts: Floats) -> None:
    """The same, with the standardised contrasts. The last is against a root of 0. They may overwrite `values`."""
    mean = pruning.mean
    _start(mean, values)
    for node in range(len(mean) - 1):
        parent = tree.parents[node]
        difference = mean[node] - mean[parent]
        mean[parent] += pruning.share[node] * difference
        contrasts[node] = pruning.weight[node] * difference
    contrasts[-1] = pruning.weight[-1] * mean[-1]


@leaf
def _descend(tree: Branches, pruning: _Pruning, sd: float, walk: Floats, rng: Generator) -> None:
    """Draw every node, given the root in `walk` and the estimates in `pruning`."""
    for node in range(len(walk) - 2, -1, -1):
        start, length = walk[tree.parents[node]], tree.lengths[node]
        if length == 0:
            walk[node] = start
        elif pruning.variance[node] == 0:
            walk[node] = pruning.mean[node]
        else:
            pull = length / (length + pruning.variance[node])
            spread = sd * math.sqrt(length * (1 - pull))
            walk[node] = start + pull * (pruning.mean[node] - start) + spread * rng.standard_normal()


# Vectors


@inlined
def _add(target: Floats, factor: float, source: Floats) -> None:
    for at in range(len(target)):
        target[at] += factor * source[at]


@leaf
def _dot(first: Floats, second: Floats) -> float:
    """Over the length of the first. Four sums, so that one addition need not wait for the last."""
    a = b = c = d = 0.0
    whole = len(first) - len(first) % 4
    for at in range(0, whole, 4):
        a += first[at] * second[at]
        b += first[at + 1] * second[at + 1]
        c += first[at + 2] * second[at + 2]
        d += first[at + 3] * second[at + 3]
    for at in range(whole, len(first)):
        a += first[at] * second[at]
    return a + b + c + d


@leaf
def _log_product(weights: Floats) -> float:
    """Of those that are not 0."""
    total, product = 0.0, 1.0
    for weight in weights:
        if weight > 0:
            product *= weight
            if not 1e-100 < product < 1e100:
                total, product = total + math.log(product), 1.0
    return total + math.log(product)
