"""Many traits by many trees: executors, failures, and resuming."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import torch
from oracles import close

import torchthresh as tt

pytestmark = pytest.mark.filterwarnings("ignore:.*fits? failed")
TREES = [tt.simulate_tree(30, seed) for seed in range(4)]


@pytest.fixture
def traits():
    return {f"y{number}": torch.randint(2, (30,)).double() for number in range(5)} | {"flat": torch.ones(30)}


def test_a_row_for_each_trait_and_tree(traits):
    with pytest.warns(tt.FitWarning, match="4 fits failed, for 'flat'"):
        table = tt.fit(TREES, traits).set_index(["trait", "tree"])
    single = tt.fit(TREES[2], traits["y3"])
    close(table.loc["y3", 2][["aic", "root_mean", "root_mean_se"]], [single.aic, *single.estimates()["root_mean"]], 0)
    assert "one observed state" in table.loc["flat", 0]["error"]
    with ThreadPoolExecutor(2) as pool:
        ranked = tt.compare(TREES[:2], traits, ["threshold", "mk-er"], executor=pool)
    pd.testing.assert_frame_equal(ranked, tt.compare(TREES[:2], traits, ["threshold", "mk-er"]))
    close(ranked[ranked["trait"] != "flat"].groupby(["trait", "tree"])[["weight", "best"]].sum(), 1)


def test_an_interrupted_run_resumes(traits, tmp_path):
    journal, seen = tmp_path / "run", []

    def interrupt(done, total):
        if done == 9:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tt.fit(TREES, traits, journal=journal, progress=interrupt)
    journal.write_bytes(journal.read_bytes()[:-20])
    resumed = tt.fit(TREES, traits, journal=journal, progress=lambda done, total: seen.append(done))
    pd.testing.assert_frame_equal(resumed, tt.fit(TREES, traits), check_exact=True)
    assert seen == list(range(9, 25))
    traits["y0"][0] = 1 - traits["y0"][0]
    pd.testing.assert_frame_equal(
        tt.fit(TREES, traits, journal=journal, progress=lambda done, total: seen.append(done)), tt.fit(TREES, traits)
    )
    assert len(seen) == 16 + 4


def test_a_journal_of_version_1_opens(tmp_path):
    """The result here is planted, so getting it back shows that keys and fields are still read as they were written."""
    result = {
        "model": "threshold",
        "params": {"root_mean": 5.0},
        "std_errors": {"root_mean": None},
        "log_likelihood": -7.0,
        "warnings": [],
    }
    lines = (
        {"format": "torchthresh-run", "version": 1},
        {"key": "eab3fa68857b9cb98484e4311b9f5795853f3604d5f1400afd368b513f173ddb", "result": result},
    )
    (tmp_path / "run").write_text("".join(json.dumps(line) + "\n" for line in lines))
    with pytest.warns(UserWarning, match="Reusing 1 result"):
        table = tt.fit(tt.Tree.from_newick("((a:1,b:1):1,c:2);"), [0, 1, float("nan")], journal=tmp_path / "run")
    assert table.loc[0, ["root_mean", "log_likelihood"]].tolist() == [5.0, -7.0]


@pytest.mark.parametrize(
    ("content", "message"),
    [("species,x\n", "not a torchthresh run"), ('{"format": "torchthresh-run", "version": 99}\n', "Upgrade")],
)
def test_another_file_is_left_alone(traits, tmp_path, content, message):
    (tmp_path / "run").write_text(content)
    with pytest.raises(ValueError, match=message):
        tt.fit(TREES, traits, journal=tmp_path / "run")
    assert (tmp_path / "run").read_text() == content


@pytest.mark.long
def test_dask_survives_a_killed_worker(traits, tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **loopback) as cluster:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--no-nanny",
            "--no-dashboard",
            "--nthreads=1",
        ]
        command += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", f"--local-directory={tmp_path}"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            with distributed.Client(cluster) as client:
                client.wait_for_workers(2, timeout=120)
                client.run(exec, "import torchthresh as tt; tt.fit(tt.simulate_tree(4, 0), [0, 1, 0, 1], 'mk-er')", {})
                models, unfinished = ["threshold", "mk-er", "mk-ard"], []

                def kill(done, total):
                    if done == 3:
                        unfinished.extend(client.processing().values())
                        workers[0].kill()

                table = tt.compare(TREES, traits, models, executor=client.get_executor(), progress=kill)
            assert all(unfinished), "both workers should have had work when one was killed"
            assert workers[0].wait(30) != 0
            pd.testing.assert_frame_equal(table, tt.compare(TREES, traits, models))

            (tmp_path / "tree").write_text(TREES[0].to_newick())
            pd.DataFrame(traits, index=TREES[0].tip_names).to_csv(tmp_path / "traits")
            arguments = [
                "fit",
                tmp_path / "tree",
                tmp_path / "traits",
                "--all-traits",
                "--json",
                "--scheduler",
                cluster.scheduler_address,
            ]
            printed = subprocess.run(
                [sys.executable, "-m", "torchthresh", *arguments], capture_output=True, check=True, timeout=300
            ).stdout
            close(json.loads(printed)["results"][1]["aic"], tt.fit(TREES[0], traits["y1"]).aic)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_a_broken_pool_gives_rows_that_a_rerun_tries_again(traits, tmp_path):
    with ThreadPoolExecutor(1, initializer=lambda: 1 / 0) as broken:
        table = tt.fit(TREES, traits, executor=broken, journal=tmp_path / "run")
    assert table["error"].str.startswith("BrokenThreadPool").all()
    pd.testing.assert_frame_equal(tt.fit(TREES, traits, journal=tmp_path / "run"), tt.fit(TREES, traits))
