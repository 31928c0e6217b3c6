"""Files that earlier releases wrote go on opening, and give the numbers that those releases gave.

Each folder of `stored/` is named after a release's commit. It was written by running `stored/cases.py` with that
release's code, and its `answers.json` holds what the release computed then. The data, in `stored/data.json`, were
simulated with NumPy: traits in Brownian motion, with noise or jumps, on a tree of 24 tips. Some are cut into states.

Never write these files again with later code. Add a folder for a new release.
"""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import close
from stored import cases

import torchthresh as tt

# A journal or a saved fit gives its stored warnings again.
pytestmark = pytest.mark.filterwarnings("ignore::torchthresh.FitWarning", "ignore:.*Reusing")
STORED = Path(cases.__file__).parent
RELEASES = ["ae2a113", "f5819c7"]
WITH_SCANS_AND_SAVED_FITS = RELEASES[1:]
ANSWERS = {release: json.loads((STORED / release / "answers.json").read_text()) for release in RELEASES}


def check(found, expected, tolerance=1e-6):
    """Later releases may give more than was stored."""
    for name, values in expected.items():
        actual, stored = np.array(found[name], dtype=float), np.array(values, dtype=float)
        np.testing.assert_allclose(actual, stored, rtol=0, atol=tolerance, equal_nan=True, err_msg=name)


def resumed(run, release, name, folder):
    stored = STORED / release / f"{name}.jsonl"
    journal = Path(shutil.copyfile(stored, folder / stored.name))
    table = run(journal)
    assert journal.read_bytes() == stored.read_bytes(), "Something was fitted again."
    expected = ANSWERS[release][name]
    if name == "scan-continuous":  # The release divided by the number of tips, and not by the degrees of freedom.
        count = np.array(expected["num_observed"])
        expected = expected | {"std_error": expected["std_error"] * np.sqrt(count / (count - 2))}
    check(cases.of_table(table), expected, 1e-10)
    return table


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", cases.RUNS)
def test_a_journal_resumes(release, name, tmp_path):
    resumed(cases.RUNS[name], release, name, tmp_path)


@pytest.mark.parametrize("release", WITH_SCANS_AND_SAVED_FITS)
@pytest.mark.parametrize("name", cases.SCANS)
def test_a_scan_resumes(release, name, tmp_path):
    """Its keys hold the null's estimates, which are found afresh. On a bound, any search would agree on them."""
    table = resumed(cases.SCANS[name], release, name, tmp_path)
    heritability = ANSWERS[release][f"{name} heritability"]
    assert 0.1 < heritability < 0.9
    close(table.attrs["null"]["params"]["heritability"], heritability)


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("kind", ["ou", "regimes"])
def test_a_state_dict_loads(release, kind):
    posterior = cases.module(kind, scale=2.0)
    posterior.load_state_dict(torch.load(STORED / release / f"module-{kind}.pt", weights_only=True))
    check(cases.of_module(posterior), ANSWERS[release][f"module-{kind}"])


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("kind", ["ou", "regimes"])
def test_a_pickled_module_answers_and_has_gradients(release, kind):
    loaded, fresh = pickle.loads((STORED / release / f"module-{kind}.pickle").read_bytes()), cases.module(kind)
    check(cases.of_module(loaded), ANSWERS[release][f"module-{kind}"])
    for posterior in loaded, fresh:
        posterior(torch.tensor(cases.ORDERED)).log_likelihood.backward()
    for name, parameter in fresh.named_parameters():
        close(loaded.get_parameter(name).grad, parameter.grad)


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_tree_is_whole(release):
    tree = pickle.loads((STORED / release / "tree.pickle").read_bytes())
    assert tree.to_newick() == cases.TREE.to_newick()
    assert tree.drop_tips(["t0"]).tip_names == cases.TREE.tip_names[1:]
    check({"height": tree.height, "mrca": tree.mrca(["t0", "t1"])}, ANSWERS[release]["tree"])


@pytest.mark.parametrize("release", WITH_SCANS_AND_SAVED_FITS)
@pytest.mark.parametrize("name", cases.FITS)
def test_a_saved_fit_answers_as_it_did(release, name, recwarn):
    check(cases.of_fit(tt.load_fit(STORED / release / f"{name}.json")), ANSWERS[release][name])
    assert not [each for each in recwarn if "has been changed" in str(each.message)]
