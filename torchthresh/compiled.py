"""The one way that host code is compiled and kept on disk, and the array types it uses."""

import dis
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, compiler, serialize, sigutils
from numba.core.dispatcher import Dispatcher
from numpy.typing import NDArray

import torchthresh

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])

_ROOM = 2**21
"""The bytes that a folder must have free, which is more than any one function takes."""
_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy"}
"""Their versions stand for their code in a stamp."""
_said: set[str] = set()


class _Cache(caching.NullCache):
    """In place of numba's cache, which raises if a file is damaged or the disk is full, and runs damaged code.

    Folders are read in turn, as far as the first that can be written. So a read-only cache still serves.
    """

    def __init__(self, dispatcher: Any, source: Path) -> None:
        self._dispatcher = dispatcher
        self._folders = _folders_for(source)
        python = f"{sys.implementation.cache_tag}{getattr(sys, 'abiflags', '')}"
        self._name = f"{source.stem}-{dispatcher.__name__}.{python}"

    @cached_property
    def _stamp(self) -> str:
        """Made at the first call, since a loop may use names that are defined after it."""
        versions = torchthresh.__version__, numba.__version__, np.__version__, sys.version_info[:3]
        return _digest(repr([versions, *_described(self._dispatcher, set())]).encode())

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        key = _key(signature, context.codegen())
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
        key = _key(signature, result.codegen)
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


def _key(signature: Any, codegen: Any) -> tuple[Any, ...]:
    """Which of a function's compiled forms is wanted. It holds no classes, so it still loads after they have moved."""
    arguments, _ = sigutils.normalize_signature(signature)
    return tuple(map(_type_name, arguments)), codegen.magic_tuple()


def _type_name(kind: Any) -> str:
    """Machine code finds a named tuple's fields by position, so their order is part of its type."""
    if not isinstance(kind, numba.types.BaseTuple):
        return str(kind)
    members = ", ".join(map(_type_name, kind))
    if isinstance(kind, numba.types.BaseNamedTuple):
        return f"{kind.instance_class.__module__}.{kind.instance_class.__qualname__}{kind.fields}({members})"
    return f"({members})"


def _described(value: Any, seen: set[FunctionType]) -> Iterator[str]:
    """All of a value that can reach machine code. For a function, that includes what it uses, in any file."""
    if isinstance(value, Dispatcher):
        yield repr(sorted(value.targetoptions.items()))
        yield from _described_function(value.py_func, seen)
    elif isinstance(definition := getattr(value, "_defn", value), FunctionType):
        yield f"{definition.__module__}.{definition.__qualname__}"
        if not _is_library(definition.__module__):
            # This is an intrinsic or its helper. Its file may also register types and operators, which nothing names.
            with suppress(OSError):
                yield _digest(Path(definition.__code__.co_filename).read_bytes())
            yield from _described_function(definition, seen)
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames, value.co_argcount))
        yield from _described(value.co_consts, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.strides} {_digest(value.tobytes())}"
    elif isinstance(value, tuple):
        yield from _described(type(value), seen)
        yield str(len(value))
        for member in value:
            yield from _described(member, seen)
    elif isinstance(value, type):
        members = list(value) if issubclass(value, Enum) else getattr(value, "_fields", None)
        yield repr((value, members, getattr(value, "_field_defaults", None)))
    elif isinstance(value, frozenset):
        yield repr(sorted(map(repr, value)))
    else:
        yield repr(value)


def _described_function(function: FunctionType, seen: set[FunctionType]) -> Iterator[str]:
    """By its bytecode as it was loaded: the file may have been replaced since, and holds other functions too."""
    yield f"{function.__module__}.{function.__qualname__}"
    if function in seen:
        return
    seen.add(function)
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    yield from _described((function.__code__, function.__defaults__, enclosed), seen)
    for name, *attributes in _globals_read(function.__code__):
        value = function.__globals__.get(name)
        for attribute in attributes:
            if not isinstance(value, ModuleType) or _is_library(value.__name__):
                break
            value = getattr(value, attribute, None)
        if isinstance(value, ModuleType):
            yield value.__name__
        else:
            yield from _described(value, seen)


@cache
def _globals_read(code: CodeType) -> list[tuple[str, ...]]:
    """The global names that code reads, each with the attributes that follow it, as in `module.function`."""
    paths: list[tuple[str, ...]] = []
    in_path = False
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            paths.append((instruction.argval,))
            in_path = True
        elif in_path and instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            paths[-1] += (instruction.argval,)
        elif instruction.opname != "EXTENDED_ARG":
            in_path = False
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            paths += _globals_read(constant)
    return sorted(set(paths))


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _folders_for(source: Path) -> list[Path]:
    """The places that numba uses, in its order: the one chosen, beside the source, and the user's own."""
    own = f"{source.parent.name}_{_digest(bytes(source.parent))[:16]}"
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

    It may use functions and constants from any file. The code on disk is made again when any of them changes, or the
    package's version does.
    """
    dispatcher: Any = numba.njit(function, nogil=True, error_model="numpy")
    source = Path(function.__code__.co_filename).absolute()
    if os.path.isfile(source):  # The cache is named after the source file.
        dispatcher._cache = _Cache(dispatcher, source)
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
