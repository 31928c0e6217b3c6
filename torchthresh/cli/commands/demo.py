"""`torchthresh demo`"""

import time

from torchthresh.api.fitting import fit
from torchthresh.cli import figures
from torchthresh.cli.arguments import Demo
from torchthresh.cli.display import show, show_fit
from torchthresh.cli.machine import set_up
from torchthresh.cli.outputs import check_files
from torchthresh.distributions import PhyloThreshold
from torchthresh.tree.simulate import simulate_tree

_TIPS, _ROOT_MEAN = 839, -0.3


def run(arguments: Demo) -> None:
    device = set_up(arguments)
    check_files([], figure=arguments.figure)
    tree = simulate_tree(_TIPS, arguments.seed)
    y = PhyloThreshold(tree, root_mean=_ROOT_MEAN).sample().to(device)
    show(
        f"A simulated trait on a simulated tree of {_TIPS} tips: {int(y.sum())} have it. "
        f"The true root mean is {_ROOT_MEAN}."
    )
    found = fit(tree, y)
    show_fit(found)
    start = time.perf_counter()
    fit(tree, y)
    show(f"\nOnce loaded, this fit takes {1000 * (time.perf_counter() - start):.0f} ms.")
    title = "A simulated trait: where its liability was positive"
    ax = figures.plotting().plot_tree(tree, found.ancestral("integrated"), y, states=["absent", "present"], title=title)
    figures.save(ax, arguments.figure)
    show(f"Wrote {arguments.figure}")
