"""Vuong's (1989) test between two fits, neither of which need contain the other."""

import numpy as np

from seqzoo.arrays import Floats


def vuong_margin(differences: Floats, weights: Floats) -> float:
    """Give the gap between two fits that another sample of the same size might well reverse.

    It is two standard errors of the weighted sum of ``differences``, which has one fit's score
    less the other's for each independent case.

    >>> vuong_margin(np.array([1.0, -1.0]), weights=np.array([50.0, 50.0]))
    20.0
    """
    centred = differences - np.average(differences, weights=weights)
    return 2 * float(np.sqrt(weights @ centred**2))
