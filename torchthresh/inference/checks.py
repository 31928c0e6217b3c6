"""Whether a model fits at all: the data against traits that are simulated from it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchthresh.arguments import check_count
from torchthresh.compiled import Floats
from torchthresh.inference.statistics import Splits, parsimony
from torchthresh.io.ancestors import state_names
from torchthresh.messages import DataWarning, counted, warn
from torchthresh.models.data import Data
from torchthresh.models.parameters import Values
from torchthresh.models.spec import ModelSpec

if TYPE_CHECKING:
    import pandas as pd

_CLASSES, _FEWEST_IN_A_CLASS, _FEWEST_TIPS = 5, 5, 6
_VALUES_AT_ONCE, _MOST_TRIES = 2**22, 100


def check(spec: ModelSpec, values: Values, count: int, states: Sequence[str] | None) -> "pd.DataFrame":
    check_count("num_simulations", count, 19)
    data, has_states = spec.data, spec.response.has_states
    y = _certain(data)
    measure = _Statistics(data, y, state_names(states, data.num_states) if has_states else None)
    rows, tries = [measure(y[None])], 0
    while (needed := count + 1 - sum(map(len, rows))) > 0:
        size = min(max(needed, 100), max(1, _VALUES_AT_ONCE // data.tree.num_nodes))
        traits = spec.simulate(values, size).cpu().numpy()
        # A trait that does not vary could not have been fitted.
        traits = traits[np.ptp(traits[:, ~np.isnan(y)], axis=1) > 0][:needed]
        rows += [measure(traits)] if len(traits) else []
        if (tries := tries + size) > _MOST_TRIES * max(count, 100):
            raise ValueError("Nearly every trait that is simulated from this fit has one state, so it does not fit.")
    return _table(np.concatenate(rows), measure, has_states)


def _table(values: Floats, measure: "_Statistics", has_states: bool) -> "pd.DataFrame":
    """The first row of `values` is the data's."""
    import pandas as pd

    if has_states:
        _as_with_the_same_changes(values)
    p_values, (lower, upper) = _p_values(values), np.quantile(values[1:], [0.025, 0.975], axis=0)
    columns = {"observed": values[0], "expected": values[1:].mean(0), "lower": lower, "upper": upper}
    table = pd.DataFrame(columns | {"p_value": p_values[0]}, pd.Index(measure.names, name="statistic"))
    table.loc["close_share", ["lower", "upper"]] = np.clip([lower[-1], upper[-1]], 0, 1)
    table["distance"] = pd.Series(measure.distances)
    table.loc["overall", "p_value"] = _overall(values, p_values)
    return table


class _Statistics:
    """Splits are put in classes of equal size, from the closest relatives to the most distant."""

    def __init__(self, data: Data, y: Floats, states: list[str] | None) -> None:
        self._tree, self._observed, self._states = data.tree, ~np.isnan(y), states
        self._centre = np.nanmean(y)
        self._splits = splits = Splits(data.tree, self._observed)
        order = np.argsort(splits.distance)
        count = max(2, min(_CLASSES, int(splits.weight.sum()) // _FEWEST_IN_A_CLASS))
        shares = np.cumsum(splits.weight[order]) / splits.weight.sum()
        edges = splits.distance[order][np.searchsorted(shares, np.arange(1, count) / count)]
        classes = np.searchsorted(edges, splits.distance)
        self._weights = (np.unique(classes)[:, None] == classes) * splits.weight
        middles = self._weights @ splits.distance / self._weights.sum(1)
        self.distances = {f"disagreement[{number}]": each for number, each in enumerate(middles, start=1)}
        first = ["sd"] if states is None else ["parsimony", *(f"prevalence[{name}]" for name in states)]
        self.names = [*first, *self.distances, "close_share"]
        self._kept = [at for at, name in enumerate(self.names) if not (at == 1 and len(states or ()) == 2)]
        self.names = [self.names[at] for at in self._kept]

    def __call__(self, traits: Floats) -> Floats:
        """`[count, statistics]`"""
        if self._states is None:
            first = [traits[:, self._observed].std(1)]
            differences = self._splits.differences(traits.T - self._centre)
        else:
            marks = traits[..., None] == np.arange(len(self._states))
            first = [parsimony(self._tree, marks | ~self._observed[:, None]), *marks[:, self._observed].mean(1).T]
            differences = np.sum([self._splits.differences(each * 1.0) for each in marks.T], axis=0) / 2
        sums = self._weights @ differences
        close = sums[: max(1, 2 * len(sums) // 5)].sum(0) / sums.sum(0)
        return np.column_stack([*first, *(sums / self._weights.sum(1, keepdims=True)), close])[:, self._kept]


def _certain(data: Data) -> Floats:
    y = data.y
    if data.weighted:
        certain = (y > 0).sum(1) == 1
        if uncertain := int((data.observed & ~certain).sum()):
            warn(f"The check leaves out {counted(uncertain, 'tip')} of uncertain state.", DataWarning)
        y = y.argmax(1).double().where(certain, torch.nan)
    if (seen := y[~y.isnan()]).numel() < _FEWEST_TIPS or len(seen.unique()) < 2:
        raise ValueError(f"A check needs at least {_FEWEST_TIPS} tips whose state is certain, and not all alike.")
    return y.cpu().numpy()


def _as_with_the_same_changes(values: Floats) -> None:
    """A share of few changes varies widely, and would hide a misfit. So each is scaled to the data's parsimony."""
    changes, shares = values[:, 0], values[:, -1]
    centre = np.average(shares, weights=changes)
    shares[1:] = centre + (shares[1:] - centre) * np.sqrt(changes[1:] / changes[0])


def _p_values(values: Floats) -> Floats:
    """For each row, twice the share of rows that are as far out on its side. Rounding breaks no tie."""
    from scipy.stats import rankdata

    values = values.astype(np.float32)
    at_most, at_least = rankdata(values, "max", axis=0), rankdata(-values, "max", axis=0)
    return (2 * np.minimum(at_most, at_least) / len(values)).clip(max=1.0)


def _overall(values: Floats, p_values: Floats) -> float:
    """The share of rows whose least p-value is as small as the first row's. The furthest from the mean breaks a tie."""
    least, values = p_values.min(1), values.astype(np.float32).astype(np.float64)
    furthest = (np.abs(values - values.mean(0)) / values.std(0).clip(min=1e-300)).max(1)
    return float(((least < least[0]) | ((least == least[0]) & (furthest >= furthest[0]))).mean())
