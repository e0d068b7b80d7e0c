"""Settings that belong to the whole process, kept in order while calls overlap in several threads.

A context manager that saves such a setting and restores it is right only if the last to enter is
the first to leave. Threads give no such promise.
"""

import contextlib
import functools
import importlib
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from threadpoolctl import ThreadpoolController

#: Inside one of many parallel tasks, the id of their batch. An id can be sent to another process.
current_batch: ContextVar[str | None] = ContextVar("current_batch", default=None)

# What seqzoo imports only when it is needed, and what xarray then does.
_LATE_IMPORTS = (
    *("dask.array", "h5netcdf", "pyarrow.parquet", "formulaic", "sklearn.cluster"),
    *("matplotlib.pyplot", "arviz_stats.base", "pymc", "nutpie"),
    "pytensor.link.numba.dispatch",
)
#: Two threads that enter one package by different modules can each get it half imported.
import_lock = threading.RLock()


class _Shared:
    """Stays in a context from the first entry to the last exit, whichever threads make them."""

    def __init__(self, context: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._context = context
        self._stack = contextlib.ExitStack()
        self._n_inside = 0
        self._renew_lock()
        if hasattr(os, "register_at_fork"):  # The thread that holds it does not survive a fork.
            os.register_at_fork(after_in_child=self._renew_lock)

    def __enter__(self) -> None:
        with self._lock:
            if self._n_inside == 0:
                self._stack.enter_context(self._context())
            self._n_inside += 1

    def __exit__(self, *_error: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if self._n_inside == 0:
                self._stack.close()

    def _renew_lock(self) -> None:
        self._lock = threading.RLock()


class _PerThread(threading.local):
    """Stays in a context from each thread's first entry to its last exit."""

    def __init__(self, context: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._context = context
        self._stack = contextlib.ExitStack()
        self._depth = 0

    def __enter__(self) -> None:
        if self._depth == 0:
            self._stack.enter_context(self._context())
        self._depth += 1

    def __exit__(self, *_error: object) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._stack.close()


@functools.cache
def thread_pools(kind: str) -> ThreadpoolController:
    """Find the loaded libraries of a kind, ``"blas"`` or ``"openmp"``."""
    import scipy.linalg  # noqa: F401, PLC0415 (it loads a BLAS of its own)

    return ThreadpoolController().select(user_api=kind)


_FILTERS_AT_IMPORT = warnings.filters


@contextlib.contextmanager
def _keeping_warning_filters() -> Iterator[None]:
    """Undo what overlapping uses of ``catch_warnings`` leave behind, but keep added filters.

    numba, xarray and scikit-learn all use it. Left out of order, it can hide every later warning.
    Imports add filters that are meant to last. Once a user's thread has called, nothing is left to
    import, and an added filter is one that leaked.
    """
    if getattr(sys.flags, "context_aware_warnings", False):
        yield
        return
    filters = warnings.filters
    before = list(filters) if _import_ahead.cache_info().currsize else None
    restorer = warnings.catch_warnings()
    restorer.__enter__()
    warnings.filters = filters
    try:
        yield
    finally:
        if before is not None:
            filters[:] = before  # type: ignore[index]
        # Otherwise we entered during another thread's catch_warnings, which has ended since.
        if warnings.filters is filters or warnings.filters is not _FILTERS_AT_IMPORT:
            restorer.__exit__(None, None, None)


#: The part of ``own_settings`` that costs nothing, for work that uses no BLAS.
own_warning_filters = _Shared(_keeping_warning_filters)


def _in_passing_thread(action: Callable[[], object]) -> None:
    thread = threading.Thread(target=action, name="seqzoo settings")
    thread.start()
    thread.join()


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Limit the BLAS libraries whose limit holds for the whole process.

    That is done from a thread that then ends. So a library with a limit for each thread, such as
    MKL, is left alone, and threadpoolctl gives no lasting thread the sole right to set OpenBLAS's.
    """
    pools = thread_pools("blas")
    limiters = []
    _in_passing_thread(lambda: limiters.append(pools.limit(limits=1)))
    try:
        yield
    finally:
        _in_passing_thread(limiters[0].restore_original_limits)


_process_blas = _Shared(_one_blas_thread)


@functools.cache
def _import_ahead() -> None:
    for name in _LATE_IMPORTS:
        with contextlib.suppress(ImportError):
            importlib.import_module(name)


@contextlib.contextmanager
def _thread_settings() -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main and current_batch.get() is None:  # The user's thread, which may have siblings.
        with import_lock:
            _import_ahead()
    with own_warning_filters, _process_blas, thread_pools("blas").limit(limits=1):
        yield


#: Holds BLAS to one thread, so that it neither competes with the workers nor rounds its sums
#: differently when another call is running. Afterwards all is as it was.
own_settings = _PerThread(_thread_settings)

#: PyTensor changes its global flags while it builds or compiles a graph, and a compiled function
#: has one set of storage. No thread may wait for workers while it holds this.
pytensor_lock = threading.RLock()

#: pyplot's list of figures and matplotlib's text layout are global.
matplotlib_lock = threading.RLock()


@contextlib.contextmanager
def silencing(library: str) -> Iterator[None]:
    """Hide a library's warnings, but not another thread's ``SeqzooWarning``."""
    with own_settings, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=rf"(seqzoo|{library})\b")
        yield


def holding[**Arguments, Result](
    context: contextlib.AbstractContextManager[Any],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a decorator that runs a function inside a lock, or any context that can be reused."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def held(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            with context:
                return function(*arguments, **keywords)

        return held

    return decorate
