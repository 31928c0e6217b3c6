"""Count what the tensor path asks of a device, for one value with its gradient. It needs no GPU.

An *operation* is a call that reaches torch's dispatcher, views included. A *wait* is a read of a tensor's values by the
host, which on a GPU stalls until all queued work is done. An *upload* is an array of the host's that becomes a tensor.
"""

import argparse
from collections import Counter
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchthresh as tt

READS = {"numpy", "item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__array__"}
# The host must learn the size of these operations' results.
SIZED_BY_VALUES = {"nonzero", "masked_select", "_unique2", "unique_dim"}


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.views, self.waits = Counter(), 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        self.names[name] += 1
        self.views += function.is_view
        masked = name == "index" and any(each is not None and each.dtype == torch.bool for each in args[1])
        self.waits += masked or name in SIZED_BY_VALUES
        return function(*args, **(kwargs or {}))


class Reads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function.__name__ in READS
        return function(*args, **(kwargs or {}))


def count(tree, y, x, batch=()):
    theta = torch.ones(3, *batch, dtype=torch.float64, requires_grad=True)
    with mock.patch("torch.from_numpy", wraps=torch.from_numpy) as upload, Reads() as reads, Operations() as operations:
        model = tt.PhyloThreshold(
            tree,
            tt.Brownian(theta[2] / tree.height),
            root_mean=theta[0] - 1,
            offset=theta[1, ..., None] * x,
            method=tt.Spectral(executor="torch"),
            validate_args=False,
        )
        torch.autograd.grad(model.log_prob(y).sum(), theta)
    return operations, reads.count + operations.waits, upload.call_count


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tips", type=int, default=839)
    parser.add_argument("--names", action="store_true", help="list the operations too")
    options = parser.parse_args()
    torch.manual_seed(0)
    tree, x = tt.simulate_tree(options.tips, 1), torch.randn(options.tips, dtype=torch.float64)
    y = tt.PhyloThreshold(tree, tt.Brownian(1 / tree.height), offset=x).sample()
    count(tree, y, x)  # The first call copies the tree to the device.
    operations, waits, uploads = count(tree, y, x)
    total = operations.names.total()
    print(f"{total} operations, of which {operations.views} are views; {waits} waits; {uploads} uploads")
    if options.names:
        print(", ".join(f"{name} {number}" for name, number in operations.names.most_common()))


if __name__ == "__main__":
    main()
