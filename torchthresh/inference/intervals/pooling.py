"""One estimate and interval for each parameter, from fits to a sample of trees, by Rubin's (1987) rules."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchthresh.arguments import check_level
from torchthresh.compiled import Flags, Floats
from torchthresh.inference.intervals.reference import Reference
from torchthresh.messages import counted
from torchthresh.models.parameters import REAL, Parameter
from torchthresh.models.spec import ModelSpec, ungrouped


class Pooled(NamedTuple):
    parameter: str
    estimate: float
    std_error: float
    lower: float
    upper: float
    """The interval allows for the uncertainty on each tree, and for the differences between trees."""
    spread_lower: float
    spread_upper: float
    """The central range of the trees' own estimates, which is no confidence interval."""
    trees: int
    note: str


class _Scale(NamedTuple):
    """An increasing function of a parameter, whose estimate is nearer to normal. `back` stays within the range."""

    there: Callable[[Any], Any]
    back: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    finite_at_ends: bool = False


def pool(
    spec: ModelSpec, fits: Sequence[Mapping[str, Any]], heights: Sequence[float], level: float = 0.95
) -> list[Pooled]:
    """Every tree counts equally.

    Args:
        spec: The model on any one of the trees.
        fits: For each tree, what `Fit.to_dict` gives, or the same from a journal.
        heights: Those of the trees.
    """
    values, errors = ([ungrouped(fit[key]) for fit in fits] for key in ("params", "std_errors"))
    height, tail, found = float(np.mean(heights)), check_level(level), []
    for name in (each for each in values[0] if each in spec.parameters.names):
        parameter, notes = spec.parameters[name], []
        reference = Reference.of(spec, [name])
        estimates, within = (np.array([each[name] for each in table], dtype=np.float64) for table in (values, errors))
        if spec.is_in_liability_units(name):  # Otherwise a taller tree would seem to have a larger effect.
            factors = np.sqrt(height / np.asarray(heights))
            estimates, within = estimates * factors, within * factors
            if np.ptp(factors) > 1e-3:
                notes.append(f"scaled to the mean height, {height:.4g}")
        on_bound = np.array([name in fit["on_bound"] for fit in fits])
        known = np.isfinite(within) & ~on_bound & np.array([fit["converged"] for fit in fits])
        spread = np.quantile(estimates, [tail, 1 - tail]).tolist()
        middle, error, lower, upper = float(np.median(estimates)), math.nan, math.nan, math.nan
        if 2 * known.sum() >= len(fits):
            scale = _scale_for(parameter, estimates)
            used = known | (on_bound & scale.finite_at_ends)
            mean, error, lower, upper = _by_rubin(scale, estimates[used], within[used], known[used], reference, tail)
            middle = mean if used.all() else middle
            if not known.all():
                lower, upper = min(lower, spread[0]), max(upper, spread[1])
        notes += _doubts(fits, on_bound, known)
        found.append(Pooled(name, middle, error, lower, upper, spread[0], spread[1], len(fits), "; ".join(notes)))
    return found


def _by_rubin(
    scale: _Scale, estimates: Floats, errors: Floats, known: Flags, reference: Reference, tail: float
) -> tuple[float, float, float, float]:
    """The estimate, its standard error and its interval. A tree with no standard error is given the others' mean."""
    from scipy.special import stdtrit

    with np.errstate(all="ignore"):
        count, moved = len(estimates), scale.there(estimates)
        within = np.mean((reference.inflation * errors[known] * scale.slope(estimates[known])) ** 2)
        between = (1 + 1 / count) * moved.var(ddof=1) if count > 1 else 0.0
        total = within + between
        # Satterthwaite's degrees of freedom. If the trees agree, they are those of one tree.
        inverse_df = (between / total) ** 2 / max(count - 1, 1) + (within / total) ** 2 / (reference.df or math.inf)
        half = -stdtrit(1 / max(inverse_df, 1e-12), tail) * np.sqrt(total)
        middle, lower, upper = (scale.back(moved.mean() + side * half) for side in (0, -1, 1))
        return float(middle), float(np.sqrt(total) / scale.slope(middle)), float(lower), float(upper)


def _scale_for(parameter: Parameter, estimates: Floats) -> _Scale:
    """The angle for a share, a square root for what may be 0, a logarithm for a rate, or else the value itself."""
    low, high = parameter.limits if parameter.domain == REAL else parameter.domain
    low, high = min(low, estimates.min()), max(high, estimates.max())  # Limits may depend on a tree's height.
    if math.isfinite(span := high - low):
        return _Scale(
            lambda x: np.arcsin(np.sqrt((x - low) / span)),
            lambda u: low + span * np.sin(np.clip(u, 0.0, math.pi / 2)) ** 2,
            lambda x: 0.5 / np.sqrt((x - low) * (high - x)),
            finite_at_ends=True,
        )
    if (low, high) == REAL:
        return _Scale(lambda x: x, lambda u: u, np.ones_like)
    end, side = (low, 1.0) if math.isfinite(low) else (high, -1.0)
    if parameter.null_values or parameter.domain == REAL:
        return _Scale(
            lambda x: side * np.sqrt(np.abs(x - end)),
            lambda u: end + side * np.maximum(side * u, 0.0) ** 2,
            lambda x: 0.5 / np.sqrt(np.abs(x - end)),
            finite_at_ends=True,
        )
    return _Scale(
        lambda x: side * np.log(np.abs(x - end)), lambda u: end + side * np.exp(side * u), lambda x: 1 / np.abs(x - end)
    )


def _doubts(fits: Sequence[Mapping[str, Any]], on_bound: Flags, known: Flags) -> list[str]:
    notes = []
    if on_bound.any():
        notes.append(f"on a bound for {counted(int(on_bound.sum()), 'tree')}")
    if (others := ~known & ~on_bound).any():
        notes.append(f"no standard error for {counted(int(others.sum()), 'tree')}")
    if 2 * known.sum() < len(fits):
        return [*notes, "use one tree's profile interval"]
    held = [fit["on_bound"] for fit, usable in zip(fits, known, strict=True) if usable and fit["on_bound"]]
    if held:
        names = ", ".join(dict.fromkeys(each for bounded in held for each in bounded))
        notes.append(f"may be too narrow, with {names} on a bound for {counted(len(held), 'tree')}")
    return notes
