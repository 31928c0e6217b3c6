"""How often a trait has changed, which is the real sample size of a correlation."""

from torchthresh.inference.statistics import parsimony
from torchthresh.messages import FitWarning, counted, warn
from torchthresh.models.data import Data

_FEW = 2


def fewest_changes(data: Data) -> int:
    return int(parsimony(data.tree, data.weights.cpu().numpy() > 0))


def warn_of_few_changes(traits: dict[str, Data]) -> None:
    counts = {name: fewest_changes(data) for name, data in traits.items()}
    if few := [f"{counted(count, 'change')} in {name}" for name, count in counts.items() if count <= _FEW]:
        warn(
            f"Parsimony needs only {', and '.join(few)}. So few events are weak evidence of correlated evolution, "
            "whatever the number of tips, the interval or the p-value: anything else that changed on the same branch "
            "would do as well.",
            FitWarning,
        )
