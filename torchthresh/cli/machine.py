"""Where a command's work is done: the device, and any workers."""

import logging
import os
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress

import torch

from torchthresh.cli.options import Common
from torchthresh.inference.runs.pool import Pool
from torchthresh.messages import counted, warn

_FILES_FOR_A_WORKER, _OTHER_FILES = 3, 16


def set_up(arguments: Common) -> torch.device:
    """Seed the random numbers, and give the device."""
    device = _device(arguments.device)
    if arguments.seed is not None:
        torch.manual_seed(arguments.seed)
    return device


@contextmanager
def workers(jobs: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    if jobs and scheduler:
        raise ValueError("Give --jobs or --scheduler, not both.")
    if scheduler:
        with _cluster(scheduler) as executor:
            yield executor
    elif jobs is not None and (size := _within_file_limit(jobs)) > 1:
        with Pool(size) as pool:
            yield pool
    else:
        yield None


def _within_file_limit(jobs: int) -> int:
    limit = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else -1
    most = max(1, (limit - _OTHER_FILES) // _FILES_FOR_A_WORKER)
    if limit < 0 or jobs <= most:
        return jobs
    warn(
        f"Only {limit} files may be open, so this runs {counted(most, 'job')}, not {jobs}. 'ulimit -n' sets the limit.",
        UserWarning,
    )
    return most


@contextmanager
def _cluster(scheduler: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError('--scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one with 'dask scheduler'."
        ) from error
    # Dask and tornado log a traceback for each fit that is lost or cancelled. The command reports those itself.
    logging.disable(logging.CRITICAL)
    try:
        yield client.get_executor(pure=False)
    finally:
        with suppress(Exception):  # The results must be written even if the scheduler has gone.
            client.close(timeout=5)
        logging.disable(logging.NOTSET)


def _device(name: str) -> torch.device:
    try:
        if (device := torch.zeros(1, dtype=torch.float64, device=name).device).type != "meta":
            return device
    except Exception as error:  # Each backend refuses in its own way.
        raise ValueError(
            f"--device {name} is not available for float64 here ({str(error).splitlines()[0][:80]}). Use --device cpu."
        ) from error
    raise ValueError(f"--device {name} holds no numbers. Use --device cpu.")
