"""Run many independent tasks on all cores, with a progress bar and prompt interruption."""

import contextlib
import functools
import itertools
import os
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeRemainingColumn,
)

from seqzoo.cores import (
    cancel_batch,
    count_cores,
    finish_lazy_imports,
    run_in_batch,
    single_threaded,
)
from seqzoo.inference.failures import Failure, attempt


@dataclass(frozen=True)
class Workers:
    """Where tasks run, and whether their progress shows.

    By default they run on a thread per core, which is enough because kernels release the GIL.
    """

    executor: Any = None
    progress: bool = True

    def __post_init__(self) -> None:
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise ValueError(
                "executor must be a concurrent.futures executor or a Dask client, "
                f"not {self.executor!r}. For two threads, pass ThreadPoolExecutor(2)."
            )

    def map[Item, Result](
        self, task: Callable[[Item], Result], items: Sequence[Item], description: str
    ) -> list[Result | Failure]:
        """Give ``task(item)`` for each item, in order."""
        return list(self.stream(task, items, description, max_pending=len(items)))

    def stream[Item, Result](
        self,
        task: Callable[[Item], Result],
        items: Sequence[Item],
        description: str,
        max_pending: int | None = None,
    ) -> Generator[Result | Failure]:
        """Yield ``task(item)`` in order, with ``max_pending`` ahead; by default two per thread."""
        batch = uuid.uuid4().hex
        waiting = iter(items)
        guarded = functools.partial(_attempt, batch, os.getpid(), task)
        with (
            self._submitter(guarded) as submit,
            progress_bar(description, len(items), self.progress) as advance,
        ):
            futures: deque[Future[Result | Failure]] = deque()

            def submit_next(count: int) -> None:
                for item in itertools.islice(waiting, count):
                    future = submit(item)
                    futures.append(future)
                    future.add_done_callback(lambda _: advance(1))

            try:
                submit_next(max_pending or 2 * self._count_threads())
                while futures:
                    # The timeout lets Ctrl-C through on every platform.
                    if wait([futures[0]], timeout=0.1).done:
                        submit_next(1)
                        yield futures.popleft().result()
            except BaseException:
                cancel_batch(batch)
                for future in futures:
                    future.cancel()
                raise

    @contextlib.contextmanager
    def _submitter(self, task: Callable[[Any], Any]) -> Iterator[Callable[[Any], Future[Any]]]:
        finish_lazy_imports()
        with single_threaded():
            if self.executor is None:
                with ThreadPoolExecutor(count_cores(), thread_name_prefix="seqzoo") as pool:
                    yield lambda item: pool.submit(task, item)
            elif hasattr(self.executor, "get_executor"):
                from seqzoo.inference.parallel import submitter  # noqa: PLC0415 (needs Dask)

                yield submitter(self.executor, task)
            else:
                yield functools.partial(self.executor.submit, task)

    def _count_threads(self) -> int:
        if not hasattr(self.executor, "nthreads"):
            return count_cores()
        return max(count_cores(), sum(self.executor.nthreads().values()))


@contextlib.contextmanager
def progress_bar(description: str, total: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Show a bar on standard error while work lasts. Yields the function that advances it."""
    console = Console(stderr=True)
    columns = TextColumn(description), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    visible = show and (console.is_terminal or console.is_jupyter)
    with Progress(*columns, console=console, transient=True, disable=not visible) as bar:
        yield functools.partial(bar.advance, bar.add_task(description, total=total))


def _attempt[Item, Result](
    batch: str, caller_pid: int, task: Callable[[Item], Result], item: Item
) -> Result | Failure:
    if os.getpid() != caller_pid:
        single_threaded()  # Never undone: other threads of this worker may be running tasks too.
    return run_in_batch(batch, attempt, functools.partial(task, item))
