"""The wrapped Cauchy distribution: its density, its arcs, its draws and its regression curve.

All rest on the Moebius map ``z -> (z + a) / (1 + a z)`` of the unit circle, which turns a
uniform angle into a wrapped Cauchy one of concentration ``a``. Where a function takes ``xp``, that
is ``numpy`` or ``pytensor.tensor``.
"""

from types import ModuleType
from typing import Any

import numpy as np

from seqzoo.arrays import Floats


def log_density(angles: Any, mean: Any, rho: Any, xp: ModuleType = np) -> Any:
    """Give the log density of one angle, in a form that does not cancel as ``rho`` nears one."""
    distance = (1 - rho) ** 2 + 4 * rho * xp.sin((angles - mean) / 2) ** 2
    return xp.log((1 - rho) * (1 + rho) / (2 * np.pi)) - xp.log(distance)


def turns(deviations: Floats, rho: Floats) -> Floats:
    """Give the probability from the mean on to each angle, which grows by one with each turn."""
    pull = np.arctan2(rho * np.sin(deviations), 1 - rho * np.cos(deviations))
    return (deviations + 2 * pull) / (2 * np.pi)


def concentrated(angles: Any, a: Any, xp: ModuleType = np) -> Any:
    """Apply the Moebius map."""
    return 2 * xp.arctan2((1 - a) * xp.sin(angles / 2), (1 + a) * xp.cos(angles / 2))


def from_uniforms(uniforms: Any, mu: Any, kappa: Any, rho: Any, xp: ModuleType = np) -> Any:
    """Turn pairs of uniform numbers (..., 2) into pairs of angles in [-pi, pi]."""
    first, noise = 2 * np.pi * uniforms[..., 0], 2 * np.pi * uniforms[..., 1]
    second = xp.where(rho < 0, -first, first) + concentrated(noise, xp.abs(rho), xp)
    angles = mu + concentrated(xp.stack([first, second], axis=-1), kappa, xp)
    return xp.arctan2(xp.sin(angles), xp.cos(angles))


def conditional(first: Floats, mu: Floats, kappa: Floats, rho: Any) -> tuple[Floats, Floats]:
    """Give the mean direction and concentration of the second angle given the first.

    The two angles lie along the first axis of ``mu`` and ``kappa``.
    """

    def moebius(z: np.ndarray, a: float) -> np.ndarray:
        return (z + a) / (1 + a * z)

    uniform = moebius(np.exp(1j * (first - mu[0])), -kappa[0])
    pulled = abs(rho) * np.where(rho < 0, uniform.conj(), uniform)
    centre = np.exp(1j * mu[1]) * moebius(pulled, kappa[1])
    return np.angle(centre), np.abs(centre)
