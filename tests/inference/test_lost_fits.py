"""Fits that an executor loses, and what is sent to it."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from types import MappingProxyType

import pandas as pd
import pytest
import torch

import torchthresh as tt
from torchthresh.api import single
from torchthresh.inference.runs import cluster, jobs
from torchthresh.inference.runs.pool import Pool

TREE = tt.simulate_tree(12, 0)
TRAITS = {f"y{number}": (torch.arange(12) <= number).double() for number in range(6)}


class Losing(Executor):
    """Runs each task at once, but loses the calls whose numbers are given."""

    def __init__(self, lost=()):
        self.lost, self.sent = lost, []

    def submit(self, function, *args):
        future = Future()
        if len(self.sent) in self.lost:
            future.set_exception(ConnectionError("gone"))
        else:
            future.set_result(function(*args))
        self.sent.append(args)
        return future


def die_on_y2():
    fit_one = single.fit_one
    single.fit_one = lambda model, tree, y, *rest: os._exit(9) if y.sum() == 3 else fit_one(model, tree, y, *rest)


@pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"model": "bm", "covariates": MappingProxyType({"x": torch.linspace(0, 1, 12).requires_grad_().square()})},
        {"model": "bm", "tip_variance": list(torch.linspace(0.01, 0.02, 12).bfloat16())},
        {"model": "mk-er", "root": torch.tensor([0.25, 0.75])},
    ],
)
def test_no_tensor_is_sent(options):
    executor, traits = Losing(), {"y": TRAITS["y4"]}
    table = tt.fit(TREE, traits, executor=executor, **options)
    assert table.loc[0, "log_likelihood"] == tt.fit(TREE, traits["y"], **options).log_likelihood
    assert [type(argument) for argument in executor.sent[0]] == [bytes, int]
    assert b"storage" not in executor.sent[0][0]


def test_a_tensor_keeps_its_device_and_type(monkeypatch):
    """With no GPU, the device is one that holds no numbers, and those are supplied."""
    monkeypatch.setattr(jobs, "as_array", lambda tensor: torch.ones(tensor.shape).numpy())
    sent = jobs.Job(TREE, torch.ones(12, device="meta", dtype=torch.float16), "bm", {})
    received = pickle.loads(jobs.packed(sent)).y
    assert (received.device.type, received.dtype) == ("meta", torch.float16)


def test_a_lost_fit_is_tried_again():
    executor = Losing({1, 4, 6})
    table = tt.fit(TREE, TRAITS, executor=executor)
    pd.testing.assert_frame_equal(table, tt.fit(TREE, TRAITS), check_exact=True)
    assert (table.attrs["lost"], len(executor.sent)) == (0, 9)


def test_models_are_not_ranked_without_a_lost_one(tmp_path):
    traits, models = {name: TRAITS[name] for name in ("y3", "y4")}, ["threshold", "mk-er"]
    with pytest.warns(tt.FitWarning, match="1 fit failed .* 'y3' .* A rerun resumes"):
        table = tt.compare(TREE, traits, models, executor=Losing({0, 4, 5}), journal=tmp_path / "run")
    assert table.attrs["lost"] == 1
    assert table["weight"].isna().tolist() == [True, True, False, False]
    assert table["best"].tolist() == [False, False, True, False]
    resumed = tt.compare(TREE, traits, models, executor=(executor := Losing()), journal=tmp_path / "run")
    pd.testing.assert_frame_equal(resumed, tt.compare(TREE, traits, models))
    assert len(executor.sent) == 1


def test_an_executor_that_stops_taking_work_leaves_the_finished_fits():
    class Closing(Losing):
        def submit(self, *task):
            if len(self.sent) == 2:
                raise RuntimeError("closed")
            return super().submit(*task)

    with pytest.warns(tt.FitWarning, match="4 fits failed .* With a journal"):
        assert tt.fit(TREE, TRAITS, executor=Closing())["aic"].notna().tolist() == [True] * 2 + [False] * 4


@pytest.mark.slow
def test_a_fit_that_kills_its_worker_is_the_only_one_lost():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), die_on_y2) as pool,
        pytest.warns(UserWarning, match="broke the process pool"),
        pytest.warns(tt.FitWarning, match="1 fit failed .* 'y2' .*status 9"),
    ):
        table = tt.fit(TREE, TRAITS, "bm", executor=pool)
    pd.testing.assert_frame_equal(table.drop(2), tt.fit(TREE, TRAITS, "bm").drop(2), check_dtype=False)
    assert not multiprocessing.active_children()


def test_workers_that_cannot_start_are_given_up():
    class Full:
        tries = 0

        def Pipe(self):
            self.tries += 1
            raise OSError(24, "Too many open files")

    with Pool(1, context := Full()) as pool:
        for _ in range(5):
            with pytest.raises(BrokenExecutor, match="Too many open files"):
                pool.submit(int).result()
    assert context.tries == 3


@pytest.mark.slow
def test_leaving_the_pool_stops_a_long_task():
    with Pool(1) as pool:
        pool.submit(int).result()
        endless = pool.submit(time.sleep, 3600)
        while not endless.running():
            time.sleep(0.01)
    assert endless.exception() is not None
    assert not multiprocessing.active_children()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The Dask scheduler has no workers yet")
@pytest.mark.parametrize("dies", ["scheduler", "worker"])
def test_a_dead_cluster_ends_the_run(dies, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    file = str(tmp_path / "scheduler.json")
    loopback = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0", f"--scheduler-file={file}"]
    own = {"scheduler": ["--port=0"], "worker": ["--no-nanny", "--nthreads=1", f"--local-directory={tmp_path}"]}
    processes = {
        name: subprocess.Popen(
            [sys.executable, "-m", f"distributed.cli.dask_{name}", *loopback, *options], stderr=subprocess.DEVNULL
        )
        for name, options in own.items()
    }

    def kill(done, total):
        processes[dies].kill()
        monkeypatch.setattr(cluster, "PATIENCE", 3.0)

    trees = [tt.simulate_tree(12, seed) for seed in range(20)]
    try:
        with distributed.Client(scheduler_file=file, timeout=60) as client:
            with pytest.warns(tt.FitWarning, match="Dask scheduler"):
                table = tt.fit(trees, TRAITS, "bm", executor=client.get_executor(), progress=kill)
            assert 0 < table.attrs["lost"] == table["aic"].isna().sum() < len(table)
    finally:
        for process in processes.values():
            process.kill()
            process.wait()
