"""The command line. `app` declares it and imports little; the modules that it calls do the work."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from torchthresh.cli.app import app
from torchthresh.cli.display import say


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command. Any trouble with the input is one line on standard error."""
    if arguments is None:
        # Imports make a million lasting objects, and the collector would go through them again and again, and at exit.
        gc.set_threshold(500_000)
        atexit.register(gc.freeze)
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        try:
            code = app(arguments, prog_name="torchthresh", standalone_mode=False)
            sys.stdout.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            code = 141
        except KeyboardInterrupt:
            code = 130
        except Exception as error:
            code = _explain(error)
    if code == 130:
        say("Interrupted.")
    sys.exit(code or 0)


def _explain(error: Any) -> int:
    if hasattr(error, "format_message"):
        say(f"Error: {' '.join(error.format_message().split())} See --help.")
        return 2
    if isinstance(error, OSError) and error.filename is not None:
        say(f"Error: {error.filename}: {error.strerror}.")
    elif isinstance(error, MemoryError):
        say("Error: out of memory. Use fewer --jobs, or a smaller tree.")
    elif isinstance(error, ValueError | OSError | ImportError | NotImplementedError):
        say(f"Error: {error}")
    else:
        raise error
    return 1
