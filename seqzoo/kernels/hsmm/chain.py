"""The description of a hidden semi-Markov chain that all its recursions take."""

from typing import NamedTuple

from seqzoo.arrays import Bools, Floats
from seqzoo.kernels.compiling import inline


class Chain(NamedTuple):
    """A chain of K states over T steps, whose hazard depends on ages up to M.

    A *cell* is a state with an age, counted from zero. Between steps ``t - 1`` and ``t``, the
    chain leaves cell ``(k, d)`` with probability ``link(time_term[t, k] + age_term[t, k, d])``
    and enters ``(h, 0)`` with probability ``exp(log_switch[t, k, h])``. Otherwise it moves on to
    ``(k, min(d + 1, M - 1))``. A series starts at age zero and its last spell is censored.

    Attributes
    ----------
    log_initial : (K,)
    log_switch : (T or 1, K, K)
    age_term : (T or 1, K, M)
    time_term : (T, K)
    first : (T,)
        True where an independent series starts, as one does at step 0.
    link : int
        A position in ``links.LINKS``.
    """

    log_initial: Floats
    log_switch: Floats
    age_term: Floats
    time_term: Floats
    first: Bools
    link: int


@inline
def is_last(chain: Chain, t: int) -> bool:
    """Tell whether a series ends at step ``t``."""
    return t + 1 == len(chain.first) or chain.first[t + 1]


@inline
def at_step(table: Floats, t: int) -> int:
    """Give the row for step ``t`` of a table that may be constant over time."""
    return min(t, len(table) - 1)
