"""A trait with its covariates: coded as a design, and checked for collinearity."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import as_floats
from torchthresh.io.tables import doubts
from torchthresh.io.tables.states import one_spelling
from torchthresh.io.text import about
from torchthresh.messages import DataWarning, counted, listed, warn
from torchthresh.models.covariates.design import Design
from torchthresh.models.data import Data, as_trait
from torchthresh.models.responses import ResponseSpec
from torchthresh.tree import Tree
from torchthresh.tree.matching import in_tip_order


def prepare(tree: Tree, y: Any, covariates: Any, response: ResponseSpec) -> Data:
    y = as_trait(tree, y)
    response.check_values(y)
    data = Data.of(tree, y)
    columns = _columns(covariates, tree)
    for name, values in columns.items():
        if not getattr(covariates, "attrs", {}).get(doubts.CHECKED):
            _check_codes(name, values)
        data = data.with_missing(torch.from_numpy(_is_missing(values)).to(y.device), f"Covariate {name!r} is missing")
    if not data.observed.any():
        raise ValueError("y says nothing about any tip, so there is nothing to fit.")
    if not columns:
        return data
    observed = data.observed.cpu().numpy()
    coded, levels = {}, {}
    for name, values in columns.items():
        coded[name], levels[name] = _code(name, values, observed)
    slopes = {slope: column for term in coded.values() for slope, column in term.items()}
    design = np.stack(list(slopes.values()), axis=1)
    incomplete, design = torch.from_numpy(np.isnan(design).any(axis=1)).to(y.device), np.nan_to_num(design)
    _check_independent(list(slopes), design[observed])
    terms = {name: tuple(term) for name, term in coded.items()}
    levels = {name: each for name, each in levels.items() if each}
    return Data(tree, data.y, Design(y.new_tensor(design), terms, levels, incomplete))


def _columns(covariates: Any, tree: Tree) -> dict[str, Any]:
    if covariates is None:
        return {}
    if hasattr(covariates, "iloc"):
        covariates = _table_columns(covariates, tree)
    elif _is_list_of_columns(covariates, tree):
        covariates = {each.name or f"x{at + 1}": each for at, each in enumerate(covariates)}
    elif not isinstance(covariates, Mapping):
        array = _array(covariates)
        covariates = (
            {f"x{at + 1}": column for at, column in enumerate(array.T)} if array.ndim == 2 else {"slope": array}
        )
    columns = {}
    for name, given in covariates.items():
        values = in_tip_order(f"Covariate {name!r}", given, tree, strict=True)
        values = values if hasattr(values, "cat") else _array(values)
        if values.shape != (tree.num_tips,):
            raise ValueError(
                f"Covariate {name!r} must have a value for each of the {tree.num_tips} tips, not shape {values.shape}."
            )
        columns[str(name)] = values
    return columns


def _table_columns(table: Any, tree: Tree) -> dict[Any, Any]:
    if table.ndim == 1:
        return {table.name or "slope": table}
    matched = in_tip_order("covariates", table, tree, strict=True)
    if matched.ndim == 1:
        return {matched.name: matched}
    if matched.columns.has_duplicates:
        raise ValueError(f"covariates repeats a name among {listed(matched.columns)}. Rename a column.")
    return dict(matched.items())


def _is_list_of_columns(given: Any, tree: Tree) -> bool:
    """A list of Series is one of columns, unless it has one for each tip."""
    if not isinstance(given, list | tuple) or len(given) in (0, tree.num_tips):
        return False
    if not all(hasattr(each, "iloc") and each.ndim == 1 for each in given):
        return False
    if len(names := [each.name for each in given if each.name]) != len(set(names)):
        raise ValueError(f"covariates repeats a name among {listed(names)}. Give a dict, with a name for each.")
    return True


def _array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        return values.detach().cpu().numpy()
    try:
        array = np.asarray(values)
        return np.asarray(values, dtype=object) if array.dtype.kind in "US" else as_floats(array)
    except (TypeError, ValueError):
        return np.asarray(values, dtype=object)


def _is_missing(values: Any) -> np.ndarray:
    import pandas as pd

    return np.array(pd.isna(values))


def _check_codes(name: str, values: Any) -> None:
    """Only the plainest codes, since there is no argument here to say that one is a value."""
    if hasattr(values, "cat") or values.dtype.kind not in "fi" or not (values <= -99).any():
        return
    numbers = values[np.isfinite(values)].tolist()
    column = [f"{number:.10g}" for number in numbers]
    if codes := doubts.likely_codes(dict(zip(column, numbers, strict=True)), column):
        warn(
            f"Covariate {name!r} has {codes[0]}, which looks like a code for missing, but is used as a value. "
            "Use NaN for missing.",
            DataWarning,
        )


def _code(name: str, values: Any, observed: np.ndarray) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """The design's columns, and any categories."""
    if not hasattr(values, "cat") and values.dtype.kind in "fiub":
        if np.isinf(values).any():
            raise ValueError(f"Covariate {name!r} has infinite values. Use NaN for missing.")
        return {name: values.astype(np.float64)}, ()
    labels = np.array([str(value) for value in values])
    with about(f"Covariate {name!r}"):
        spelling = one_spelling(labels[~_is_missing(values)].tolist())
    labels = np.array([spelling.get(label, label) for label in labels.tolist()])
    present = set(labels[observed].tolist())
    levels = (
        [str(level) for level in values.cat.categories if str(level) in present]
        if hasattr(values, "cat")
        else sorted(present)
    )
    if not 2 <= len(levels) <= max(2, observed.sum() // 2):
        raise ValueError(
            f"Covariate {name!r} has {counted(len(levels), 'level')} ({listed(levels)}) among {observed.sum()} "
            "tips. Drop or regroup it."
        )
    known = np.isin(labels, levels)
    return {f"{name}[{level}]": np.where(known, labels == level, np.nan) for level in levels[1:]}, tuple(levels)


def _check_independent(names: list[str], rows: np.ndarray) -> None:
    centred = rows - rows.mean(0)
    sizes = np.sqrt((centred**2).sum(0))
    if constant := [
        name for name, size, scale in zip(names, sizes, np.abs(rows).max(0), strict=True) if size <= 1e-12 * scale
    ]:
        raise ValueError(f"Covariate {listed(constant)} is constant, and so collinear with the root mean. Drop it.")
    values, vectors = np.linalg.eigh((centred / sizes).T @ (centred / sizes))
    involved = listed((name for name, share in zip(names, vectors[:, 0], strict=True) if abs(share) > 0.02), 10)
    if values[0] < 1e-10:
        raise ValueError(f"Covariates {involved} are collinear: each follows from the others. Drop one.")
    if values[0] < 1e-3:
        warn(
            f"Covariates {involved} are nearly collinear, so their separate slopes are poorly determined.", DataWarning
        )
