"""The simulated series of the bagging paper: its Section 3.1 and Appendix B."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import Seed, generator, one_of, whole_number
from seqzoo.arrays import Floats, Ints
from seqzoo.models.supports import probability_rows

_LEAST_SHARE, _MOST_TRIES = 0.01, 1000


def _evenly(*stays: float) -> Floats:
    """Give three rows with these diagonal entries, and the rest of each shared evenly."""
    return np.where(np.eye(3), np.array(stays)[:, None], (1 - np.array(stays)[:, None]) / 2)


def _lasting(*means: float) -> Floats:
    return _evenly(*(1 - 1 / np.resize(means, 3)))


def _halves(first: Floats, second: Floats) -> Callable[[int], Floats]:
    return lambda n: np.where(np.arange(1, n + 1)[:, None, None] <= n / 2, first, second)


#: Each is a matrix, or a function from the length to a matrix for each step.
TRANSITIONS: dict[str, Any] = {
    "S1": _lasting(50),
    "S2": _lasting(200),
    "S3": _lasting(500),
    "A1": _lasting(50, 200, 500),
    "A2": _lasting(100, 200, 300),
    "A3": np.array([[1440, 48, 12], [10, 1490, 0], [5, 0, 1495]]) / 1500,
    "N1": lambda n: np.linspace(_lasting(500), _lasting(50), n),
    "N2": _halves(_lasting(500), _lasting(50)),
    "N3": _halves(_lasting(50, 200, 500), _lasting(500, 200, 50)),
    "S4": _lasting(20),
    "A4": _lasting(10, 20, 50),
    "N4": _halves(_lasting(20), _lasting(10)),
}
EMISSIONS = {
    name: _evenly(own, own, own)
    for name, own in {"L": 0.45, "M": 0.5, "H": 0.55, "E0": 0.4, "E4": 0.8, "E5": 0.6}.items()
} | {
    "E6": np.array([[0.35, 0.65], [0.65, 0.35], [0.5, 0.5]]),
    "E7": np.array([[0.4, 0.2, 0.2, 0.2], [0.2, 0.3, 0.2, 0.3], [0.2, 0.2, 0.4, 0.2]]),
}
#: The 27 cases of Table 3.
CASES = tuple(f"{chain}.{level}" for chain in list(TRANSITIONS)[:9] for level in "LMH")


def simulate_case(
    case: str, length: int = 3000, *, sojourn: str = "geometric", seed: Seed = None
) -> pd.DataFrame:
    """Draw a case such as ``"S2.M"`` or ``"A4.E5"``, again until each state has 1% of the steps."""
    chain, _, level = str(case).partition(".")
    transition = TRANSITIONS[one_of("case, before its dot,", chain, TRANSITIONS)]
    emission, rng = EMISSIONS[one_of("case, after its dot,", level, EMISSIONS)], generator(seed)
    length = whole_number("length", length)
    transition = transition(length) if callable(transition) else transition
    for _ in range(_MOST_TRIES):
        table = simulate(transition, emission, length, sojourn=sojourn, seed=rng)
        if np.bincount(table["state"], minlength=3).min() >= _LEAST_SHARE * length:
            return table
    raise ValueError(f"{length} steps are too few for case {case} to visit all its states.")


def simulate(
    transition: Any, emission: Any, length: int, *, sojourn: str = "geometric", seed: Seed = None
) -> pd.DataFrame:
    """Draw a ``state`` and a ``symbol`` for each step, from a first state chosen evenly.

    Parameters
    ----------
    transition : array (K, K) or (length, K, K)
        Matrix ``t`` leads out of step ``t``.
    emission : array (K, symbols)
    length : int
    sojourn : {"geometric", "poisson", "lognormal"}
        The last two have the mean that the matrix gives when a spell starts. The log of the
        lognormal has variance 1.
    seed : int or Generator, optional
    """
    one_of("sojourn", sojourn, ("geometric", "poisson", "lognormal"))
    length, rng = whole_number("length", length), generator(seed)
    emission = probability_rows("emission", np.array(emission, float, ndmin=2))
    chain, k = probability_rows("transition", np.array(transition, float, ndmin=2)), len(emission)
    if chain.shape not in [(k, k), (length, k, k)]:
        raise ValueError(f"transition must have shape {(k, k)} or {(length, k, k)}.")
    states = _path(np.broadcast_to(chain, (length, k, k)), sojourn, rng)
    symbols = (rng.random((length, 1)) >= emission.cumsum(axis=1)[states, :-1]).sum(axis=1)
    return pd.DataFrame({"state": states, "symbol": symbols})


def _path(chain: Floats, sojourn: str, rng: np.random.Generator) -> Ints:
    length, k = chain.shape[:2]
    stays = chain.diagonal(0, 1, 2)
    # Each step's own uniform number says whether the chain would leave each state there.
    exits = [np.flatnonzero(own) for own in (rng.random((length, 1)) >= stays).T]
    states, start, state = np.empty(length, np.int64), 0, int(rng.integers(k))
    while start < length:
        if sojourn == "geometric":
            later = exits[state][np.searchsorted(exits[state], start) :]
            steps = later[0] + 1 - start if len(later) else length
        else:
            mean = 1 / max(1 - stays[start, state], 1e-12)
            poisson = sojourn == "poisson"
            steps = rng.poisson(mean) if poisson else rng.lognormal(np.log(mean) - 0.5)
        end = min(start + max(1, round(steps)), length)
        states[start:end], start = state, end
        others = chain[end - 1, state] * (np.arange(k) != state)
        state = rng.choice(k, p=others / others.sum()) if others.any() else state
    return states
