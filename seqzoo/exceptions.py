"""The warning that seqzoo gives, so that users can filter it by class."""

import os
import warnings


class SeqzooWarning(UserWarning):
    """A result was computed, but something about it needs the analyst's attention."""


def warn(message: str) -> None:
    """Give a ``SeqzooWarning`` that points at the user's line of code."""
    package = os.path.dirname(__file__) + os.sep
    warnings.warn(message, SeqzooWarning, skip_file_prefixes=(package,))
