"""Use every core for one large pass, unless other work already does."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import copy_context
from typing import Any

from seqzoo.settings import current_batch, holding, own_settings

_cancelled_batches: set[str] = set()


def run_in_batch[Result](batch: str, task: Callable[..., Result], *arguments: Any) -> Result:
    """Run a task as one of a batch. The mark does not outlast it, on a thread of the user's."""
    context = copy_context()
    context.run(current_batch.set, batch)
    # The task may be in another process than its caller.
    return context.run(_with_own_settings, task, *arguments)


@holding(own_settings)
def _with_own_settings[Result](task: Callable[..., Result], *arguments: Any) -> Result:
    return task(*arguments)


def cancel_batch(batch: str) -> None:
    """Ask the running tasks of a batch to stop."""
    _cancelled_batches.add(batch)


def raise_if_cancelled() -> None:
    """End the current task if its caller was interrupted. Long tasks call this as they go."""
    if current_batch.get() in _cancelled_batches:
        raise CancelledError


def count_cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def parallel_map[Item, Result](
    task: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[Result]:
    """Yield ``task(item)`` for each item in order, computing ahead on a thread per core."""
    if len(items) < 2 or current_batch.get() is not None or count_cores() == 1:
        yield from map(task, items)
        return
    finish_lazy_imports()
    with ThreadPoolExecutor(count_cores(), thread_name_prefix="seqzoo") as pool:
        yield from pool.map(task, items)


def finish_lazy_imports() -> None:
    """Load any array library that another package imported lazily, as ArviZ does JAX.

    SciPy looks into such modules, and a thread that does so while another loads one finds it empty.
    """
    for name in ("jax", "torch", "cupy"):
        getattr(sys.modules.get(name), "__version__", None)
