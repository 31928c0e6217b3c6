"""What each command does."""

import math
import sys
import time
from pathlib import Path
from typing import Any

import torch

from torchthresh import model_names
from torchthresh.cli.display import show, show_fit, show_frame, show_table
from torchthresh.cli.invocation import Invocation
from torchthresh.distributions import PhyloThreshold
from torchthresh.inference import api
from torchthresh.inference.fitting import check_model
from torchthresh.io.output import to_csv, write_atomically
from torchthresh.messages import counted
from torchthresh.progress import progress_bar
from torchthresh.tree.simulate import simulate_tree

_DEMO_TIPS, _MOST_SHOWN = 839, 200


def fit(run: Invocation) -> None:
    check_model(run["model"])
    options = {"model": run["model"], "covariates": run.covariates(), "root": run["root"], "residual": run["residual"]}
    if _is_many(run):
        if run["intervals"] or run["figure"]:
            raise ValueError("--intervals and --figure are for one trait on one tree.")
        return _many(run, api.fit, [run["model"]], options)
    run.check_outputs()
    found, _, result = _fit_one(run, **options)
    estimates = found.estimates()
    intervals = {name: found.interval(name) for name in estimates} if run["intervals"] else {}
    tests = found.lr_tests().reset_index() if run.covariate_names else None
    if not run["json"]:
        show_fit(found, intervals)
        if tests is not None:
            show("\nLikelihood-ratio tests:")
            show_frame(tests)
    result |= ({"intervals": intervals} if intervals else {}) | (
        {} if tests is None else {"lr_tests": tests.to_dict("records")}
    )
    totals = {
        name: result[name]
        for name in ("trait", "model", "log_likelihood", "num_params", "aic", "aicc", "bic", "converged")
    }
    header = ["parameter", "estimate", "std_error", *["lower_95", "upper_95"] * bool(intervals), *totals]
    run.deliver(
        result, header, [[name, *pair, *intervals.get(name, ()), *totals.values()] for name, pair in estimates.items()]
    )
    if run["figure"]:
        plot = _plotting()
        _save_panels(run, "figure", [lambda ax, name=name: plot.plot_profile(found, name, ax=ax) for name in estimates])


def compare(run: Invocation) -> None:
    models = [name.strip() for given in run["models"] for name in given.split(",")] if run["models"] else None
    options = {"models": models, "root": run["root"]}
    if _is_many(run):
        return _many(run, api.compare, models, options)
    run.check_outputs()
    y, states = run.trait(run.columns[0], models)
    with progress_bar("Fitting", None) as tick:
        table = api.compare(run.trees[0], y, **options, progress=tick)
    run.describe(run.columns[0], y, states)
    if not run["json"]:
        show()
        show_frame(table.assign(best=table["delta_aic"] == 0))
    _deliver_frame(run, {"trait": run.columns[0], "states": states}, "models", table)


def ancestral(run: Invocation) -> None:
    from torchthresh.io.ancestors import ancestral_table, to_nexus

    check_model(run["model"])
    for name, allowed in ("color", ("classes", "probability", "mean")), ("layout", ("rectangular", "fan")):
        if run[name] not in (None, *allowed):
            raise ValueError(f"--{name} must be {' or '.join(allowed)}, not {run[name]!r}.")
    if run["model"] in model_names.MARKOV and (run["densities"] or run["color"] == "mean"):
        raise ValueError(f"Model {run['model']} has no liability, so --densities and --color mean do not apply.")
    if run["model"] in model_names.CONTINUOUS and run["color"] not in (None, "mean"):
        raise ValueError(f"Model {run['model']} has no states, so --color must be mean.")
    table_path = run["output"] or run.beside("_ancestral.csv")
    run.check_outputs(
        output=table_path, figure=None if run["json"] or table_path is None else table_path.with_suffix(".png")
    )
    tree = run.trees[0]
    nodes = {"root": tree.num_nodes - 1} | {
        clade: tree.mrca(name.strip() for name in clade.split(",")) for clade in run["clades"] or ()
    }
    found, y, result = _fit_one(run, model=run["model"], root=run["root"])
    with progress_bar("Ancestral states", None):
        posterior = found.ancestral()
        table = ancestral_table(tree, posterior, result["states"])
    if not run["json"]:
        show_fit(found)
        show()
        shown = table.iloc[list(nodes.values())].drop(columns=["first_tip", "last_tip", "depth"])
        show_table(
            ["ancestor", *shown.columns],
            [[label, *row] for label, row in zip(nodes, shown.astype(object).to_numpy().tolist(), strict=True)],
        )
        show(
            "The root is a fitted value, so its uncertainty is root_mean's standard error.\n"
            * ("root_mean" in found.params)
        )
    _deliver_frame(run, result, "nodes", table)
    if run["nexus"]:
        write_atomically(run["nexus"], to_nexus(tree, table))
        run.wrote(run["nexus"])
    if run["figure"]:
        _save(
            run,
            "figure",
            _plotting().plot_tree(
                tree,
                posterior,
                y,
                states=result["states"],
                color=run["color"],
                layout=run["layout"],
                title=result["trait"],
            ),
        )
    if run["densities"]:
        thresholds = found.params.get("thresholds", [0.0] * (run["model"] in model_names.THRESHOLD))
        _save(run, "densities", _plotting().plot_densities(posterior, nodes, thresholds))


def regress(run: Invocation) -> None:
    from torchthresh.inference import regression

    run.check_outputs(figure=run.beside("_posterior.png"))
    y, states = run.trait(run.columns[0], ["threshold"])
    run.describe(run.columns[0], y, states)
    sizes = {"num_samples": run["samples"], "warmup": run["warmup"], "num_chains": run["chains"]}
    posterior = regression.regress(
        run.trees[0], y, run.covariates(), residual=run["residual"], method=run["method"], **sizes
    )
    table = posterior.summary().rename_axis("parameter").reset_index()
    if not run["json"]:
        show("\nPriors, where intercept is the root mean with covariates at their means:")
        show_table(["site", "prior"], list(posterior.priors.items()))
        detail = (
            f"NUTS, with {counted(posterior.divergences, 'divergence')}"
            if posterior.method == "nuts"
            else f"importance sampling, with Pareto k {posterior.pareto_k:.2f}"
        )
        show(f"\nPosterior and 95% intervals, by {detail}:")
        show_frame(table)
        show()
    facts = {name: getattr(posterior, name) for name in ("priors", "method", "divergences", "pareto_k")}
    _deliver_frame(run, {"trait": run.columns[0], "states": states} | facts, "posterior", table)
    if run["figure"]:
        plot = _plotting()
        _save_panels(
            run,
            "figure",
            [lambda ax, name=name: plot.plot_posterior(posterior.samples, name, ax=ax) for name in posterior.samples],
        )


def simulate(run: Invocation) -> None:
    from torchthresh.inference.simulation import model_at

    if run["tree"] is not None and (run["tips"] or run["tree_output"]):
        raise ValueError("--tips and --tree-output are for a simulated tree. Leave them out, or leave out TREE.")
    made = run["tree"] is None
    run.check_outputs(tree_output=(run["output"] or Path("simulated")).with_suffix(".nwk") if made else None)
    tree = simulate_tree(run["tips"] or 100, run["seed"]) if made else run.trees[0]
    given = {}
    for setting in run["parameters"] or ():
        name, _, value = setting.partition("=")
        try:
            given[name.strip()] = float(value)
        except ValueError:
            raise ValueError(f"--set takes NAME=NUMBER, such as root_mean=0.5, not {setting!r}.") from None
    distribution, values = model_at(tree, run["model"], given, run["num_states"], run.device)
    draws = distribution.sample((run["num_traits"],)).T.cpu()
    header = ["species", *(f"simulated_{number + 1}" for number in range(run["num_traits"]))]
    rows = (draws.long() if run["model"] in model_names.DISCRETE else draws).tolist()
    text = to_csv(header, ([name, *row] for name, row in zip(tree.tip_names, rows, strict=True)))
    print(
        f"Simulated under {run['model']}: {', '.join(f'{name}={value:.6g}' for name, value in values.items())}",
        file=sys.stderr,
    )
    for path, content in (run["tree_output"], tree.to_newick() + "\n" if made else ""), (run["output"], text):
        if path is not None:
            write_atomically(path, content)
            print(f"Wrote {path}", file=sys.stderr)
    if run["output"] is None:
        sys.stdout.write(text)


def demo(run: Invocation) -> None:
    run.check_outputs()
    tree, truth = simulate_tree(_DEMO_TIPS, run["seed"]), -0.3
    y = PhyloThreshold(tree, root_mean=truth).sample().to(run.device)
    show(
        f"A simulated trait on a simulated tree of {_DEMO_TIPS} tips: {int(y.sum())} have it. "
        f"The true root mean is {truth}."
    )
    found = api.fit(tree, y)
    show_fit(found)
    start = time.perf_counter()
    api.fit(tree, y)
    show(f"\nOnce loaded, this fit takes {1000 * (time.perf_counter() - start):.0f} ms.")
    _save(
        run,
        "figure",
        _plotting().plot_tree(
            tree,
            found.ancestral(),
            y,
            states=["absent", "present"],
            title="A simulated trait: where its liability was positive",
        ),
    )


def _fit_one(run: Invocation, **options: Any) -> tuple[Any, torch.Tensor, dict[str, Any]]:
    column = run.columns[0]
    y, states = run.trait(column, [options["model"]])
    run.describe(column, y, states)
    with progress_bar("Fitting", None):
        try:
            found = api.fit(run.trees[0], y, **options)
        except ValueError as error:
            raise ValueError(f"{run['traits']}, column {column!r}: {error}") from error
    return found, y, found.to_dict() | {"trait": column, "states": states}


def _is_many(run: Invocation) -> bool:
    return (
        len(run.columns) > 1
        or len(run.trees) > 1
        or any(run[name] for name in ("all_traits", "all_trees", "jobs", "scheduler", "journal"))
    )


def _many(run: Invocation, function: Any, models: list[str] | None, options: dict[str, Any]) -> None:
    run.check_outputs(
        journal=None if run["output"] is None else run["output"].with_name(run["output"].name + ".journal")
    )
    traits: dict[str, Any] = {}
    orders = dict.fromkeys(run.columns, "")
    for column in run.columns:
        try:
            traits[column], states = run.trait(column, models)
            orders[column] = " < ".join(states or ())
        except ValueError as error:
            traits[column] = error
    with run.executor() as executor, progress_bar("Fitting", None) as tick:
        table = function(run.trees, traits, **options, executor=executor, journal=run["journal"], progress=tick)
    table.insert(2, "states", table["trait"].map(orders))
    failed = table[table["error"] != ""]
    if not run["json"]:
        hidden = [
            name
            for name in table
            if name in ("error", "warnings", "aicc", "bic", "num_observed", "on_bound") or name.endswith("_se")
        ]
        shown = table if run["output"] is None else table.head(_MOST_SHOWN)
        show_frame(shown.drop(columns=hidden))
        show(f"... and {counted(len(table) - len(shown), 'more row')}\n" * (len(table) > len(shown)))
        for kind in "warnings", "error":
            for trait, text in (
                table.loc[table[kind] != "", ["trait", kind]].drop_duplicates().head(_MOST_SHOWN).to_numpy()
            ):
                print(f"{'Warning' if kind == 'warnings' else 'Failed'}: {trait!r}: {text}", file=sys.stderr)
    _deliver_frame(run, {}, "results", table)
    if len(failed) == len(table):
        raise ValueError(f"Every fit failed. The first: {failed['error'].iloc[0]}")


def _deliver_frame(run: Invocation, result: dict[str, Any], key: str, frame: Any) -> None:
    header, rows = list(frame.columns), frame.astype(object).to_numpy().tolist()
    run.deliver(result | {key: [dict(zip(header, row, strict=True)) for row in rows]}, header, rows)


def _plotting() -> Any:
    import matplotlib

    matplotlib.use("Agg")
    from torchthresh import plot

    return plot


def _save(run: Invocation, option: str, ax: Any) -> None:
    from matplotlib import pyplot

    _plotting().save_figure(ax, run[option])
    pyplot.close(ax.figure)
    run.wrote(run[option])


def _save_panels(run: Invocation, option: str, panels: list[Any]) -> None:
    from matplotlib import pyplot

    columns = min(3, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = pyplot.figure(figsize=(4.6 * columns, 3.4 * rows), layout="constrained")
    for number, draw in enumerate(panels, start=1):
        ax = draw(figure.add_subplot(rows, columns, number))
    _save(run, option, ax)
