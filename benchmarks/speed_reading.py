"""Time the reading of a wide table and of a large tree, on files that this simulates."""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

import torchthresh as tt


def write_table(path: Path, header: Iterable[str], names: Iterable[str], cells: np.ndarray) -> Path:
    rows = [header, *([name, *row] for name, row in zip(names, cells.astype(str).tolist(), strict=True))]
    path.write_text("".join(",".join(row) + "\n" for row in rows), encoding="utf-8")
    return path


def report(job: str, path: Path, read: Callable[[Path], object]) -> None:
    """The best of three, in CPU time."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read(path)
        seconds.append(time.process_time() - start)
    print(f"| {job} | {path.stat().st_size / 1e6:.0f} | {min(seconds):.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of each size, to see that it runs")
    shrink = 100 if parser.parse_args().quick else 1
    num_tips, num_columns, most_tips = 1000 // shrink, 5000 // shrink, 1_000_000 // shrink
    tree, generator = tt.simulate_tree(num_tips, seed=1), np.random.default_rng(1)
    genes, size = [f"g{number}" for number in range(num_columns)], (num_tips, num_columns)
    present, values = generator.integers(2, size=size), generator.normal(size=size).round(4)
    shape = f"{num_tips:,} tips by {num_columns:,}"

    def read_table(path: Path) -> object:
        return tt.read_traits(path, tree)

    print("| file | MB | seconds |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "input"
        report(f"CSV, {shape} genes", write_table(path, ["strain", *genes], tree.tip_names, present), read_table)
        write_table(path, ["Gene", *tree.tip_names], genes, present.T)
        report("the same, with the tips in the columns", path, read_table)
        report(f"CSV, {shape} measurements", write_table(path, ["strain", *genes], tree.tip_names, values), read_table)
        path.write_text(tt.simulate_tree(most_tips, seed=1).to_newick(), encoding="utf-8")
        report(f"Newick, {most_tips:,} tips", path, tt.read_tree)


if __name__ == "__main__":
    main()
