"""Keep what was computed from an immutable object for as long as that object lives."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

# By the id of the object, and then by the function and its other arguments.
_results: dict[int, dict[Hashable, Any]] = {}
_MOST_PER_OBJECT = 16


def remembered[Result](function: Callable[..., Result], owner: Any, *others: Hashable) -> Result:
    """Give ``function(owner, *others)``, computed once if ``owner`` cannot change.

    The result must not refer to ``owner``, or it would never be freed.
    """
    if isinstance(owner, np.ndarray) and owner.flags.writeable:
        return function(owner, *others)
    if id(owner) not in _results:
        weakref.finalize(owner, _results.pop, id(owner), None)
    results = _results.setdefault(id(owner), {})
    key = function, *others
    result = results.get(key)
    if result is None:
        if len(results) >= _MOST_PER_OBJECT:
            results.clear()
        result = results[key] = function(owner, *others)
    return result
