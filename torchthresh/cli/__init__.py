"""The command line. `app` declares it and imports little; the modules that it calls do the work."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from torchthresh.cli.display import flush, say
from torchthresh.cli.signals import Stop
from torchthresh.cli.wording import worded
from torchthresh.remedies import Message, Option, Remedy


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command. Any trouble with the input is one line on standard error."""
    if arguments is None:
        # Imports make a million lasting objects, and the collector would go through them again and again, and at exit.
        gc.set_threshold(500_000)
        atexit.register(gc.freeze)
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    with Stop(whole_process=arguments is None) as stop, warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: say("Warning: " + worded(message, words[0]))
        try:
            code = _run(words)
        except KeyboardInterrupt:
            code = 130
        except Exception as error:
            # An interrupted import or compilation may turn the interruption into any other error.
            code = stop.code or _explain(error, words[0])
        if stop.code or code == 130:
            stop.announce()
    sys.exit(stop.code or code)


def _run(arguments: list[str]) -> int:
    from torchthresh.cli.app import app

    try:
        return app(arguments, prog_name="torchthresh", standalone_mode=False) or 0
    finally:
        flush()


def _explain(error: Any, command: str) -> int:
    if isinstance(error, BrokenPipeError):
        return 141
    if hasattr(error, "format_message"):
        say(f"Error: {' '.join(error.format_message().split())} See --help.")
        return 2
    if isinstance(error, OSError) and error.filename is not None:
        say(f"Error: {error.filename}: {error.strerror}.")
    elif isinstance(error, MemoryError):
        say(
            worded(
                Message("Error: out of memory. Use ", Remedy("fewer ", Option("--jobs"), ", or "), "a smaller tree."),
                command,
            )
        )
    elif isinstance(error, ValueError | OSError | ImportError | NotImplementedError):
        say("Error: " + worded(error, command))
    else:
        raise error
    return 1
