"""Refuse work that cannot fit in memory, before it starts."""

import contextlib
import functools
import os
from pathlib import Path

import psutil

from seqzoo.arguments import whole_number

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_BYTES_PER_TASK = 3000  # Its generator, its future, and a small result.


def memory_limit() -> float:
    """Give the bytes in ``SEQZOO_MEMORY_GB``, or else those of the machine or its container."""
    if text := os.environ.get("SEQZOO_MEMORY_GB"):
        try:
            return float(text) * 1e9
        except ValueError:
            raise ValueError(f"SEQZOO_MEMORY_GB must be a number, not {text!r}.") from None
    return _machine_memory()


@functools.cache
def _machine_memory() -> float:
    limits = [psutil.virtual_memory().total]
    for name in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min(limits)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise ``ValueError`` with the estimate and the remedy if ``what`` needs too much."""
    if n_bytes > 1e6 and n_bytes > (limit := memory_limit()):
        raise ValueError(
            f"{what} needs about {gigabytes(n_bytes)} of memory, and there is {gigabytes(limit)}. "
            f"{remedy}"
        )


def count_in_memory(
    name: str, value: object, bytes_each: float = _BYTES_PER_TASK, *, minimum: int = 1
) -> int:
    """Check a count of things that are all held at once; by default, of tasks and their results."""
    count = whole_number(name, value, minimum=minimum)
    require_memory(count * int(bytes_each), f"{name}={count:,}", f"Lower {name}.")
    return count


def gigabytes(n_bytes: float) -> str:
    """Write a size.

    >>> gigabytes(2.5e9), gigabytes(4e15)
    ('2.5 GB', '4,000,000 GB')
    """
    return f"{n_bytes / 1e9:,.0f} GB" if 1e10 <= n_bytes < 1e18 else f"{n_bytes / 1e9:.2g} GB"
