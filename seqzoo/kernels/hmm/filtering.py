"""Filtering of symbol sequences: each state given the earlier steps, or given the later ones."""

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
        sequence = log_emission[bounds[i] : bounds[i + 1]]
        predicted, _, _ = log_filter(initial[i], log_transition, sequence)
        for t in range(len(predicted)):
            for k in range(predicted.shape[1]):
                result[bounds[i] + t, k] = predicted[t, k]
    return result
