"""The states of symbol sequences given some of their steps: the earlier ones, or all others."""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.compiling import kernel
from seqzoo.kernels.hmm.forward_backward import log_filter


@kernel
def predict_states(
    log_emission: Floats, bounds: Ints, initial: Floats, log_transition: Floats
) -> Floats:
    """Give each cell's log state probabilities (cells, K), given the earlier cells of its sequence.

    ``initial`` has a row for each sequence, and ``log_transition`` is (1, K, K). On reversed
    sequences, with ones for ``initial`` and the matrix transposed, this gives the backward
    variables up to a constant.
    """
    result = np.empty(log_emission.shape)
    for i in range(len(initial)):
        own = log_filter(initial[i], log_transition, log_emission[bounds[i] : bounds[i + 1]])[0]
        for t in range(len(own)):
            for k in range(own.shape[1]):
                result[bounds[i] + t, k] = own[t, k]
    return result
