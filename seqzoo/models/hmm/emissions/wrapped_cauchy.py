"""Drawing from the bivariate wrapped Cauchy distribution, its regression curve and its arcs.

All rest on the Moebius map ``z -> (z + a) / (1 + a z)`` of the unit circle, which turns a
uniform angle into a wrapped Cauchy one of concentration ``a``.
"""

from types import ModuleType
from typing import Any

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.models.parameters import Params


def from_uniforms(uniforms: Any, mu: Any, kappa: Any, rho: Any, xp: ModuleType = np) -> Any:
    """Turn pairs of uniform numbers (..., 2) into pairs of angles in [-pi, pi].

    ``xp`` is ``numpy`` or ``pytensor.tensor``.
    """

    def moebius(angle: Any, a: Any) -> Any:
        return 2 * xp.arctan2((1 - a) * xp.sin(angle / 2), (1 + a) * xp.cos(angle / 2))

    first, noise = 2 * np.pi * uniforms[..., 0], 2 * np.pi * uniforms[..., 1]
    second = xp.where(rho < 0, -first, first) + moebius(noise, xp.abs(rho))
    angles = mu + moebius(xp.stack([first, second], axis=-1), kappa)
    return xp.arctan2(xp.sin(angles), xp.cos(angles))


def conditional(first: Floats, mu: Floats, kappa: Floats, rho: float) -> tuple[Floats, Floats]:
    """Give the mean direction and concentration of the second angle given the first."""

    def moebius(z: np.ndarray, a: float) -> np.ndarray:
        return (z + a) / (1 + a * z)

    uniform = moebius(np.exp(1j * (first - mu[0])), -kappa[0])
    pulled = abs(rho) * (uniform.conj() if rho < 0 else uniform)
    centre = np.exp(1j * mu[1]) * moebius(pulled, kappa[1])
    return np.angle(centre), np.abs(centre)


def moments(params: Params) -> np.ndarray:
    """Give the mean of ``exp(i angle)`` by state and angle: the *centre* of each marginal."""
    return params["kappa"] * np.exp(1j * params["mu"])


def density(angles: Floats, centres: np.ndarray) -> Floats:
    """Give the density of one wrapped Cauchy angle."""
    return (1 - np.abs(centres) ** 2) / (2 * np.pi * np.abs(np.exp(1j * angles) - centres) ** 2)


def arc(start: Floats, end: Floats, centres: np.ndarray) -> Floats:
    """Give the probability of the arc that runs from ``start`` up to ``end``."""
    low, high = (np.exp(1j * angle) for angle in (start, end))
    turned = (high - centres) * (1 - centres.conj() * low)
    reference = (low - centres) * (1 - centres.conj() * high)
    return np.angle(turned * reference.conj()) / (2 * np.pi) % 1
