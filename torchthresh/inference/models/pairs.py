"""Models of two discrete traits. Each gives both traits a model of one trait, and may tie the two together."""

from dataclasses import dataclass

from torchthresh.messages import suggestion


@dataclass(frozen=True)
class PairModel:
    name: str
    each: str
    """The model of either trait, if they are independent."""
    dependent: bool = False


PAIRS = {
    model.name: model
    for model in (
        PairModel("threshold-correlated", "threshold", dependent=True),
        PairModel("threshold-independent", "threshold"),
        PairModel("pagel-dependent", "mk-ard", dependent=True),
        PairModel("pagel-independent", "mk-ard"),
        PairModel("hidden-independent", "mk-hidden"),
    )
}


def pair_model_named(name: str) -> PairModel:
    if not isinstance(name, str) or name not in PAIRS:
        raise ValueError(
            f"There is no model {name!r} of two traits.{suggestion(str(name), PAIRS)} "
            f"The models are {', '.join(PAIRS)}."
        )
    return PAIRS[name]


def dependent_rate(num_second: int, start: int, end: int) -> str | None:
    """In Pagel's chain, whose state is `first * num_second + second`, one trait changes at a time."""
    (first, second), (new_first, new_second) = divmod(start, num_second), divmod(end, num_second)
    if second == new_second:
        return f"first_rate[{first},{new_first}|second={second}]"
    if first == new_first:
        return f"second_rate[{second},{new_second}|first={first}]"
    return None
