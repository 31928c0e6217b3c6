"""The one way that host code is compiled and kept on disk, and the array types it uses."""

import hashlib
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])

_ROOM = 2**21
"""The bytes that a folder must have free, which is more than any one function takes."""
_said: set[str] = set()


class _Cache(caching.NullCache):
    """In place of numba's cache, which raises if a file is damaged or the disk is full, and runs damaged code.

    Folders are read in turn, as far as the first that can be written. So a read-only cache still serves.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename).absolute()
        self._folders = _folders_for(source)
        python = f"{sys.implementation.cache_tag}{getattr(sys, 'abiflags', '')}"
        self._name = f"{source.stem}.{function.__name__}.{python}"
        self._stamp = numba.__version__, hashlib.sha256(source.read_bytes()).hexdigest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        key = signature, context.codegen().magic_tuple()
        damaged = None
        for folder in self._folders:
            try:
                if (code := self._read(folder, key)) is not None:
                    return compiler.CompileResult._rebuild(context, *code)
            except Exception:  # A damaged pickle can raise anything.
                damaged = folder
            if _obstacle(folder) is None:
                break
        else:
            _say_once("compiling", "compiling for this machine. This takes some seconds.")
            _say_not_kept(self._folders[0], _obstacle(self._folders[0]))
            return None
        if damaged == folder:
            _say_once("damaged", f"the compiled code in {folder} is damaged, and will be replaced.")
        _say_once("compiling", "compiling for this machine. This takes some seconds, and later runs reuse it.")
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        folder = next((folder for folder in self._folders if _obstacle(folder) is None), None)
        if folder is None or result.library.has_dynamic_globals:  # Such code holds addresses in this process.
            return
        key = signature, result.codegen.magic_tuple()
        content = serialize.dumps((self._stamp, key, result._reduce()))
        entry, files = (hashlib.sha256(content).digest(), content), self._files(folder)
        try:
            try:
                files.save(key, entry)
            except Exception:  # Saving reads the index, which may be damaged. Start an empty one.
                files.flush()
                files.save(key, entry)
        except OSError as error:
            _say_not_kept(folder, error.strerror)

    def _files(self, folder: Path) -> Any:
        return caching.IndexDataCacheFile(str(folder), self._name, self._stamp)

    def _read(self, folder: Path, key: Any) -> Any:
        if (entry := self._files(folder).load(key)) is None:
            return None
        digest, content = entry
        if hashlib.sha256(content).digest() != digest:
            raise ValueError("The checksum differs.")
        stamp, saved_key, code = pickle.loads(content)
        # After a failed write, or two at once, the index can point at other code.
        return code if (stamp, saved_key) == (self._stamp, key) else None


def _folders_for(source: Path) -> list[Path]:
    """The places that numba uses, in its order: the one chosen, beside the source, and the user's own."""
    own = f"{source.parent.name}_{hashlib.sha256(bytes(source.parent)).hexdigest()[:16]}"
    chosen = numba.config.CACHE_DIR
    personal = caching.AppDirs(appname="numba", appauthor=False).user_cache_dir
    usual = [source.parent / "__pycache__", Path(personal, own)]
    return [Path(chosen, own).absolute(), *usual] if chosen else usual


@cache
def _obstacle(folder: Path) -> str | None:
    """Why nothing can be kept in a folder."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(_ROOM))
    except OSError as error:
        return error.strerror or str(error)
    return None


def _say_not_kept(folder: Path, reason: str | None) -> None:
    _say_once(
        "not kept",
        f"compiled code cannot be kept in the cache {folder} ({reason}), so every run will compile it again. "
        "Set NUMBA_CACHE_DIR to a folder that can be written and has room.",
    )


def _say_once(topic: str, message: str) -> None:
    if topic not in _said and sys.stderr:
        _said.add(topic)
        with suppress(OSError, ValueError):
            print(f"torchthresh: {message}", file=sys.stderr)


def compiled(function: _Function) -> _Function:
    """Compile with numba, with IEEE arithmetic: dividing by zero gives infinity.

    A compiled function may call only those in its own file, since the disk cache does not notice edits elsewhere.
    """
    dispatcher: Any = numba.njit(function, nogil=True, error_model="numpy")
    with suppress(OSError):  # With no source file, there is no telling whether a cache is out of date.
        dispatcher._cache = _Cache(function)
    return cast(_Function, dispatcher)


def inlined(function: _Function) -> _Function:
    """A small helper that only compiled functions call, and that becomes part of them."""
    return cast(
        _Function,
        numba.njit(
            function, forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False
        ),
    )


def leaf(function: _Function) -> _Function:
    """A function that only compiled functions call, and that allocates nothing, so need not count references."""
    return cast(
        _Function, numba.njit(function, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)
    )
