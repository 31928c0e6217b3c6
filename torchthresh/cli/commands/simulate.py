"""`torchthresh simulate`"""

from pathlib import Path

from torchthresh.cli.arguments import Simulate
from torchthresh.cli.display import say, show_file
from torchthresh.cli.evidence import rate_pattern
from torchthresh.cli.machine import set_up
from torchthresh.cli.mending import mended_trees
from torchthresh.cli.outputs import check_files
from torchthresh.io.output import to_csv, write_atomically
from torchthresh.models.building import moderate_values, spec_without_data
from torchthresh.models.named import Options
from torchthresh.models.table import model_named
from torchthresh.tree.simulate import simulate_tree


def run(arguments: Simulate) -> None:
    device = set_up(arguments)
    if arguments.tree is None:
        check_files([], output=arguments.output)
        tree_output = arguments.tree_output or (arguments.output or Path("simulated")).with_suffix(".nwk")
        check_files([], output=arguments.output, tree_output=tree_output)
        tree = mended_trees(arguments, simulate_tree(arguments.tips or 100, arguments.seed))[0]
    elif arguments.tips or arguments.tree_output:
        raise ValueError("--tips and --tree-output are for a simulated tree. Leave them out, or leave out TREE.")
    else:
        tree_output = None
        check_files([arguments.tree, *arguments.tip_lists], output=arguments.output)
        tree = mended_trees(arguments, arguments.tree)[0]

    given = dict(_setting(text) for text in arguments.parameters or ())
    if arguments.rates and arguments.model != "mk-custom":
        raise ValueError(f"--rates must go with the model 'mk-custom', not {arguments.model!r}.")
    rates = rate_pattern(arguments.rates, list(map(str, range(arguments.num_states)))) if arguments.rates else None
    spec = spec_without_data(model_named(arguments.model), tree, arguments.num_states, Options(rates=rates), device)
    values = moderate_values(spec, given)
    draws = spec.distribution(values, True).sample((arguments.num_traits,)).T.cpu()
    header = ["species", *(f"simulated_{number + 1}" for number in range(arguments.num_traits))]
    rows = (draws.long() if spec.response.has_states else draws).tolist()
    text = to_csv(header, ([name, *row] for name, row in zip(tree.tip_names, rows, strict=True)))

    settings = ", ".join(f"{name}={float(value):.6g}" for name, value in values.items())
    say(f"Simulated under {arguments.model}: {settings}")
    if tree_output is not None:
        _write(tree_output, tree.to_newick() + "\n")
    if arguments.output is None:
        show_file(text)
    else:
        _write(arguments.output, text)


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ValueError(f"--set takes NAME=NUMBER, such as root_mean=0.5, not {text!r}.") from None


def _write(path: Path, content: str) -> None:
    write_atomically(path, content)
    say(f"Wrote {path}")
