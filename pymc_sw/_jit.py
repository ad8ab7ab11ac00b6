"""How numerics are compiled by numba, and kept on disk."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., object])
# Sums may be reordered, but infinities keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F, **options: Any) -> F:
    """An entry point from Python. It compiles when first called, and is cached if a folder is writable."""
    compiled = numba.njit(**(_OPTIONS | options))(function)
    with suppress(RuntimeError):  # numba found nowhere to write
        compiled._cache = _SourceKeyedCache(function)
    return cast(F, compiled)


def routine(function: F) -> F:
    """Compiled into the kernels that call it; plain Python when called from Python."""
    return cast(F, register_jitable(_nrt=True, **_OPTIONS)(function))


def leaf(function: F) -> F:
    """A routine that allocates nothing. Counting references to its arrays would cost more than its work."""
    return cast(F, register_jitable(_nrt=False, **_OPTIONS)(function))


class _SourceKeyedCache(FunctionCache):
    """numba watches only a kernel's own file. This watches its folder, where all that it calls must live."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = _digest(Path(function.__code__.co_filename).parent)
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)


@cache
def _digest(folder: Path) -> str:
    sources = [Path(__file__), *sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
