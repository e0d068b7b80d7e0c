"""Forward-backward on independent Markov series that lie end to end.

``initial`` has a row for each series, ``bounds`` says where each starts and the last one ends, and
``transition`` is (1, K, K), or has the matrix that leads into each step.
"""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.batches import write, write_ratio
from seqzoo.kernels.compiling import kernel
from seqzoo.kernels.hmm.forward_backward import forward_backward


@kernel
def smooth(
    initial: Floats, transition: Floats, log_emission: Floats, bounds: Ints
) -> tuple[Floats, Floats, Floats]:
    """Give each series' log-likelihood, the occupancy and the expected transitions.

    ``log_emission`` is changed during the call, and then restored.
    """
    n_series, n_states = initial.shape
    log_likelihoods = np.empty(n_series)
    occupancy = np.empty((len(log_emission) if n_series > 1 else 0, n_states))
    counts = np.zeros(transition.shape)
    saved = np.empty(n_states)
    for s in range(n_series):
        start, stop = bounds[s], bounds[s + 1]
        moves = (start, stop) if len(transition) > 1 else (0, 1)
        # As part of the first density, a start that is certain does not rule out the stripes.
        for k in range(n_states):
            saved[k] = log_emission[start, k]
            log_emission[start, k] += np.log(initial[s, k])
        smoothed = forward_backward(
            np.ones(n_states), transition[moves[0] : moves[1]], log_emission[start:stop]
        )
        write(saved, log_emission[start])
        log_likelihoods[s] = smoothed.log_likelihood
        if n_series > 1:
            write(smoothed.occupancy, occupancy[start:stop])
        else:
            occupancy = smoothed.occupancy
        for m, k, h in np.ndindex(smoothed.transition_counts.shape):
            counts[moves[0] + m, k, h] += smoothed.transition_counts[m, k, h]
    return log_likelihoods, occupancy, counts


@kernel
def log_likelihood_and_gradient(
    initial: Floats, transition: Floats, log_emission: Floats, bounds: Ints
) -> tuple[float, Floats, Floats, Floats]:
    """Give the log-likelihood, then its gradient in the first three arguments."""
    log_likelihoods, occupancy, counts = smooth(initial, transition, log_emission, bounds)
    by_initial = np.zeros(initial.shape)
    by_transition = np.zeros(transition.shape)
    for s in range(len(initial)):
        write_ratio(occupancy[bounds[s]], initial[s], by_initial[s])
    write_ratio(counts, transition, by_transition)
    return log_likelihoods.sum(), by_initial, by_transition, occupancy
