"""The arithmetic of `pruning.markov`, one slot at a time, with its gradient.

With `speed` the fastest rate of leaving, the chain takes steps of the matrix `1 + generator / speed` at the times of a
Poisson process. A branch is a whole number of mean waits, which are taken from a table of squares, and a remainder,
which is a short sum over the number of steps. Every term is positive, so small probabilities keep their digits.
"""

import math

import numpy as np

from torchthresh.compiled import Floats, Ints, compiled, inlined, leaf
from torchthresh.pruning.lanes import fused, load, splat, store
from torchthresh.pruning.topology import Topology

# A chain has settled after this many doublings of the mean wait.
_MOST_SQUARES = 50
# The terms of a Poisson sum of mean 1 that count, and the share below which a term does not.
_TERMS, _NEGLIGIBLE = 18, 1e-15
_INVERSES = 1 / np.arange(1, 400)
MOST_STATES = len(_INVERSES) - _TERMS - 2


class Pruner:
    """One tree, with scratch space for a chain of `size` states."""

    def __init__(self, topology: Topology, size: int) -> None:
        self._tree = topology.left, topology.right, topology.branch
        slots, width = len(topology.left), -(-size * size // 4) * 4
        self._scratch = np.empty((3, slots + 1, size)), np.empty(slots * width), np.empty((slots, 3))

    def run(
        self, generator: Floats, lengths: Floats, factors: Floats, root: Floats, with_gradient: bool
    ) -> tuple[Floats, list[Floats]]:
        """Each argument has a flat row for each problem, as has its gradient. A `root` of NaN is FitzJohn's."""
        inputs = generator, lengths, factors, root
        values = np.empty(len(generator))
        gradients = [np.zeros((len(values), each.shape[1] if with_gradient else 0)) for each in inputs]
        _each(*self._tree, *inputs, *self._scratch, values, *gradients)
        return values, gradients


@compiled
def _each(
    left: Ints,
    right: Ints,
    branch: Ints,
    generators: Floats,
    lengths: Floats,
    factors: Floats,
    roots: Floats,
    messages: Floats,
    matrices: Floats,
    notes: Floats,
    values: Floats,
    by_generators: Floats,
    by_lengths: Floats,
    by_factors: Floats,
    by_roots: Floats,
) -> None:
    size, top = messages.shape[2], len(left) - 2
    width, count = len(matrices) // len(left), _TERMS + size
    powers, squares = np.zeros(count * width), np.zeros((_MOST_SQUARES + 1, size, size))
    chances, path = np.empty(count), np.empty((_MOST_SQUARES + 2, size))
    own, sent, outside = messages[0], messages[1], messages[2]
    closed = size == 2 and not by_roots.shape[1]
    for row in range(len(values)):
        generator, longest, speed = generators[row], 0.0, 0.0
        for node in range(lengths.shape[1]):
            longest = max(longest, lengths[row, node])
        for i in range(size):
            speed = max(speed, -generator[i * size + i])
        speed = max(speed, 1e-3 / max(longest, 1e-200))
        levels = _tabulate(generator, speed, longest, size, width, powers, squares, chances)
        tables = powers, squares, chances, path, matrices, notes
        values[row] = _inside(left, right, branch, lengths[row], speed, factors[row], own, sent, *tables, closed)

        total, first, second = 0.0, 0.0, 0.0
        for i in range(size):
            total += roots[row, i] * sent[top, i]
            first, second = first + sent[top, i], second + sent[top, i] ** 2
        weighted = not math.isnan(roots[row, 0])
        values[row] += np.log(total if weighted else second / first)
        if not (by_roots.shape[1] and math.isfinite(values[row])):
            continue
        for i in range(size):
            outside[top, i] = roots[row, i] / total if weighted else 2 * sent[top, i] / second - 1 / first
            by_roots[row, i] = sent[top, i] / total if weighted else 0.0
        by_powers, by_squares = np.zeros(count * width), np.zeros((levels, size, size))
        slopes = by_powers, by_squares, by_lengths[row], by_factors[row]
        _outside(left, right, branch, generator, own, sent, outside, *tables, *slopes, np.zeros(width))
        _untabulate(speed, size, width, powers, squares, chances, by_powers, by_squares, by_generators[row])


@inlined
def _poisson(mean: float, size: int, chances: Floats) -> int:
    """Gives the number of terms. The furthest state may need `size - 1` steps before its own sum begins."""
    chances[0], share, count = math.exp(-mean), 1.0, 1
    while count < len(chances) and (count <= size or share > _NEGLIGIBLE):
        chances[count] = chances[count - 1] * (mean * _INVERSES[count - 1])
        if count >= size:
            share *= mean * _INVERSES[count - size + 1]
        count += 1
    return count


@leaf
def _tabulate(
    generator: Floats,
    speed: float,
    longest: float,
    size: int,
    width: int,
    powers: Floats,
    squares: Floats,
    chances: Floats,
) -> int:
    """The powers of a step, and the matrix for each power of two of the mean wait. Gives the number of those."""
    for i in range(size):
        for j in range(size):
            powers[i * size + j] = 1.0 if i == j else 0.0
            powers[width + i * size + j] = powers[i * size + j] + generator[i * size + j] / speed
    for k in range(2, len(chances)):
        for i in range(size):
            for j in range(size):
                total = 0.0
                for via in range(size):
                    total += powers[(k - 1) * width + i * size + via] * powers[width + via * size + j]
                powers[k * width + i * size + j] = total
    levels, count = 0, _poisson(1.0, size, chances)
    while levels <= _MOST_SQUARES and 2.0**levels <= speed * longest:
        for i in range(size):
            whole = 0.0
            for j in range(size):
                total = 0.0
                for k in range(size if levels else count):
                    if levels:
                        total += squares[levels - 1, i, k] * squares[levels - 1, k, j]
                    else:
                        total += chances[k] * powers[k * width + i * size + j]
                squares[levels, i, j], whole = total, whole + total
            for j in range(size):
                squares[levels, i, j] /= whole
        levels += 1
    return levels


@inlined
def _climb(slot: int, waits: int, own: Floats, matrices: Floats, at: int, squares: Floats, path: Floats) -> int:
    """Carry a slot's message up its branch. `path` gets it after each factor, and the result is the last one's row."""
    size, last, level = own.shape[1], 0, 0
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += matrices[at + i * size + j] * own[slot, j]
        path[0, i] = total
    while waits >> level:
        if waits >> level & 1:
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += squares[level, i, j] * path[last, j]
                path[last + 1, i] = total
            last += 1
        level += 1
    return last


@leaf
def _inside(
    left: Ints,
    right: Ints,
    branch: Ints,
    lengths: Floats,
    speed: float,
    factors: Floats,
    own: Floats,
    sent: Floats,
    powers: Floats,
    squares: Floats,
    chances: Floats,
    path: Floats,
    matrices: Floats,
    notes: Floats,
    closed: bool,
) -> float:
    """The log of what the messages were divided by. `notes` keeps each slot's waits, their remainder, and its scale.

    With two states and no gradient, a branch has a `closed` form.
    """
    size, width, log_scale = own.shape[1], len(matrices) // len(left), 0.0
    for i in range(size):
        sent[len(left), i] = 1.0  # The last row is what a child of index -1 sends.
    for slot in range(len(left) - 1):
        largest = 0.0
        for i in range(size):
            if left[slot] < 0:
                own[slot, i] = factors[branch[slot] * size + i]
            else:
                own[slot, i] = sent[left[slot], i] * sent[right[slot], i]
            largest = max(largest, own[slot, i])
        notes[slot, 2] = 1.0
        if 0 < largest < 1e-20:
            notes[slot, 2], log_scale = 1 / largest, log_scale + math.log(largest)
            for i in range(size):
                own[slot, i] /= largest
        time = min(speed * lengths[branch[slot]], 2.0**_MOST_SQUARES) if branch[slot] >= 0 else 0.0
        if closed:
            up, down = powers[width + 1], powers[width + 2]
            both = max(up + down, 1e-300)
            gone = -math.expm1(-both * time)
            kept = 1 - gone if gone < 0.5 else math.exp(-both * time)
            mixed = gone * (down * own[slot, 0] + up * own[slot, 1]) / both
            sent[slot, 0], sent[slot, 1] = kept * own[slot, 0] + mixed, kept * own[slot, 1] + mixed
            continue
        waits = int(time)
        notes[slot, 0], notes[slot, 1] = waits, time - waits
        count, at = _poisson(time - waits, size, chances), slot * width
        for cell in range(0, width, 4):
            total = splat(0.0)
            for k in range(count):
                total = fused(splat(chances[k]), load(powers, k * width + cell), total)
            store(matrices, at + cell, total)
        last = _climb(slot, waits, own, matrices, at, squares, path)
        for i in range(size):
            sent[slot, i] = path[last, i]
    return log_scale


@leaf
def _outside(
    left: Ints,
    right: Ints,
    branch: Ints,
    generator: Floats,
    own: Floats,
    sent: Floats,
    outside: Floats,
    powers: Floats,
    squares: Floats,
    chances: Floats,
    path: Floats,
    matrices: Floats,
    notes: Floats,
    by_powers: Floats,
    by_squares: Floats,
    by_lengths: Floats,
    by_factors: Floats,
    by_matrix: Floats,
) -> None:
    """The adjoint of `_inside`. The last row of `outside` is scratch."""
    size, width, spare = own.shape[1], len(by_matrix), len(left)
    for slot in range(len(left) - 2, -1, -1):
        waits, at = int(notes[slot, 0]), slot * width
        if branch[slot] >= 0:
            total = 0.0
            for i in range(size):
                for j in range(size):
                    total += outside[slot, i] * generator[i * size + j] * sent[slot, j]
            by_lengths[branch[slot]] = total
        last = _climb(slot, waits, own, matrices, at, squares, path) if waits else 0
        for level in range(len(by_squares) - 1 if waits else -1, -1, -1):
            if waits >> level & 1:
                last -= 1
                for j in range(size):
                    total = 0.0
                    for i in range(size):
                        by_squares[level, i, j] += outside[slot, i] * path[last, j]
                        total += outside[slot, i] * squares[level, i, j]
                    outside[spare, j] = total
                for j in range(size):
                    outside[slot, j] = outside[spare, j]
        for j in range(size):
            total = 0.0
            for i in range(size):
                by_matrix[i * size + j] = outside[slot, i] * own[slot, j]
                total += outside[slot, i] * matrices[at + i * size + j]
            total *= notes[slot, 2]
            if left[slot] < 0:
                by_factors[branch[slot] * size + j] = total
            else:
                outside[left[slot], j] = total * sent[right[slot], j]
                outside[right[slot], j] = total * sent[left[slot], j]
        for k in range(1, _poisson(notes[slot, 1], size, chances)):
            for cell in range(0, width, 4):
                store(
                    by_powers,
                    k * width + cell,
                    load(by_powers, k * width + cell) + splat(chances[k]) * load(by_matrix, cell),
                )


@leaf
def _untabulate(
    speed: float,
    size: int,
    width: int,
    powers: Floats,
    squares: Floats,
    chances: Floats,
    by_powers: Floats,
    by_squares: Floats,
    by_generator: Floats,
) -> None:
    """The adjoint of `_tabulate`."""
    count = _poisson(1.0, size, chances)
    for level in range(len(by_squares) - 1, -1, -1):
        for i in range(size):
            for j in range(size):
                slope = by_squares[level, i, j]
                for k in range(size if level else count):
                    if level:
                        by_squares[level - 1, i, k] += slope * squares[level - 1, k, j]
                        by_squares[level - 1, k, j] += slope * squares[level - 1, i, k]
                    else:
                        by_powers[k * width + i * size + j] += slope * chances[k]
    for k in range(len(chances) - 1, 0, -1):
        for i in range(size):
            for j in range(size):
                slope = by_powers[k * width + i * size + j]
                for via in range(size):
                    by_powers[(k - 1) * width + i * size + via] += slope * powers[width + via * size + j]
                    by_generator[via * size + j] += slope * powers[(k - 1) * width + i * size + via] / speed
