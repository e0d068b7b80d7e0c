"""Filtering of a hidden semi-Markov chain: each step's state, given only the steps so far."""

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.compiling import kernel
from seqzoo.kernels.hsmm.chain import Chain, is_last
from seqzoo.kernels.hsmm.forward import replay
from seqzoo.kernels.hsmm.tape import (
    RESCALED,
    copy_slot,
    filtered,
    log_step_density,
    new_tape,
    new_terms,
)


@kernel
def filter_states(chain: Chain, log_emission: Floats, mode: int) -> tuple[Floats, Floats, Floats]:
    """Run forwards only, in the ``mode`` that ``forward_backward`` gave for the same arguments.

    Gives each step's log density given the earlier ones (T,), its state probabilities (T, K), and
    the probabilities of state and age at the end of each series (series, K, M).
    """
    # Smoothing shows that pruned ages do not matter in the end, but they may have on the way.
    terms = new_terms(chain, log_emission, max(mode, RESCALED))
    tape = new_tape(chain)
    n_states, n_ages = chain.age_term.shape[1:]
    step_log_density = np.empty(len(log_emission))
    states = np.zeros(log_emission.shape)
    ends = np.empty((np.count_nonzero(chain.first), n_states, n_ages))
    series = 0
    length = 0
    for block in range(len(tape.saved.scale)):
        copy_slot(tape.slots, length, tape.saved, block)
        start, length = replay(chain, terms, tape, block)
        for t in range(start, start + length):
            slot = t - start + 1
            step_log_density[t] = log_step_density(terms, t, tape.slots.scale[slot])
            cells = ends[series]
            filtered(chain, terms, tape.slots, slot, cells)
            for k in range(n_states):
                for d in range(n_ages):
                    states[t, k] += cells[k, d]
            if is_last(chain, t):
                series += 1
    return step_log_density, states, ends
