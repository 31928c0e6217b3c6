"""The inside and outside passes as compiled loops: the arithmetic of `fourier` and `series`, one slot at a time.

These kernels call each other, so they share a file (see `compiled`). They are written on short vectors, `lanes`.
A series of `count` coefficients at `at` in a float array has its real parts there, and its imaginary parts at
`at + gap`. Counts are multiples of 4.
"""

import cmath
import math

import numpy as np

from torchthresh.compiled import Floats, Ints, compiled, inlined, leaf
from torchthresh.pruning.lanes import Lanes, fused, lanes, load, negated, reverse, splat, store, total, transpose

PAD = 8
"""Spare floats after each half of a scratch series."""
SERIES_RADIUS, SERIES_TERMS = 0.5, 15
"""Where the closed form of `power_integrals` cancels, and the terms of the expansion that replaces it there."""
_TIP, _ORIGIN = 0, 4
# Recurrences start afresh this often, so that their rounding does not build up.
_RUN = 256
_NEGLIGIBLE_EXPONENT = 40.0


@inlined
def _times(ar: Lanes, ai: Lanes, br: Lanes, bi: Lanes) -> tuple[Lanes, Lanes]:
    return fused(ar, br, negated(ai * bi)), fused(ar, bi, ai * br)


@inlined
def _get(x: Floats, at: int, gap: int) -> tuple[Lanes, Lanes]:
    return load(x, at), load(x, at + gap)


@inlined
def _put(x: Floats, at: int, gap: int, z: tuple[Lanes, Lanes]) -> None:
    store(x, at, z[0])
    store(x, at + gap, z[1])


@inlined
def _table(tables: Ints, length: int) -> int:
    """Where the twiddles for a length start. See `executor.twiddles`."""
    power = 0
    while length >> power > 3:
        power += 1
    return tables[2 * power + (length >> power) - 2]


@inlined
def _butterfly(
    a: tuple[Lanes, Lanes], b: tuple[Lanes, Lanes], c: tuple[Lanes, Lanes], d: tuple[Lanes, Lanes]
) -> tuple[tuple[Lanes, Lanes], ...]:
    """The transform of length 4 with the root +i. Swapping `b` and `d` gives that with -i."""
    sr, si, tr, ti = a[0] + c[0], a[1] + c[1], a[0] - c[0], a[1] - c[1]
    ur, ui, vr, vi = b[0] + d[0], b[1] + d[1], b[0] - d[0], b[1] - d[1]
    return (sr + ur, si + ui), (tr - vi, ti + vr), (sr - ur, si - ui), (tr + vi, ti - vr)


@inlined
def _butterfly3(
    a: tuple[Lanes, Lanes], b: tuple[Lanes, Lanes], c: tuple[Lanes, Lanes]
) -> tuple[tuple[Lanes, Lanes], ...]:
    sr, si, half, height = b[0] + c[0], b[1] + c[1], splat(0.5), splat(math.sqrt(0.75))
    mr, mi, dr, di = a[0] - half * sr, a[1] - half * si, height * (b[0] - c[0]), height * (b[1] - c[1])
    return (a[0] + sr, a[1] + si), (mr - di, mi + dr), (mr + di, mi - dr)


@inlined
def _radix(length: int) -> int:
    """Factors 3 and 2 go first, to leave a power of 4."""
    return 3 if length % 3 == 0 else 4 if length & 0x5555555555555555 else 2


@leaf
def _stage(x: Floats, at: int, gap: int, count: int, length: int, twiddles: Floats, table: int, back: bool) -> None:
    """One stage of the FFT, on each run of `length`: decimation in frequency, or going `back`, its adjoint."""
    radix = _radix(length)
    span, half = length // radix, length // 2
    for run in range(at, at + count, length):
        for j in range(0, span, 4):
            i, (wr, wi) = run + j, _get(twiddles, table + j, half)
            if back:
                wi = negated(wi)
            a, b = _get(x, i, gap), _get(x, i + span, gap)
            if back:
                b = _times(b[0], b[1], wr, wi)
            if radix == 2:
                a, b = (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])
            else:
                c, (vr, vi) = _get(x, i + 2 * span, gap), _times(wr, wi, wr, wi)
                if back:
                    c = _times(c[0], c[1], vr, vi)
                if radix == 3:
                    a, b, c = _butterfly3(a, c, b) if back else _butterfly3(a, b, c)
                else:
                    d, (ur, ui) = _get(x, i + 3 * span, gap), _times(vr, vi, wr, wi)
                    a, b, c, d = _butterfly(a, _times(d[0], d[1], ur, ui), c, b) if back else _butterfly(a, b, c, d)
                    _put(x, i + 3 * span, gap, d if back else _times(d[0], d[1], ur, ui))
                _put(x, i + 2 * span, gap, c if back else _times(c[0], c[1], vr, vi))
            _put(x, i, gap, a)
            _put(x, i + span, gap, b if back else _times(b[0], b[1], wr, wi))


@leaf
def _last_stage(x: Floats, at: int, gap: int, count: int, back: bool) -> None:
    """Transforms of length 4 lie within a vector, so four are transposed.

    They stay so: the grid's order is immaterial.
    """
    for i in range(at, at + count, 16):
        a, b, c, d = _get(x, i, gap), _get(x, i + 4, gap), _get(x, i + 8, gap), _get(x, i + 12, gap)
        if back:
            a, b, c, d = _butterfly(a, d, c, b)
        re, im = transpose(a[0], b[0], c[0], d[0]), transpose(a[1], b[1], c[1], d[1])
        a, b, c, d = (re[0], im[0]), (re[1], im[1]), (re[2], im[2]), (re[3], im[3])
        if not back:
            a, b, c, d = _butterfly(a, b, c, d)
        _put(x, i, gap, a)
        _put(x, i + 4, gap, b)
        _put(x, i + 8, gap, c)
        _put(x, i + 12, gap, d)


@leaf
def _fold(x: Floats, at: int, gap: int, count: int, twiddles: Floats, table: int, back: bool) -> None:
    """Between a real series and the complex one whose values are its even points plus i times its odd points."""
    x[at + count], x[at + gap + count] = (x[at], x[at + gap]) if back else (0.0, 0.0)
    for k in range(0, count // 2, 4):
        (ar, ai), (br, bi) = _get(x, at + k, gap), _get(x, at + count - k - 3, gap)
        br, bi, (wr, wi) = reverse(br), reverse(bi), _get(twiddles, table + k, count)
        sr = ar + br
        si = ai - bi
        (dr, di) = _times(ar - br, ai + bi, negated(wi), negated(wr) if back else wr)
        _put(x, at + k, gap, (sr + dr, si + di))
        _put(x, at + count - k - 3, gap, (reverse(sr - dr), reverse(di - si)))
    x[at + count // 2] *= 2.0
    x[at + gap + count // 2] *= -2.0


@leaf
def _to_grid(x: Floats, at: int, gap: int, count: int, twiddles: Floats, tables: Ints) -> None:
    """In place, a series to its `2 * count` values, in an order that only `_from_grid` knows."""
    _fold(x, at, gap, count, twiddles, _table(tables, 2 * count), False)
    length = count
    while length > 4:
        _stage(x, at, gap, count, length, twiddles, _table(tables, length), False)
        length //= _radix(length)
    _last_stage(x, at, gap, count, False)


@leaf
def _from_grid(x: Floats, at: int, gap: int, count: int, twiddles: Floats, tables: Ints) -> None:
    """In place, values to their series times `4 * count`."""
    _last_stage(x, at, gap, count, True)
    length, power_of_two = 4, count // 3 if count % 3 == 0 else count
    while length < count:
        length *= 4 if 4 * length <= power_of_two else 2 if length < power_of_two else 3
        _stage(x, at, gap, count, length, twiddles, _table(tables, length), True)
    _fold(x, at, gap, count, twiddles, _table(tables, 2 * count), True)


@leaf
def _copy(source: Floats, start: int, source_gap: int, given: int, x: Floats, at: int, gap: int, count: int) -> None:
    """Copy a series, truncated or padded to `count`."""
    given = min(given, count)
    for k in range(0, given, 4):
        _put(x, at + k, gap, _get(source, start + k, source_gap))
    for k in range(given, count, 4):
        _put(x, at + k, gap, (splat(0.0), splat(0.0)))


@leaf
def _multiply(x: Floats, first: int, second: int, into: int, gap: int, count: int) -> None:
    for k in range(0, count, 4):
        a, b = _get(x, first + k, gap), _get(x, second + k, gap)
        _put(x, into + k, gap, (a[0] * b[0], a[1] * b[1]))


@inlined
def _fourth_power(less_one: float) -> float:
    square = less_one * (2 + less_one)
    return square * (2 + square)


@leaf
def _diffuse(
    source: Floats, start: int, source_gap: int, x: Floats, at: int, gap: int, count: int, variance: float, scale: float
) -> None:
    """Copy a series times `scale * exp(-variance k^2 / 2)`, which comes from two running products.

    Their ratios are kept less 1. On a short branch they are so near 1 that their rounding would grow as `k^2`.
    """
    q1 = math.expm1(-variance / 2)
    q4 = _fourth_power(q1)
    q8 = q4 * (2 + q4)
    q16 = q8 * (2 + q8)
    by_lane, step = lanes(0.0, q8, q16, q8 + q16 + q8 * q16), splat(q16 * (2 + q16))
    for first in range(0, count, _RUN):
        head, s1 = scale, 0.0
        if first:
            head, s1 = scale * math.exp(-variance * first * first / 2), math.expm1(-variance * first)
        s, s4 = 1 + s1, _fourth_power(s1)
        factor = splat(head) * lanes(1.0, s * (1 + q1), s * s * (1 + q4), s**3 * (1 + q8) * (1 + q1))
        ratio = splat(s4 + q16 + s4 * q16)
        ratio = ratio + by_lane + ratio * by_lane
        for k in range(first, min(first + _RUN, count), 4):
            re, im = _get(source, start + k, source_gap)
            _put(x, at + k, gap, (re * factor, im * factor))
            factor, ratio = fused(factor, ratio, factor), fused(ratio, step, ratio + step)


@leaf
def _jump(x: Floats, at: int, gap: int, count: int, duration: float, exponents: Floats, direction: float) -> None:
    """Multiply a series by `exp(duration * exponents)`, or in the `direction` -1 by its conjugate.

    The last exponent stands for all later ones too.
    """
    if not duration > 0:
        return
    size = 1.0
    for k in range(min(count, len(exponents))):
        size = math.exp(duration * exponents[k, 0])
        z = complex(x[at + k], x[at + gap + k]) * size
        if exponents[k, 1] != 0:
            turn = direction * duration * exponents[k, 1]
            z *= complex(math.cos(turn), math.sin(turn))
        x[at + k], x[at + gap + k] = z.real, z.imag
    for k in range(len(exponents), count):
        x[at + k] *= size
        x[at + gap + k] *= size


@inlined
def _turns(angle: float, first: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The cosine and sine of `angle` times `first` and the next three, and those of the step to the four after."""
    one = complex(math.cos(angle), math.sin(angle))
    two = one * one
    three, four = two * one, two * two
    cos, sin = lanes(1.0, one.real, two.real, three.real), lanes(0.0, one.imag, two.imag, three.imag)
    if first:
        cos, sin = _times(cos, sin, splat(math.cos(angle * first)), splat(math.sin(angle * first)))
    return cos, sin, splat(four.real), splat(four.imag)


@leaf
def _add_box(x: Floats, at: int, gap: int, count: int, slope: float, lower: float, upper: float, weight: float) -> None:
    """Add `weight` times `series.box`."""
    half, middle = (upper - lower) / 2, (upper + lower) / 2
    rate, height = splat(slope), splat(slope / math.tanh(slope * half))
    for first in range(0, count, _RUN):
        cos, sin, step_cos, step_sin = _turns(half, first)
        turn_re, turn_im, step_re, step_im = _turns(-middle, first)
        k = splat(float(first)) + lanes(0.0, 1.0, 2.0, 3.0)
        for i in range(at + first, at + min(first + _RUN, count), 4):
            scale = splat(weight) / (rate * rate + k * k)
            even, odd = cos * scale * rate, sin * scale * height
            (re, im) = _times(even * rate + odd * k, odd * rate - even * k, turn_re, turn_im)
            so_far = _get(x, i, gap)
            _put(x, i, gap, (so_far[0] + re, so_far[1] + im))
            cos, sin = _times(cos, sin, step_cos, step_sin)
            turn_re, turn_im = _times(turn_re, turn_im, step_re, step_im)
            k = k + splat(4.0)


@inlined
def _box_mass(slope: float, width: float) -> float:
    return -math.expm1(-abs(slope) * width) / (2 * math.pi * abs(slope))


@leaf
def _evaluate(x: Floats, at: int, gap: int, count: int, angle: float) -> float:
    result = splat(0.0)
    for first in range(0, count, _RUN):
        cos, sin, step_cos, step_sin = _turns(angle, first)
        for i in range(at + first, at + min(first + _RUN, count), 4):
            re, im = _get(x, i, gap)
            result = result + re * cos - im * sin
            cos, sin = _times(cos, sin, step_cos, step_sin)
    return 2 * total(result) - x[at]


@leaf
def _children_to_grid(
    children: tuple[int, int], places: Ints, messages: Floats, work: Floats, count: int, twiddles: Floats, tables: Ints
) -> None:
    """Put the two messages' values in the first two scratch series. No child, or one with no data, sends 1."""
    gap = count + PAD
    for side in range(2):
        child, at = children[side], 2 * gap * side
        if child < 0 or places[child, 1] == 0:
            for k in range(0, count, 4):
                _put(work, at + k, gap, (splat(1.0), splat(1.0)))
        else:
            _copy(messages, places[child, 0], places[child, 1], places[child, 2], work, at, gap, count)
            _to_grid(work, at, gap, count, twiddles, tables)


@compiled
def inside(
    left: Ints,
    right: Ints,
    kind: Ints,
    slope: Floats,
    inputs: Floats,
    heights: Floats,
    durations: Floats,
    table: Ints,
    exponents: Floats,
    size: Ints,
    keep: bool,
    places: Ints,
    scales: Floats,
    messages: Floats,
    work: Floats,
    twiddles: Floats,
    tables: Ints,
) -> float:
    """The log-likelihood of one problem, less its `constant`.

    Each slot's message goes into `messages`, with `places` giving its start, gap and count, and `scales` what it was
    multiplied by. Unless they are to be kept, a message overwrites its children's.
    """
    end, result, product = 0, 0.0, 1.0
    for v in range(len(left)):
        count, variance = size[v] // 2, inputs[0, v]
        gap = count + PAD
        places[v, 0], places[v, 1] = end, count
        if count == 0:
            continue
        if kind[v] == _ORIGIN:
            root = left[v]
            scales[v] = (
                _evaluate(messages, places[root, 0], places[root, 1], places[root, 2], 0.0) if places[root, 1] else 1.0
            )
            return result + math.log(product * scales[v])
        sent = count
        if variance * count * count > 2 * _NEGLIGIBLE_EXPONENT:
            sent = min(count, 4 + 4 * int(math.sqrt(2 * _NEGLIGIBLE_EXPONENT / variance) / 4))
        if kind[v] == _TIP:
            _copy(work, 0, gap, 0, work, 0, gap, sent)
            for piece in range(len(heights)):
                if heights[piece, v] > 0:
                    lower, upper = inputs[1 + 2 * piece, v], inputs[2 + 2 * piece, v]
                    _add_box(
                        work,
                        0,
                        gap,
                        sent,
                        slope[v],
                        lower,
                        upper,
                        heights[piece, v] * _box_mass(slope[v], upper - lower),
                    )
            scales[v] = 1 / work[0]
            product *= work[0]
        else:
            _children_to_grid((left[v], right[v]), places, messages, work, count, twiddles, tables)
            _multiply(work, 0, 2 * gap, 0, gap, count)
            _from_grid(work, 0, gap, count, twiddles, tables)
            scales[v] = 1 / work[0]
            product *= work[0] / (4 * count)
            if not keep and left[v] >= 0:
                places[v, 0] = places[left[v], 0]
        if not product > 0:
            return np.nan
        if not 1e-100 < product < 1e100:
            result, product = result + math.log(product), 1.0
        _diffuse(work, 0, gap, messages, places[v, 0], count, sent, variance, scales[v])
        _jump(messages, places[v, 0], count, sent, durations[v], exponents[table[v]], 1.0)
        places[v, 2], end = sent, places[v, 0] + 2 * count
    return np.nan


@leaf
def _peak(x: Floats, at: int, gap: int, count: int) -> float:
    """About the height of a series of mean 1: its mean square."""
    squares = splat(0.0)
    for k in range(0, count, 4):
        re, im = _get(x, at + k, gap)
        squares = squares + re * re + im * im
    return 2 * total(squares) - 1


@leaf
def _hand_down(
    v: int,
    work: Floats,
    at: int,
    gap: int,
    given: int,
    places: Ints,
    messages: Floats,
    variance: float,
    slope: float,
    scale: float,
) -> float:
    """Replace a slot's message by the one from its parent, brought down the branch. Return the variance's gradient."""
    start, own_gap, count = places[v, 0], places[v, 1], min(given, places[v, 2])
    k, curvature, drift = lanes(0.0, 1.0, 2.0, 3.0), splat(0.0), splat(0.0)
    for i in range(0, count, 4):
        (out_re, out_im), (re, im) = _get(work, at + i, gap), _get(messages, start + i, own_gap)
        curvature = curvature + k * k * (out_re * re + out_im * im)
        drift = drift + k * (out_re * im - out_im * re)
        k = k + splat(4.0)
    _diffuse(work, at, gap, messages, start, own_gap, count, variance, scale)
    places[v, 2] = count
    return slope * (slope / 2 - 2 * total(drift)) - total(curvature)


@leaf
def _score_jumps(
    v: int,
    work: Floats,
    at: int,
    gap: int,
    given: int,
    places: Ints,
    messages: Floats,
    duration: float,
    exponents: Floats,
    by_exponents: Floats,
) -> float:
    """Before `_hand_down`: add to the gradient in the exponents, and return that in the branch's duration."""
    start, own_gap, count = places[v, 0], places[v, 1], min(given, places[v, 2])
    result = later = 0.0
    for k in range(1, min(count, len(exponents))):
        out_re, out_im, re, im = work[at + k], work[at + gap + k], messages[start + k], messages[start + own_gap + k]
        by_re, by_im = 2 * (out_re * re + out_im * im), 2 * (out_im * re - out_re * im)
        by_exponents[k, 0] += duration * by_re
        by_exponents[k, 1] += duration * by_im
        result += by_re * exponents[k, 0] + by_im * exponents[k, 1]
    for k in range(len(exponents), count):
        later += work[at + k] * messages[start + k] + work[at + gap + k] * messages[start + own_gap + k]
    by_exponents[-1, 0] += 2 * duration * later
    return result + 2 * later * exponents[-1, 0]


@compiled
def outside(
    left: Ints,
    right: Ints,
    kind: Ints,
    slope: Floats,
    inputs: Floats,
    heights: Floats,
    durations: Floats,
    table: Ints,
    exponents: Floats,
    densities: bool,
    rounding: bool,
    slopes: Floats,
    by_durations: Floats,
    by_exponents: Floats,
    places: Ints,
    scales: Floats,
    messages: Floats,
    work: Floats,
    twiddles: Floats,
    tables: Ints,
) -> float:
    """After `inside` has kept its messages: write the gradient in `inputs` to `slopes`, and return the amplification.

    Each tip is left holding its outside message and, with `densities`, each fork its posterior density. With
    `rounding`, the amplification is of errors that are relative to a message's peak, and not to its mean. Unless they
    are empty, `by_durations` and `by_exponents` get the gradients in the jumps.
    """
    amplification = 0.0
    for v in range(len(left) - 1, -1, -1):
        start, count = places[v, 0], places[v, 1]
        gap = count + PAD
        if count == 0:
            continue
        if kind[v] == _TIP:
            for row in range(1, len(inputs)):
                piece, angle = (row - 1) // 2, inputs[row, v]
                if abs(angle) < math.pi:
                    peak = inputs[2 * piece + (1 if slope[v] > 0 else 2), v]
                    height = heights[piece, v] * math.exp(slope[v] * (peak - angle)) / (2 * math.pi)
                    slopes[row, v] = (-height if row % 2 else height) * _evaluate(
                        messages, start, count, places[v, 2], angle
                    )
            continue
        if kind[v] == _ORIGIN:
            work[2 * gap : 3 * gap], work[3 * gap : 4 * gap] = 1 / scales[v], 0.0
        else:
            _children_to_grid((left[v], right[v]), places, messages, work, count, twiddles, tables)
            _copy(messages, start, count, places[v, 2], work, 4 * gap, gap, count)
            _to_grid(work, 4 * gap, gap, count, twiddles, tables)
            _multiply(work, 2 * gap, 4 * gap, 2 * gap, gap, count)
            if densities:
                _multiply(work, 0, 2 * gap, 6 * gap, gap, count)
                _from_grid(work, 6 * gap, gap, count, twiddles, tables)
                _diffuse(work, 6 * gap, gap, messages, start, count, count, 0.0, 1 / work[6 * gap])
                places[v, 2] = count
            _multiply(work, 0, 4 * gap, 0, gap, count)
        for child, at in (left[v], 2 * gap), (right[v], 0):
            if child >= 0 and places[child, 1]:
                if kind[v] != _ORIGIN:
                    _from_grid(work, at, gap, count, twiddles, tables)
                variance, rate = inputs[0, child], slope[child]
                peak = _peak(messages, places[child, 0], places[child, 1], places[child, 2]) if rounding else 1.0
                amplification = max(amplification, abs(work[at]) * peak)
                if len(by_durations):
                    by_durations[child] = _score_jumps(
                        child,
                        work,
                        at,
                        gap,
                        count,
                        places,
                        messages,
                        durations[child],
                        exponents[table[child]],
                        by_exponents[table[child]],
                    )
                slopes[0, child] = _hand_down(
                    child, work, at, gap, count, places, messages, variance, rate, scales[child]
                )
                _jump(
                    messages,
                    places[child, 0],
                    places[child, 1],
                    places[child, 2],
                    durations[child],
                    exponents[table[child]],
                    -1.0,
                )
    return amplification


@compiled
def add_gradient(slopes: Floats, rates: Floats, columns: Ints, gradient: Floats) -> None:
    for side in range(len(slopes)):
        for v in range(slopes.shape[1]):
            if slopes[side, v] != 0:
                gradient[columns[side, v]] += slopes[side, v] * rates[side, v]


@compiled
def values_at(messages: Floats, places: Ints, angles: Floats) -> Floats:
    """`[count, columns]` Each stored series at its row of angles."""
    result = np.empty(angles.shape)
    for row in range(len(places)):
        for column in range(angles.shape[1]):
            result[row, column] = _evaluate(
                messages, places[row, 0], places[row, 1], places[row, 2], angles[row, column]
            )
    return result


@compiled
def box_means(messages: Floats, places: Ints, slope: Floats, lower: Floats, upper: Floats) -> Floats:
    """`[count, columns]` The mean of each stored series times `series.box`, for its row of upper bounds."""
    result, work = np.empty(upper.shape), np.empty(2 * places[:, 1].max())
    for row in range(len(places)):
        start, gap, count = places[row, 0], places[row, 1], places[row, 2]
        for column in range(upper.shape[1]):
            _copy(work, 0, count, 0, work, 0, count, count)
            _add_box(work, 0, count, count, slope[row, 0], lower[row, 0], upper[row, column], 1.0)
            products = splat(0.0)
            for k in range(0, count, 4):
                a, b = _get(work, k, count), _get(messages, start + k, gap)
                products = products + a[0] * b[0] + a[1] * b[1]
            result[row, column] = 2 * total(products) - messages[start]
    return result


@compiled
def power_integrals(messages: Floats, places: Ints, slope: Floats, start: Floats, span: Floats) -> Floats:
    """`[count, 3]` The integrals of `u^j exp(-slope span u) f(start + span u)` over `u` from 0 to 1."""
    result = np.zeros((len(places), 3))
    for row in range(len(places)):
        at, gap, decay = places[row, 0], places[row, 1], slope[row, 0] * span[row, 0]
        turn_step, end_step = cmath.exp(1j * start[row, 0]), cmath.exp(1j * span[row, 0])
        turn = end = 0j
        for k in range(places[row, 2]):
            z = complex(decay, -k * span[row, 0])
            turn, end = (
                (turn * turn_step, end * end_step) if k % _RUN else (cmath.exp(1j * k * start[row, 0]), cmath.exp(-z))
            )
            term = complex(messages[at + k], messages[at + gap + k]) * turn * (2 if k else 1)
            integral = 1 + 0j
            square = z.real**2 + z.imag**2
            for j in range(3):
                if square < SERIES_RADIUS**2:
                    integral = 0j
                    for n in range(SERIES_TERMS - 1, -1, -1):
                        integral = 1 / (n + j + 1) - z * integral * (1 / (n + 1))
                else:
                    integral = (max(j, 1) * integral - end) * z.conjugate() * (1 / square)
                result[row, j] += (term * integral).real
    return result
