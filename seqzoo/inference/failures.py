"""A task that raised an exception: counted and reported, with its traceback kept."""

import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any


class RemoteError(Exception):
    """Holds, as text, the traceback of an exception in another process."""


@dataclass(frozen=True)
class Failure:
    """Stands in the results for a task that raised an exception.

    An error that ends a call is raised ``from`` the ``cause``, so that the user sees where.
    """

    reason: str
    #: The message of a ``ValueError``, which tells of bad input and not of a fault.
    complaint: str | None = None
    cause: BaseException | None = field(default=None, compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """Send the traceback as text, since frames and some exceptions cannot be pickled."""
        cause = self.cause
        if cause is not None and not isinstance(cause, RemoteError):
            cause = RemoteError("\n" + "".join(traceback.format_exception(cause)))
        return Failure, (self.reason, self.complaint, cause)


def attempt[Result](task: Callable[[], Result]) -> Result | Failure:
    """Run a task, so that an exception in it does not end the others."""
    try:
        return task()
    except Exception as error:  # noqa: BLE001 (whatever went wrong is counted and reported)
        traceback.clear_frames(error.__traceback__)  # Their locals may hold whole data sets.
        complaint = str(error) if type(error) is ValueError else None
        return Failure(f"{type(error).__name__}: {error}", complaint, error)


def describe_failures(results: Sequence[object], what: str) -> str | None:
    """Say how many tasks failed and the commonest reason, or give ``None`` if none did."""
    failures = [result for result in results if isinstance(result, Failure)]
    if not failures:
        return None
    return f"{len(failures)} of {len(results)} {what} failed ({_commonest(failures).reason})."


def failure_error(
    results: Sequence[object], what: str, kind: type[Exception] = RuntimeError
) -> Exception:
    """Give an error that counts the failures, and whose cause has their commonest reason."""
    error = kind(describe_failures(results, what))
    if failures := [result for result in results if isinstance(result, Failure)]:
        error.__cause__ = _commonest(failures).cause
    return error


def _commonest(failures: Sequence[Failure]) -> Failure:
    counts = Counter(failure.reason for failure in failures)
    return max(failures, key=lambda failure: counts[failure.reason])
