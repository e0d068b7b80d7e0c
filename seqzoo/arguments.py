"""Checks on scalar arguments, which give every function the same messages."""

import math
import numbers
import secrets
from collections.abc import Collection

import numpy as np

from seqzoo.arrays import Floats

type Seed = int | np.random.Generator | np.random.SeedSequence | None


def whole_number(name: str, value: object, *, minimum: int = 1, maximum: float = math.inf) -> int:
    """Return ``value`` as an int, or say why it is not a count."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum}, not {value!r}.")
    return int(value)


def non_negative(name: str, value: object) -> float:
    """Return ``value`` as a float, or say why it is not a finite number from zero up."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}.")
    return float(value)


def probability(name: str, value: object) -> float:
    """Return ``value`` as a float, or say why it is not strictly between zero and one."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def interval_quantiles(ci_prob: object) -> Floats:
    """Give the two quantiles that bound an interval with equal tails."""
    return (1 + np.array([-1, 1]) * probability("ci_prob", ci_prob)) / 2


def one_of(name: str, value: object, options: Collection[str]) -> str:
    """Return ``value``, or list the options that it is not among."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {listed(options)}, not {value!r}.")
    return value


def generator(seed: Seed) -> np.random.Generator:
    """Turn a seed into a random generator. A generator is used as it is, and advances."""
    if isinstance(seed, np.random.SeedSequence):
        # Spawning counts its children on the sequence, so a second use would differ.
        seed = np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)
    elif seed is not None and not isinstance(seed, np.random.Generator):
        seed = whole_number("seed", seed, minimum=0)
    return np.random.default_rng(seed)


def resolve_seed(seed: Seed) -> Seed:
    """Check a seed, or choose one if there is none, so that a result can say how to repeat it."""
    if seed is None:
        return secrets.randbits(31)
    is_stream = isinstance(seed, np.random.Generator | np.random.SeedSequence)
    return seed if is_stream else whole_number("seed", seed, minimum=0)


def recordable_seed(seed: Seed) -> int | None:
    """Give a resolved seed as a result keeps it. A generator cannot be written down."""
    return seed if isinstance(seed, int) else None


def shown(label: object) -> str:
    """Write a user's label for a message, without NumPy's ``np.int64(...)`` around it."""
    if isinstance(label, np.generic):
        label = label.item()
    return repr(label) if isinstance(label, str) else str(label)


def listed(labels: Collection[object], *, most: int = 8) -> str:
    """Write labels for a message, cutting a long list short."""
    written = [shown(label) for label in list(labels)[:most]]
    rest = f" and {len(labels) - most} more" if len(labels) > most else ""
    return ", ".join(written) + rest if written else "none"
