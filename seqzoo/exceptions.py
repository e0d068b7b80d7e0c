"""The warning that seqzoo gives, so that users can filter it by class."""

import os
import warnings

_given: dict[str, object] = {}


class SeqzooWarning(UserWarning):
    """A result was computed, but something about it needs the analyst's attention."""


def warn(message: str) -> None:
    """Give a ``SeqzooWarning`` that points at the user's line of code."""
    package = os.path.dirname(__file__) + os.sep
    warnings.warn(message, SeqzooWarning, skip_file_prefixes=(package,))


def warn_once(message: str) -> None:
    """Give a warning about the environment, the first time only."""
    marker = object()
    if _given.setdefault(message, marker) is marker:  # One step, so that two threads cannot both.
        warn(message)
