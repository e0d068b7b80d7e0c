"""What each step of a hidden semi-Markov chain says, given only the steps so far."""

import math

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.compiling import kernel
from seqzoo.kernels.hsmm.chain import Chain, is_last
from seqzoo.kernels.hsmm.forward import replay
from seqzoo.kernels.hsmm.tape import LOGS, RESCALED, copy_slot, filtered, new_tape, new_terms


@kernel
def filter_states(chain: Chain, log_emission: Floats, mode: int) -> tuple[Floats, Floats, Floats]:
    """Run forwards only. ``mode`` is what ``smooth`` reported for the same chain and emissions.

    Gives each step's log density given the earlier ones (T,), its state probabilities (T, K), and
    the probabilities of state and age at the end of each series (series, K, M).
    """
    # Smoothing shows that pruned ages do not matter in the end, but they may have on the way.
    terms, tape = new_terms(chain, log_emission, max(mode, RESCALED)), new_tape(chain)
    n_states, n_ages = chain.age_term.shape[1:]
    log_step, states = np.empty(len(log_emission)), np.zeros(log_emission.shape)
    ends = np.empty((np.count_nonzero(chain.first), n_states, n_ages))
    series = length = 0
    for block in range(len(tape.saved.scale)):
        copy_slot(tape.slots, length, tape.saved, block)
        start, length = replay(chain, terms, tape, block)
        for t in range(start, start + length):
            scale, cells = tape.slots.scale[t - start + 1], ends[series]
            log_step[t] = terms.log_peak[t] + (scale if terms.mode == LOGS else math.log(scale))
            filtered(chain, terms, tape.slots, t - start + 1, cells)
            for k in range(n_states):
                for d in range(n_ages):
                    states[t, k] += cells[k, d]
            series += is_last(chain, t)
    return log_step, states, ends
