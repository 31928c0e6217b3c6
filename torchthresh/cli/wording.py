"""Which option of a command stands for each of Python's arguments, so that a message can name it."""

from functools import cache

from torchthresh.remedies import Argument, Message, Option, Wording, in_python

# Any other argument is the option of its own name, with hyphens for underscores.
_FLAGS = {
    "Tree.drop_tips": "--drop",
    "Tree.keep_tips": "--keep",
    "Tree.root_at_midpoint": "--midpoint",
    "Tree.root_on": "--outgroup",
    "Tree.with_min_length": "--min-length",
    "num_chains": "--chains",
    "num_maps": "--maps",
    "num_samples": "--samples",
    "num_tips": "--tips",
}


def worded(message: str | BaseException, command: str) -> str:
    return Message(message).worded(wording_for(command))


def wording_for(command: str) -> Wording:
    """Python's own, for a command that does not exist."""

    def wording(setting: Argument | Option) -> str | None:
        if not (options := options_of(command)):
            return in_python(setting)
        if isinstance(setting, Option):
            return setting.flag if setting.flag in options else None
        flag = _FLAGS.get(setting.name, "--" + setting.name.replace("_", "-"))
        if setting.value is False:
            flag = "--no-" + flag.removeprefix("--")
        if flag not in options:
            return None
        return flag if setting.value is None or isinstance(setting.value, bool) else f"{flag} {setting.value}"

    return wording


@cache
def options_of(command: str) -> frozenset[str]:
    from typer.main import get_command

    from torchthresh.cli.app import app

    found = getattr(get_command(app), "commands", {}).get(command)
    return frozenset(flag for each in (found.params if found else ()) for flag in (*each.opts, *each.secondary_opts))
