"""What a search does besides finding the optimum."""

import pytest
import scipy.optimize  # noqa: F401
from threadpoolctl import ThreadpoolController

import torchthresh as tt
from torchthresh import progress
from torchthresh.inference.optimise.blas import one_blas_thread


@pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
@pytest.mark.parametrize("model", ["threshold-ou", "mk-ard"])
@pytest.mark.parametrize(("patience", "shown"), [(0.0, True), (1e3, False)])
def test_only_a_slow_fit_shows_progress(model, patience, shown, monkeypatch, capsys):
    tree, y = tt.simulate_tree(30, 1), [tip % 3 == 0 for tip in range(30)]
    tt.fit(tree, y, model)  # What loads on first use would keep hold of the bar's streams.
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    tt.fit(tree, y, model)
    assert (f"Fitting {model}" in capsys.readouterr().err) == shown


def test_overlapping_searches_give_blas_its_threads_back():
    blas = ThreadpoolController().select(internal_api="openblas")
    if not blas.lib_controllers:
        pytest.skip("needs OpenBLAS")
    first, second = one_blas_thread(), one_blas_thread()
    with blas.limit(limits=2):
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        during = {each["num_threads"] for each in blas.info()}
        second.__exit__(None, None, None)
        assert (during, {each["num_threads"] for each in blas.info()}) == ({1}, {2})
