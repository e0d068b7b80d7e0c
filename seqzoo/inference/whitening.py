"""Coordinates in which a posterior is nearly a standard normal, from its curvature at the mode.

NUTS takes more steps the more its widest direction exceeds its narrowest, and needs a long warm-up
to learn even their scales. EM has already found the peak, and the curvature there costs a gradient
for each parameter. The change of coordinates is linear, so it leaves the posterior as it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from seqzoo.arrays import Floats

#: Gives the log density and its gradient, or -inf for a point that is rejected.
type Density = Callable[[Floats], tuple[float, Floats]]

# Beyond this many parameters, the products with a dense matrix can cost more than they save.
_MAX_SIZE = 1000
_STEP = 1e-4  # Of a finite difference, in standard deviations once they are known.
_MAX_CLIMBS = 300
_N_PROBES = 32
_MAX_MISFIT = 0.5


class Whitening(NamedTuple):
    """The point that ``z`` stands for is ``centre + factor @ z``."""

    centre: Floats
    factor: Floats


def whiten(density: Density, start: Floats) -> Whitening | None:
    """Standardise a density at the mode that is uphill of ``start``, if it is nearly normal there.

    Otherwise give ``None``: a rotation would spread one parameter's long tail over all the others.
    """
    if len(start) > _MAX_SIZE:
        return None
    with np.errstate(all="ignore"):
        scale = _scales(_curvature(density, start, np.ones(len(start))))
        centre = _climb(density, start, scale)
        curvature = _curvature(density, centre, scale)
        scale = _scales(curvature)
        values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
        if not values.min() > 0:
            return None
        # The symmetric root keeps each coordinate as near as can be to its parameter, so that the
        # sampler's own scales can still allow for a skewed one.
        root = (vectors / np.sqrt(values)) @ vectors.T
        whitening = Whitening(centre, np.ascontiguousarray(scale[:, None] * root))
        return whitening if _misfit(density, whitening) <= _MAX_MISFIT else None


def _curvature(density: Density, point: Floats, scale: Floats) -> Floats:
    """Give minus the Hessian, with zeros where it is not finite."""
    _, gradient = density(point)
    steps = _STEP * scale
    rows = np.array([gradient - density(point + step)[1] for step in np.diag(steps)])
    rows = np.nan_to_num(rows / steps[:, None], posinf=0, neginf=0)
    return (rows + rows.T) / 2


def _scales(curvature: Floats) -> Floats:
    """Give each coordinate's standard deviation with the others held, or 10 where it is flat."""
    return 1 / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-2))


def _climb(density: Density, start: Floats, scale: Floats) -> Floats:
    def descent(z: Floats) -> tuple[float, Floats]:
        value, gradient = density(start + scale * z)
        return (-value, -scale * gradient) if np.isfinite(value) else (1e300, np.zeros(len(z)))

    options = {"maxfun": _MAX_CLIMBS, "gtol": 1e-2, "ftol": 0, "maxcor": 30}
    origin = np.zeros(len(start))
    best = optimize.minimize(descent, origin, jac=True, method="L-BFGS-B", options=options)
    return start + scale * best.x


def _misfit(density: Density, whitening: Whitening) -> float:
    """Give the Fisher divergence per coordinate from a standard normal, by its median over draws.

    A standard normal has the gradient ``-z`` at ``z``, so this is 0 for it, and 1 where it is flat.
    """
    centre, factor = whitening
    errors = []
    for z in np.random.default_rng(0).normal(size=(_N_PROBES, len(centre))):
        value, gradient = density(centre + factor @ z)
        errors.append(np.mean((gradient @ factor + z) ** 2) if np.isfinite(value) else np.inf)
    return float(np.median(errors))
