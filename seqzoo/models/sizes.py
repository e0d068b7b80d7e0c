"""The ``size`` argument of ``simulate``."""

import math
from collections.abc import Sequence

import numpy as np

from seqzoo.arguments import whole_number
from seqzoo.arrays import Ints
from seqzoo.memory import require_memory

type Size = int | tuple[int, int] | Sequence[int] | Ints


def read_lengths(size: Size) -> Ints:
    """Read one length, a tuple (sequences, length), or a list with a length per sequence."""
    numbers = [whole_number("size", number) for number in np.ravel(np.array(size, object))]
    if not numbers:
        raise ValueError("size must give at least one length.")
    is_shape = isinstance(size, tuple) and len(numbers) == 2
    n_steps = math.prod(numbers) if is_shape else sum(numbers)
    require_memory(100 * n_steps, f"Simulating {n_steps:,} steps", "Lower size.")
    if is_shape:
        return np.full(numbers[0], numbers[1])
    return np.array(numbers)
