"""The decorators that compile kernels, with the options that all of them share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
import numba.extending
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from seqcal.kernels import cache
from seqcal.kernels.debug import CHECK_BOUNDS
from seqcal.util.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath. In full it deletes the checks for NaN and infinity, and even its mild forms round
# differently in freshly compiled and in cached code, so that one seed would give two results.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}
if CHECK_BOUNDS:
    _OPTIONS["boundscheck"] = True
if numba.config.DISABLE_JIT:
    raise InputError(
        "seqcal's kernels cannot run with NUMBA_DISABLE_JIT set. Unset it; to debug a kernel, "
        "set SEQCAL_CHECK_BOUNDS=1."
    )


@contextmanager
def _cache_folder() -> Iterator[bool]:
    folder = cache.folder()
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder) if folder else before
    try:
        yield folder is not None
    finally:
        numba.config.CACHE_DIR = before


@contextmanager
def _one_at_a_time(function: Callable[..., Any]) -> Iterator[None]:
    # Numba's own lock comes first, as it does when one entry is compiled inside another.
    with global_compiler_lock, cache.compile_lock(f"{function.__module__}.{function.__name__}"):
        yield


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    # Unlike njit, this does not compile again for every constant that a caller passes.
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a short kernel into each of its callers."""
    decorate = register_jitable(forceinline=True, no_cfunc_wrapper=True, **_OPTIONS)
    return cast(Function, decorate(function))


def entry(function: Function, *, nogil: bool = True) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    with _cache_folder() as cached:
        options = {"no_cfunc_wrapper": True, **_OPTIONS}
        dispatcher = numba.njit(function, cache=cached, nogil=nogil, **options)
    dispatcher.compile = _one_at_a_time(function)(dispatcher.compile)
    return cast(Function, dispatcher)


def callback(function: Callable[..., float], signature: Any) -> Any:
    """Compile a function now, to be called through its `address`."""
    with _one_at_a_time(function), _cache_folder() as cached:
        return numba.cfunc(signature, cache=cached, **_OPTIONS)(function)


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Declare a function that emits its own LLVM instructions."""
    return cast(Callable[..., Any], numba.extending.intrinsic(function))
