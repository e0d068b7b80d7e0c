"""The decorators that every kernel is compiled with, and the key of their disk cache."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np

from seqzoo.exceptions import warn_once

_PACKAGE_PARENT = Path(__file__).parents[2]
_KERNEL_IMPORT = re.compile(r"^from (seqzoo\.kernels\.[\w.]+) import", re.MULTILINE)

# No "nnan", "ninf" or "reassoc": the kernels rely on -inf and on the order of their sums.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}

# numba compiles a function again for each constant that it is called with. These hide a constant.
any_int = cast("Callable[[int], int]", np.int64)
any_bool = cast("Callable[[bool], bool]", np.bool_)


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile an entry point, which releases the GIL and is cached on disk."""
    if numba.config.DISABLE_JIT:
        return cast("F", _refuse_to_run)
    compiler = functools.partial(numba.njit, nogil=True, **_OPTIONS)
    try:
        compiled = compiler(cache=True)(function)
    except RuntimeError:  # With no writable directory numba refuses to cache.
        return cast("F", compiler()(function))
    # numba watches only the function's own file, and would miss an edit to one it inlines.
    index: Any = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if not hasattr(index, "_source_stamp"):
        warn_once(
            f"numba {numba.__version__} keys its cache in a way that seqzoo does not know, so the "
            "kernels are compiled again in each process. Results are the same. Upgrade seqzoo, or "
            "install an earlier numba."
        )
        return cast("F", compiler()(function))
    index._source_stamp = source_digest(function.__module__)
    return cast("F", compiled)


def require_jit() -> None:
    """Refuse to go on if numba was told to run everything as plain Python."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "seqzoo's kernels use vector instructions that only compiled code has, but "
            "NUMBA_DISABLE_JIT is set. Unset it, or set it to 0, and start Python again."
        )


def _refuse_to_run(*_arguments: Any, **_keywords: Any) -> None:
    require_jit()


def helper[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that only kernels call, and that may allocate."""
    compiler = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
    return cast("F", compiler(function))


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a piece of a hot loop, which is always inlined and cannot allocate.

    Without numba's runtime there is no atomic reference counting on the arrays passed in.
    """
    compiler = numba.njit(
        forceinline=True, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
    )
    return cast("F", compiler(function))


@functools.cache
def source_digest(module: str) -> str:
    """Hash the source of a kernel module and of every kernel module that it imports."""
    source = _PACKAGE_PARENT.joinpath(*module.split(".")).with_suffix(".py").read_text("utf-8")
    imported = [source_digest(name) for name in _KERNEL_IMPORT.findall(source)]
    return hashlib.sha256("".join([source, *imported]).encode()).hexdigest()
