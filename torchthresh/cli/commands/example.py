"""`torchthresh example`"""

import numpy as np
import torch

from torchthresh.cli.arguments import Example
from torchthresh.cli.display import show
from torchthresh.cli.outputs import check_files
from torchthresh.distributions import PhyloMarkov, PhyloNormal, PhyloThreshold
from torchthresh.io.output import to_csv, write_atomically
from torchthresh.processes import Brownian
from torchthresh.tree import Tree
from torchthresh.tree.simulate import simulate_tree

_TIPS, _HEIGHT, _TREES, _GENES, _SEED = 70, 50.0, 5, 200, 4


def run(arguments: Example) -> None:
    with torch.random.fork_rng([]), torch.device("cpu"):
        torch.default_generator.manual_seed(_SEED)
        files = {arguments.folder / name: text for name, text in _files().items()}
    if taken := [str(path) for path, text in files.items() if path.exists() and path.read_bytes() != text.encode()]:
        raise ValueError(
            f"{taken[0]} exists, and is not the example's. Name another folder: torchthresh example FOLDER"
        )
    arguments.folder.mkdir(parents=True, exist_ok=True)
    check_files([], files=list(files))
    for path, text in files.items():
        write_atomically(path, text)
    show(f"Wrote {', '.join(map(str, files))}. All of it is simulated.")


def _files() -> dict[str, str]:
    tree = simulate_tree(_TIPS, _SEED).rescale(_HEIGHT)
    motion = Brownian(1 / _HEIGHT)
    size, flight, display = PhyloNormal(tree, motion).sample((3,))
    liabilities = torch.stack([0.8 * flight - 0.6 * size, 0.7 * size + 0.7 * display])
    wings, horns = liabilities > liabilities.quantile(0.6, dim=1, keepdim=True)
    diet = PhyloMarkov(tree, torch.full((3, 3), 0.6 / _HEIGHT)).sample().long()
    columns = {
        "species": tree.tip_names,
        "wings": np.array(["absent", "present"])[wings.long()].tolist(),
        "horns": np.array(["absent", "present"])[horns.long()].tolist(),
        "diet": np.array(["fruit", "leaves", "seeds"])[diet].tolist(),
        "size": [round(3 + each, 2) for each in size.tolist()],
    }
    genes = PhyloThreshold(tree, motion, tip_variance=0.3).sample((_GENES,)).long()
    genes[41] = wings ^ (torch.rand(_TIPS) < 0.05)
    rows = [[f"gene_{number + 1}", *row] for number, row in enumerate(genes.tolist())]
    return {
        "tree.nwk": tree.to_newick() + "\n",
        "sample.trees": "".join(_jittered(tree).to_newick() + "\n" for _ in range(_TREES)),
        "traits.csv": to_csv(list(columns), zip(*columns.values(), strict=True)),
        "genes.csv": to_csv(["gene", *tree.tip_names], rows),
    }


def _jittered(tree: Tree) -> Tree:
    """With other branch lengths, as in a posterior sample."""
    factors = (0.2 * torch.randn(tree.num_nodes, dtype=torch.float64)).exp().numpy()
    return Tree(tree.parents, tree.branch_lengths * factors, tree.tip_names)
