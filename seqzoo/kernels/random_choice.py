"""Random choices inside kernels."""

from seqzoo.arrays import Floats
from seqzoo.kernels.compiling import inline


@inline
def pick(weights: Floats, uniform: float) -> int:
    """Draw a position in proportion to its weight, from a number in [0, 1)."""
    remaining = 0.0
    for weight in weights:
        remaining += weight
    remaining *= uniform
    chosen = 0
    for position, weight in enumerate(weights):
        if weight > 0.0:
            chosen = position
            remaining -= weight
            if remaining < 0.0:
                break
    return chosen
