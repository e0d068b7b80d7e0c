"""What a Gaussian state gains by chance from having few rows: the penalty on runs of EM.

Fitted to ``n`` rows of ``d`` variables, a Gaussian beats the true one by ``-n / 2 log |S|`` on
average, where ``S`` is its covariance in units of the true one. By Bartlett's decomposition,
``|S|`` is the product over ``i = 1..d`` of independent ``chi^2(n - i) / n``, whose logarithms have
the means ``digamma((n - i) / 2) + log(2 / n)``. With a diagonal covariance, every ``i`` is 1.

As ``n`` grows, the gain falls to half the number of parameters, which is the same in every run.
The excess over that limit is what makes a state on a handful of rows attractive.
"""

import numpy as np
from scipy import special

from seqzoo.arrays import Floats, Ints


def excess(n_rows: Floats, *, n_variables: Ints, full: bool, min_variance: float) -> Floats:
    """Give each state's expected gain beyond its limit. No factor is below ``min_variance``."""
    states = np.repeat(np.arange(len(n_rows)), n_variables)
    i = np.ones(len(states))
    if full:
        first_factors = np.cumsum(n_variables) - n_variables
        i += np.arange(len(states)) - first_factors[states]
    n = np.maximum(n_rows[states], 1e-9)
    log_factors = special.digamma(np.maximum(n - i, 1e-9) / 2) + np.log(2 / n)
    gains = -n / 2 * np.maximum(log_factors, np.log(min_variance))
    limits = (i + 1) / 2
    return np.maximum(np.bincount(states, gains - limits), 0)
