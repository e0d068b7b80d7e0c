"""How much more often than by chance a symbol recurs, in O(steps) for each window."""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.compiling import kernel


@kernel
def autocovariance_sums(codes: Ints, shares: Floats, min_lag: int, max_lags: Ints) -> Floats:
    """Sum the autocovariances of the symbols' indicators, from ``min_lag`` to each ``max_lags``.

    A pair of steps with symbols x and y adds ``[x = y] - shares[x] - shares[y] + shares @ shares``.
    The counts of the earlier steps are kept in a sliding window.
    """
    by_chance = (shares**2).sum()
    sums = np.zeros(len(max_lags))
    for i, max_lag in enumerate(max_lags):
        counts = np.zeros(len(shares), np.int64)
        size = 0
        sum_of_shares = total = 0.0
        for t in range(min_lag, len(codes)):
            entering = codes[t - min_lag]
            counts[entering] += 1
            sum_of_shares += shares[entering]
            if t > max_lag:
                leaving = codes[t - max_lag - 1]
                counts[leaving] -= 1
                sum_of_shares -= shares[leaving]
            else:
                size += 1
            total += counts[codes[t]] - sum_of_shares + size * (by_chance - shares[codes[t]])
        sums[i] = total
    return sums
