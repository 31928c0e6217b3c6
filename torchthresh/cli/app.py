"""The commands, as typer sees them. A command's module is imported only to run it, so that --help is quick."""

import inspect
from importlib import import_module
from typing import Annotated, Any

import typer

from torchthresh import __version__
from torchthresh.cli import arguments
from torchthresh.models.table import MODELS

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"torchthresh {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Fit Wright's threshold model, and its rivals, to traits on a phylogeny."""


def _add_command(kind: type) -> None:
    name, parameters = kind.__name__.lower(), inspect.signature(kind).parameters

    def command(**given: Any) -> None:
        import_module(f"torchthresh.cli.commands.{name}").run(kind(**given))

    # The help lists a command's own options before those that it shares.
    fields = dict.fromkeys(field for each in kind.__mro__ for field in inspect.get_annotations(each))
    order = sorted(fields, key=lambda field: (field == "matrix", field not in ("trait", "states")))
    command.__signature__ = inspect.Signature([parameters[field] for field in order])  # type: ignore[attr-defined]
    command.__annotations__ = {field: parameters[field].annotation for field in order}
    takes_model = "model" in parameters or "models" in parameters
    app.command(name, help=kind.__doc__, epilog=_model_list() if takes_model else None)(command)


def _model_list() -> str:
    """A backspace on a line of its own keeps the paragraph from being rewrapped."""
    width = max(map(len, MODELS)) + 2
    return "\b\nModels:\n" + "\n".join(f"  {name:{width}}{model.help}" for name, model in MODELS.items())


for _kind in (
    arguments.Fit,
    arguments.Compare,
    arguments.Ancestral,
    arguments.History,
    arguments.Signal,
    arguments.Regress,
    arguments.Correlate,
    arguments.Scan,
    arguments.Simulate,
    arguments.Example,
    arguments.Demo,
):
    _add_command(_kind)
