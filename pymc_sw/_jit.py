"""How numerics are compiled by numba, and kept on disk."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.extending import overload

F = TypeVar("F", bound=Callable[..., object])
# Sums may be reordered, but infinities keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F, **options: Any) -> F:
    """An entry point from Python. It compiles when first called, and is cached if a folder is writable."""
    compiled = numba.njit(**(_OPTIONS | options))(function)
    with suppress(RuntimeError):  # numba found nowhere to write
        compiled._cache = _SourceKeyedCache(function)
    return cast(F, compiled)


def inplace(function: F) -> F:
    """A kernel whose caller allocates its arrays. It counts no references, and so compiles far sooner.

    Other threads can run meanwhile.
    """
    return kernel(function, _nrt=False, nogil=True)


def routine(function: F, **options: Any) -> F:
    """Compiled into the kernels that call it; plain Python when called from Python."""
    options = _OPTIONS | {"nopython": True, "no_cpython_wrapper": True, "_nrt": True} | options
    return cast(F, _Callee(function, targetoptions=options, pipeline_class=_ToLink))


def leaf(function: F) -> F:
    """A routine that allocates nothing. Counting references to its arrays would cost more than its work."""
    return routine(function, _nrt=False)


def inlined(function: F) -> F:
    """A small leaf. Passing it a named tuple of arrays would cost more than its work."""
    return routine(function, _nrt=False, forceinline=True)


def by_type(leaves: dict[type, Callable[..., Any]]) -> Callable[..., Any]:
    """One name for several leaves. The class of the first argument, a named tuple, picks one to compile."""

    def call(first: Any, *rest: Any) -> Any:
        return leaves[type(first)](first, *rest)

    def compiled(first: Any, *rest: Any) -> Callable[..., Any]:
        chosen = leaves[first.instance_class]
        return lambda first, *rest: chosen(first, *rest)

    overload(call, jit_options={"_nrt": False, "forceinline": True}, strict=False)(compiled)
    return call


class _Linkable(JITCodeLibrary):
    """Code that is only ever linked into a kernel, which optimises it and makes the machine code.

    numba would do both again at every level of calls, and that took half of all the time to compile.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _ToLink(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Linkable(self.state.targetctx.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        # The entry point is never called, but numba looks a function up by it.
        result = super().compile_extra(function)._replace(entry_point=lambda: None)
        result.target_context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


class _Callee(CPUDispatcher):
    """Compiled once for its argument types, and not again for each constant or each kind of caller."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.py_func(*args, **kwargs)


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
