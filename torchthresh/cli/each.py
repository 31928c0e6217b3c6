"""For commands that treat each trait in turn, and join the tables."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchthresh.cli.display import say, show
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.options import Several
from torchthresh.cli.outputs import Outputs, named_after
from torchthresh.cli.wording import worded
from torchthresh.messages import collected, warn
from torchthresh.remedies import Message

if TYPE_CHECKING:
    import pandas as pd

Work = Callable[[str], "tuple[dict[str, Any], pd.DataFrame]"]
"""From a trait's name, to its result and its table."""


def is_several(arguments: Several, inputs: Inputs) -> bool:
    return arguments.all_traits or len(inputs.trait_names) > 1


def usual_output(arguments: Several, inputs: Inputs, ending: str) -> Path:
    stem = arguments.traits.name.partition(".")[0] if is_several(arguments, inputs) else inputs.trait_names[0]
    return arguments.output or named_after(stem, ending)


class EachTrait:
    """With several traits, each of the `files` becomes one for each trait, with its name added."""

    def __init__(self, arguments: Several, inputs: Inputs, **files: Path | None) -> None:
        self._arguments, self._inputs, self._several = arguments, inputs, is_several(arguments, inputs)
        self._files = {option: self._by_trait(path) for option, path in files.items() if path is not None}
        self.outputs = Outputs(arguments, **{option: list(paths.values()) for option, paths in self._files.items()})

    def file(self, option: str, trait: str) -> Path | None:
        return self._files.get(option, {}).get(trait)

    def run(self, work: Work, key: str) -> "pd.DataFrame":
        """`key` names the table in the result. Of several traits, one that fails is reported and passed over."""
        import pandas as pd

        if not self._several:
            result, table = work(self._inputs.trait_names[0])
            self.outputs.deliver_table(result, key, table)
            return table
        found, failed = {}, {}
        for name in self._inputs.trait_names:
            with collected() as notes:
                try:
                    found[name] = work(name)
                except ValueError as error:
                    failed[name] = worded(error, type(self._arguments).__name__.lower())
                    say(f"Failed: {name!r}: {failed[name]}")
            for note in notes:
                warn(Message("" if repr(name) in str(note) else f"{name!r}: ", note), type(note))
            if not self._arguments.json:
                show()
        if not found:
            raise ValueError("Every trait failed.")
        table = pd.concat([each.assign(trait=name) for name, (_, each) in found.items()], ignore_index=True)
        table = table[["trait", *table.columns.drop("trait")]]
        self.outputs.deliver_table({"traits": [each for each, _ in found.values()], "failed": failed}, key, table)
        return table

    def _by_trait(self, path: Path) -> dict[str, Path]:
        if not self._several or not path.name:
            return dict.fromkeys(self._inputs.trait_names, path)
        found, taken = {}, set()
        for number, name in enumerate(self._inputs.trait_names, start=1):
            part = named_after(name, "").name
            part = f"{part}_{number}" if part.casefold() in taken else part
            taken.add(part.casefold())
            found[name] = path.with_name(f"{path.stem}_{part}{path.suffix}")
        return found
