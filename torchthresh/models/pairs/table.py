"""Models of two discrete traits. Each gives both traits a model of one trait, and may tie the two together."""

from dataclasses import dataclass

from torchthresh.messages import suggestion


@dataclass(frozen=True)
class PairModel:
    name: str
    each: str
    """The model of either trait, if they are independent."""
    dependent: bool = False
    takes_root: bool = False
    """Whether it is a Markov model, whose root is given by a rule."""
    takes_weights: bool = True


PAIRS = {
    model.name: model
    for model in (
        PairModel("threshold-correlated", "threshold", dependent=True, takes_weights=False),
        PairModel("threshold-independent", "threshold"),
        PairModel("pagel-dependent", "mk-ard", dependent=True, takes_root=True),
        PairModel("pagel-independent", "mk-ard", takes_root=True),
        PairModel("hidden-independent", "mk-hidden", takes_root=True),
    )
}


def pair_model_named(name: str) -> PairModel:
    if not isinstance(name, str) or name not in PAIRS:
        raise ValueError(
            f"There is no model {name!r} of two traits.{suggestion(str(name), PAIRS)} "
            f"The models are {', '.join(PAIRS)}."
        )
    return PAIRS[name]
