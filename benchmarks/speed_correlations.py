"""Effective samples a second for `correlations`, with its default settings, on published data.

Times are of the processor, summed over the chains, with warm-up and without compiling. So they are what one core would
take, whatever else the machine is doing. The size is the least of any correlation.
"""

import argparse
import time
import warnings
from pathlib import Path

import torchthresh as tt

# For each data set: which columns are continuous, and which unordered. The rest are binary.
SETS = {
    "lizard_spines": (slice(0), slice(0)),
    "aquilegia": (slice(10), slice(11, 12)),
    "hiv_gag": (slice(21, 24), slice(0)),
}


def measure(folder, **options):
    tree = tt.read_tree(folder / "tree.nwk")
    table = tt.read_traits(folder / "traits.csv", tree).to_pandas()
    continuous, unordered = (table.iloc[:, columns] for columns in SETS[folder.name])
    discrete = table.drop(columns=[*continuous, *unordered])
    with warnings.catch_warnings(action="ignore"):
        tt.correlations(tree, discrete, continuous, unordered, num_samples=10, warmup=0, thin=1, progress=False)
    processor, clock = time.process_time(), time.perf_counter()
    posterior = tt.correlations(tree, discrete, continuous, unordered, seed=0, **options)
    processor, clock = time.process_time() - processor, time.perf_counter() - clock
    found = posterior.summary()
    print(
        f"{folder.name}: {tree.num_tips} tips, {len(posterior.names)} rows. {processor:.1f} s of processor time, "
        f"{clock:.1f} s by the clock. Effective size {found['ess'].min():.0f} (median {found['ess'].median():.0f}), "
        f"or {found['ess'].min() / processor:.3g} a second. R-hat at most {found['r_hat'].max():.3f}.",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds a folder for each data set, with tree.nwk and traits.csv")
    parser.add_argument("--only", choices=SETS, action="append", help="by default, all")
    parser.add_argument("--samples", type=int, help="draws for each chain, in place of the default")
    options = parser.parse_args()
    for name in options.only or SETS:
        measure(options.data / name, **({"num_samples": options.samples} if options.samples else {}))


if __name__ == "__main__":
    main()
