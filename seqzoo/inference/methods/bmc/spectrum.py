"""Singular values against the law that a block Markov chain gives them: the paper's Section 6.4.

With ``alpha`` the clusters' shares of the symbols and ``S`` a profile of variances, solve::

    1 / a[i] = z - sum_j alpha[j] S[i, j] b[j],    1 / b[i] = z - sum_j alpha[j] S[j, i] a[j]

The density at ``x > 0`` is ``-Im sum_i alpha[i] (a[i] + b[i]) / pi``, at ``z = x + i0``.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import integrate, linalg

from seqzoo.arguments import one_of
from seqzoo.arrays import Floats
from seqzoo.inference.methods.bmc.checks import DENSE_LIMIT, chain_of
from seqzoo.inference.results import Fit
from seqzoo.models.bmc.chains import assignment_of
from seqzoo.models.bmc.spectral import laplacian

_GRID, _MAX_STEPS = 1000, 3000
# How far above the real axis the equations are solved, as a share of the law's range.
_OFFSET = 2e-4


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """Scaled singular values, largest first, and their limiting law.

    Attributes
    ----------
    values : array
        The first ``n_clusters`` are signal, and the rest noise.
    law : DataFrame
        Its ``density`` and ``cdf``, on a grid of values.
    distance : float
        The Kolmogorov distance between the law and the values that are noise.
    """

    matrix: str
    n_clusters: int
    values: Floats
    law: pd.DataFrame
    distance: float

    def __repr__(self) -> str:
        values = f"{len(self.values)} values of the {self.matrix}"
        return f"Spectrum({values}, {self.distance:.3f} from their law)"


def spectrum(fit: Fit, matrix: str = "laplacian") -> Spectrum:
    """Compare all singular values with the fitted model's law, for up to 5,000 symbols.

    ``matrix`` is ``"laplacian"`` for sqrt(n) times the normalised Laplacian, or ``"counts"`` for
    the counts over sqrt(n). Unequal frequencies within clusters distort only the second. The law
    assumes that the number of transitions is of the order of n squared.
    """
    model, counts = chain_of(fit, "spectrum", most_order=1), fit.data.transitions
    n, k, params = len(counts.alphabet), model.n_clusters, fit.arrays()
    if not k < n <= DENSE_LIMIT:
        raise ValueError(f"spectrum needs more symbols than clusters, and at most {DENSE_LIMIT:,}.")
    chain = np.broadcast_to(params["transition"], (k, k))
    assignment, density = assignment_of(params), counts.total / n**2
    alpha = np.bincount(assignment) / n
    # Separate sequences need not visit the clusters as the chain's equilibrium would.
    sent, received = (
        np.bincount(assignment, sums) / counts.total
        for sums in (counts.departures, counts.arrivals)
    )
    if one_of("matrix", matrix, ("laplacian", "counts")) == "laplacian":
        values = linalg.svdvals(laplacian(counts).toarray()) * np.sqrt(n)
        profile = chain * np.outer(sent > 0, received > 0) / (density * received.clip(1e-12))
    else:
        values = linalg.svdvals(counts.matrix.toarray()) / np.sqrt(n)
        profile = density * sent[:, None] * chain / np.outer(alpha, alpha)
    law = limiting_law(alpha, profile)
    expected = np.interp(values[k:][::-1], law.index, law["cdf"])
    ranks = np.arange(n - k + 1) / (n - k)
    distance = max(np.abs(expected - ranks[:-1]).max(), np.abs(expected - ranks[1:]).max())
    return Spectrum(matrix, k, values, law, float(distance))


def limiting_law(alpha: Floats, profile: Floats) -> pd.DataFrame:
    """Solve the equations above on a grid, by damped iteration."""
    reach = 2.1 * np.sqrt(max((profile @ alpha).max(), (alpha @ profile).max()))
    x = np.linspace(0, reach, _GRID)
    z = (x + 1j * _OFFSET * reach)[:, None]
    a = b = np.full((_GRID, len(alpha)), -2j / reach)
    for _ in range(_MAX_STEPS):
        old = a
        a, b = (
            (a + 1 / (z - (alpha * b) @ profile.T)) / 2,
            (b + 1 / (z - (alpha * a) @ profile)) / 2,
        )
        if np.abs(a - old).max() * reach < 1e-8:
            break
    density = -((a + b) @ alpha).imag / np.pi
    # Summed from above, so that a spike of zero singular values counts without being resolved.
    above = integrate.cumulative_trapezoid(density[::-1], dx=x[1], initial=0)[::-1]
    return pd.DataFrame({"density": density, "cdf": (1 - above).clip(0)}, pd.Index(x, name="value"))
