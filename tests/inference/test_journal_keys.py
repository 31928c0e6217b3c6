"""A journal gives back a result only for the inputs that made it, and says which version made it."""

import json
from collections import UserDict

import numpy as np
import pandas as pd
import pytest
import torch

import torchthresh as tt
from torchthresh.inference.runs.jobs import Job
from torchthresh.inference.runs.keys import keys_of

TREE = tt.Tree([12] * 12 + [-1], [1.0] * 12 + [0.0], list("abcdefghijkl"))
Y, X, GROUPS = np.arange(12.0) ** 2, np.arange(12.0) % 5, list("uvw" * 4)
LONG = np.linspace(0, 1, 2000)


def categories(order, **options):
    return pd.Series(pd.Categorical(GROUPS, list(order), **options), index=TREE.tip_names, name="g")


def nudged(values):
    return np.where(np.arange(len(values)) == 1000, values + 1e-12, values)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (categories("uvw"), categories("wvu")),
        (categories("uvw").to_frame(), categories("uwv").to_frame()),
        ({"g": categories("uvw")}, {"g": categories("uvw", ordered=True)}),
        ({"x": X, "g": GROUPS}, {"g": GROUPS, "x": X}),
        (pd.Series([1, 2]), pd.Series([1, 2], dtype="category")),
        (pd.Series(["u", ""]), pd.Series(["u", None])),
        (pd.Series([1.0], name="x"), pd.Series([1.0], name="z")),
        (pd.Series([1.0, 2.0], index=["a", "b"]), pd.Series([1.0, 2.0], index=["b", "a"])),
        (np.array([np.nan]), np.array([np.inf])),
        (["ab", "c"], ["a", "bc"]),
        *(
            (kind(LONG), kind(nudged(LONG)))
            for kind in (pd.Index, pd.array, pd.Categorical, pd.Series, torch.tensor, lambda x: UserDict(x=x))
        ),
    ],
)
def test_keys_differ(first, second):
    copy = first.clone() if isinstance(first, torch.Tensor) else first.copy()
    keys = keys_of([Job(TREE, Y, "bm", {"covariates": each}) for each in (first, copy, second)])
    assert keys[0] == keys[1] != keys[2]


def test_reordered_categories_are_fitted_afresh(tmp_path):
    """On a star tree, a slope is the difference between two groups' means."""
    tt.fit(TREE, Y, "bm", categories("uvw"), journal=tmp_path / "run")
    table = tt.fit(TREE, Y, "bm", categories("wvu"), journal=tmp_path / "run")
    assert table.loc[0, "g[v]"] == pytest.approx(Y[1::3].mean() - Y[2::3].mean(), abs=1e-3)


# Version 0.1.0 gave these keys to the first covariates of each pair. It would give them to the second too.
@pytest.mark.parametrize(
    ("key", "slopes", "same", "other"),
    [
        (
            "b5e2683f8c5b87f416d20dc48771381d53df6e1a56d614e269340de1e0428144",
            ["g[v]", "g[w]"],
            categories("uvw"),
            categories("wvu"),
        ),
        (
            "465fe0be24084e212435a3a1ff57fe05435f2e50f030b9abf27631afc6dec2e1",
            ["x", "g[v]", "g[w]"],
            {"x": X, "g": GROUPS},
            {"g": GROUPS, "x": X},
        ),
    ],
)
def test_a_journal_of_the_first_release_resumes_but_is_never_stale(tmp_path, key, slopes, same, other):
    params = dict.fromkeys(["root_mean", *slopes, "rate"], 1.0)
    planted = {"params": params, "std_errors": params, "log_likelihood": -7.0, "num_observed": 12, "warnings": []}
    lines = {"format": "torchthresh-run", "version": 1}, {"key": key, "result": planted}
    (tmp_path / "run").write_text("".join(json.dumps(line) + "\n" for line in lines))
    with pytest.warns(UserWarning, match=r"Reusing 1 result of torchthresh 0\.1\.0"):
        assert tt.fit(TREE, Y, "bm", same, journal=tmp_path / "run").loc[0, "log_likelihood"] == -7.0
    refitted = tt.fit(TREE, Y, "bm", other, journal=tmp_path / "run")
    pd.testing.assert_frame_equal(refitted, tt.fit([TREE], Y, "bm", other))


@pytest.mark.filterwarnings("error::UserWarning")
def test_each_result_has_its_version(tmp_path):
    journal, traits = tmp_path / "run", {"x": X, "y": Y}
    for _ in range(2):
        tt.fit(TREE, traits, "bm", journal=journal)
    assert [json.loads(line)["torchthresh"] for line in journal.read_text().splitlines()[1:]] == [tt.__version__] * 2
    journal.write_text(journal.read_text().replace(f'"{tt.__version__}"', '"9.9"', 1))
    with pytest.warns(UserWarning, match=r"Reusing 1 result of torchthresh 9\.9 "):
        assert tt.fit(TREE, traits, "bm", journal=journal).attrs["versions"] == {"9.9": 1, tt.__version__: 1}
    tt.fit(TREE, {"y": Y}, "bm", journal=journal)


@pytest.mark.parametrize("length", [0, 10, 43])
def test_a_journal_cut_short_in_its_first_line_is_mended(tmp_path, length):
    journal = tmp_path / "run"
    tt.fit(TREE, Y, "bm", journal=journal)
    whole = journal.read_bytes()
    journal.write_bytes(whole[:length])
    tt.fit(TREE, Y, "bm", journal=journal)
    assert journal.read_bytes() == whole
