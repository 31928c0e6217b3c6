"""Time the package on inputs that it simulates, and draw error against time for each method.

Times are the best of several, on one thread, and are also given in *units*: three float64 FFTs of 128 points for each
inner node of an 839-tip tree, timed in the same run.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pyro.distributions as dist
import torch
from matplotlib import pyplot
from scipy import stats

import torchthresh as tt
from torchthresh.pruning.spectral.likelihood import make_planner

TIPS = 839


def best(job, repeats):
    times = []
    for _ in range(repeats + (repeats > 1)):
        start = time.perf_counter()
        job()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def simulate(tree, device="cpu"):
    x = torch.randn(tree.num_tips, dtype=torch.float64)
    return tree, tt.PhyloThreshold(tree, tt.Brownian(1 / tree.height), offset=x).sample().to(device), x.to(device)


def likelihood(tree, y, x, batch=(), gradient=False, executor="auto", process=tt.Brownian):
    """Each call has new parameters and a new distribution, as under MCMC."""

    def job():
        theta = (1 + 0.05 * torch.randn(3, *batch, dtype=torch.float64, device=y.device)).requires_grad_(gradient)
        options = {
            "root_mean": theta[0] - 1,
            "offset": theta[1, ..., None] * x,
            "method": tt.Spectral(executor=executor),
        }
        value = (
            tt.PhyloThreshold(tree, process(theta[2] / tree.height), **options, validate_args=False).log_prob(y).sum()
        )
        assert value.isfinite()
        if gradient:
            torch.autograd.grad(value, theta)

    return job


def ladder(count):
    parents = [count, *range(count, 2 * count - 1), *range(count + 1, 2 * count - 1), -1]
    lengths = np.concatenate([[1], np.arange(1, count), np.ones(count - 2), [0]]) / count
    return tt.Tree(parents, lengths, [str(tip) for tip in range(count)])


def calls(data, report, executor):
    tree, y, _ = data
    state, method = tt.PhyloThreshold(tree).sample().to(y.device), tt.Spectral(executor=executor)
    value = report("value", best(likelihood(*data, executor=executor), 40))
    report("value and gradient", best(likelihood(*data, gradient=True, executor=executor), 40))
    report("each of a batch of 64", best(likelihood(*data, batch=(64,), executor=executor), 3) / 64)
    report(
        "ancestral state probabilities", best(lambda: tt.AncestralPosterior(tree, method=method)(state).state_probs, 5)
    )
    report("fit", best(lambda: tt.fit(tree, state, method=method), 5))
    report("value, ladder of 2,000", best(likelihood(*simulate(ladder(2000), y.device), executor=executor), 2))
    report(
        "value, 23,501 tips", best(likelihood(*simulate(tt.simulate_tree(23_501, 1), y.device), executor=executor), 2)
    )
    jumps = best(likelihood(*data, executor=executor, process=lambda rate: tt.GaussianJumps(2.0, 0.5, rate / 2)), 5)
    report("value, half the variance in jumps", jumps, f"{jumps / value:.1f} times Brownian")


def threads(data):
    job, times = likelihood(*data, batch=(256,)), {1: [], 2: []}
    for count in [1, 2] * 4:
        torch.set_num_threads(count)
        times[count].append(best(job, 1))
    torch.set_num_threads(1)
    print(f"\nTwo threads on a batch of 256: {min(times[1]) / min(times[2]):.2f} times one")


def footprint(tips, batch):
    """Run in a process of its own, to measure peak memory."""
    likelihood(*simulate(tt.simulate_tree(50, 1)), gradient=True)()
    tree, y, x = data = simulate(tt.simulate_tree(tips, 1))
    model = tt.PhyloThreshold(tree, offset=x)
    task, problem = model.solver(model.evidence(y, False)).source()
    points = sum(int(plan.grids.size.sum()) for plan in make_planner(task, problem.pack()))
    seconds = best(likelihood(*data, batch=(batch,) if batch else (), gradient=not batch), 1 if batch else 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    print(json.dumps([points * max(1, batch), seconds, peak]))


def scaling(quick):
    print(f"\n{'':34}{'grid points':>13}{'seconds':>9}{'ns a point':>12}{'peak GB':>9}")
    for tips, batch in [(1000, 0), (TIPS, 50)] if quick else [(1000, 0), (10_000, 0), (100_000, 0), (TIPS, 10_000)]:
        # A child's peak memory starts from its parent's, so a shell stands between them.
        command = ["sh", "-c", '"$@"; true', "-", sys.executable, __file__, "--footprint", str(tips), str(batch)]
        points, seconds, peak = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        label = f"values, batch of {batch:,}" if batch else f"gradient, {tips:,} tips"
        print(f"{label:34}{points:13,}{seconds:9.3f}{1e9 * seconds / points:12.1f}{peak:9.2f}")


def sampling(data, quick):
    tree, y, x = data
    flat = {"intercept": "flat", "x": "flat"}
    print("\nEffective samples a second for the slope, with warm-up and the search for the mode")
    for label, options in {
        "rate 1, tip variance 0.01": {"tip_variance": 0.01, "priors": flat},
        "free rate, tip variance 1": {"tip_variance": 1.0, "priors": flat | {"sd": dist.HalfNormal(1.0)}},
    }.items():
        for method in "nuts", "importance":
            start, sizes = time.perf_counter(), {"num_samples": 25, "warmup": 10} if quick else {}
            posterior = tt.regress(tree, y, {"x": x}, **options, **sizes, method=method, seed=1, progress=False)
            print(
                f"{label:34}{posterior.method:12}{posterior.summary()['ess']['x'] / (time.perf_counter() - start):8.1f}"
            )


def comparison(files, quick):
    if files:
        tree = tt.read_tree(files[0])
        y = tt.read_traits(files[1], tree).discrete(files[2])
    else:
        tree = tt.simulate_tree(30 if quick else 1302, 1)
        y = tt.PhyloThreshold(tree).sample()
    with warnings.catch_warnings(action="ignore", category=tt.FitWarning):
        print(f"\nThe default compare on {tree.num_tips} tips: {best(lambda: tt.compare(tree, y), 1):.1f} s")


def start_up(data):
    with tempfile.TemporaryDirectory() as folder:
        tree, traits = Path(folder, "tree.nwk"), Path(folder, "traits.csv")
        tree.write_text(data[0].to_newick())
        traits.write_text(
            "species,y\n" + "".join(f"{name},{y:g}\n" for name, y in zip(data[0].tip_names, data[1], strict=True))
        )
        commands = ["-c", "import pyro"], ["-m", "torchthresh", "fit", tree, traits]
        rounds = [
            [
                best(lambda words=words: subprocess.run([sys.executable, *words], capture_output=True, check=True), 1)
                for words in commands
            ]
            for _ in range(5)
        ]
    print("\nimport pyro takes {:.2f} s, and the command fit {:.2f} s".format(*np.min(rounds, axis=0)))


def scipy_log_likelihood(tree, y, points):
    paths = np.eye(tree.num_nodes)
    for node in reversed(range(tree.num_nodes - 1)):
        paths[node] += paths[tree.parents[node]]
    signed = paths[: tree.num_tips] * (1 - 2 * y.numpy()[:, None])
    normal = stats.multivariate_normal(
        cov=signed * tree.branch_lengths @ signed.T, maxpts=points, abseps=0, releps=0, seed=1
    )
    return normal.logcdf(np.zeros(tree.num_tips))


def error_against_time(tree, path, quick):
    y = tt.PhyloThreshold(tree).sample()
    exact = tt.PhyloThreshold(tree, method=tt.Spectral(1e-10)).log_prob(y).item()

    def by(method):
        return lambda: tt.PhyloThreshold(tree, method=method).log_prob(y).item()

    sizes = [20, 40] if quick else [50, 100, 200, 400, 800]
    curves = {
        "Spectral": {f"{tolerance:g}": by(tt.Spectral(tolerance)) for tolerance in (1e-1, 1e-3, 1e-6, 1e-8)},
        "GaussianKernel": {size: by(tt.GaussianKernel(size)) for size in sizes},
        "Simpson": {size: by(tt.Simpson(size)) for size in sizes},
        "SciPy's normal CDF": {
            count: lambda count=count: scipy_log_likelihood(tree, y, count)
            for count in ([100] if quick else [1000, 10_000])
        },
    }
    figure, ax = pyplot.subplots(figsize=(7, 4.5), layout="constrained")
    print(f"\nError against time at {tree.num_tips} tips")
    for (name, jobs), color, marker in zip(
        curves.items(), ["#009E73", "#0072B2", "#D55E00", "black"], "os^x", strict=True
    ):
        points = []
        for setting, job in jobs.items():
            values = []
            points.append(
                (
                    best(lambda job=job, values=values: values.append(job()), 5 if name == "Spectral" else 1),
                    abs(values[0] - exact),
                )
            )
            print(f"{name:22}{setting!s:>8}{points[-1][0]:10.4f} s{points[-1][1]:10.1e}")
        ax.loglog(*np.array(points).T, marker=marker, color=color, label=name)
    ax.set(
        xlabel="seconds for one value",
        ylabel="error in the log-likelihood",
        title=f"A simulated trait on {tree.num_tips} tips",
    )
    ax.legend()
    tt.plot.save_figure(figure, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", default="error_against_time.png")
    parser.add_argument("--quick", action="store_true", help="small inputs, to see that it runs")
    parser.add_argument("--compare", nargs=3, metavar=("TREE", "TRAITS", "COLUMN"), help="time compare on these")
    parser.add_argument("--footprint", type=int, nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    if options.footprint:
        return footprint(*options.footprint)
    warnings.filterwarnings("ignore", ".*too coarse")
    rows = torch.randn(3 * (TIPS - 1), 128, dtype=torch.float64)
    tree = tt.simulate_tree(60 if options.quick else TIPS, 1)
    data = simulate(tree)
    likelihood(*data, batch=(64,), executor="torch")()
    unit = best(lambda: torch.fft.rfft(rows), 500)
    print(f"A unit is {1e3 * unit:.3f} ms. The tree has {tree.num_tips} tips unless a row says otherwise.")

    def report(label, seconds, note=""):
        print(f"{label:34}{1e3 * seconds:10.2f} ms{seconds / unit:9.1f} units  {note}", flush=True)
        return seconds

    for device, executor in [
        ("cpu", "auto"),
        *[("cpu", "torch")] * (not options.quick),
        *[("cuda", "torch")] * torch.cuda.is_available(),
    ]:
        print(f"\nOn {device}, with executor={executor!r}")
        calls((tree, data[1].to(device), data[2].to(device)), report, executor)
    comparison(options.compare, options.quick)
    threads(data)
    scaling(options.quick)
    sampling(data, options.quick)
    if not options.quick:
        start_up(data)
    error_against_time(tree, options.figure, options.quick)


if __name__ == "__main__":
    main()
