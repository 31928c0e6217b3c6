"""Where a command's work is done: the device, and any workers."""

import multiprocessing
import signal
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager

import torch

from torchthresh.cli.options import Common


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
        with client:
            yield client.get_executor(pure=False)
    elif jobs is not None and jobs > 1:
        # A forked copy of torch hangs once the parent has used threads.
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield None


def _start_worker() -> None:
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _device(name: str) -> torch.device:
    try:
        if (device := torch.zeros(1, dtype=torch.float64, device=name).device).type != "meta":
            return device
    except Exception as error:  # Each backend refuses in its own way.
        raise ValueError(
            f"--device {name} is not available for float64 here ({str(error).splitlines()[0][:80]}). Use --device cpu."
        ) from error
    raise ValueError(f"--device {name} holds no numbers. Use --device cpu.")
