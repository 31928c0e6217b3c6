"""A fit as JSON. It holds the parameters' values, and not the coordinates of a search, which may change."""

from typing import Any

from torchthresh import __version__
from torchthresh.inference.diagnose import Estimate
from torchthresh.io.output import to_json
from torchthresh.models.recipes import as_plain

FORMAT, VERSION = "torchthresh-fit", 1
SUBMODEL = "at_"
"""Among the inputs, this comes before the name of each submodel whose greatest log-likelihood is known."""


def fit_text(result: dict[str, Any], mle: Estimate) -> str:
    tree, values = mle.spec.data.tree, mle.values()
    header = {"format": FORMAT, "format_version": VERSION, "torchthresh": __version__}
    free = {"names": list(values), "values": list(values.values()), "covariance": mle.covariance}
    arrays = {name: getattr(tree, name) for name in ("parents", "branch_lengths", "tip_names", "inner_labels")}
    inputs = mle.spec.recipe() | {SUBMODEL + name: value for name, value in mle.submodels.items()}
    return to_json(as_plain(header | result | {"free": free, "tree": arrays, "inputs": inputs})) + "\n"
