"""Whole paths of one hidden Markov series: Viterbi, posterior draws and simulation.

The arguments are those of ``hmm.forward_backward``.
"""

import math

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.compiling import kernel
from seqzoo.kernels.hmm.forward_backward import log_filter, move_into
from seqzoo.kernels.random_choice import pick
from seqzoo.kernels.simd.elementary import finite_or_zero


@kernel
def viterbi(initial: Floats, transition: Floats, log_emission: Floats) -> tuple[Ints, float]:
    """Give the likeliest path (T,), and its joint log-probability with the data."""
    n_steps, n_states = log_emission.shape
    log_transition = np.log(transition)
    score = np.empty(n_states)
    previous = np.empty(n_states)
    backpointer = np.zeros((n_steps, n_states), np.int32)
    for t in range(n_steps):
        m = move_into(t, n_steps, len(transition))
        score, previous = previous, score
        for h in range(n_states):
            if t == 0:
                best = np.log(initial[h])
            else:
                best = -np.inf
                for k in range(n_states):
                    candidate = previous[k] + log_transition[m, k, h]
                    if candidate > best:
                        best = candidate
                        backpointer[t, h] = k
            score[h] = best + log_emission[t, h]
    path = np.empty(n_steps, np.int64)
    path[-1] = score.argmax()
    for t in range(n_steps - 1, 0, -1):
        path[t - 1] = backpointer[t, path[t]]
    return path, score[path[-1]]


@kernel
def draw_paths(initial: Floats, transition: Floats, log_emission: Floats, uniforms: Floats) -> Ints:
    """Draw a path for each row of ``uniforms`` (draws, T): forward filtering, backward sampling."""
    n_steps, n_states = log_emission.shape
    log_transition = np.log(transition)
    predicted, filtered, _ = log_filter(initial, log_transition, log_emission)
    paths = np.empty(uniforms.shape, np.int64)
    weights = np.empty(n_states)
    for n in range(len(paths)):
        for t in range(n_steps - 1, -1, -1):
            for k in range(n_states):
                log_weight = filtered[t, k]
                if t + 1 < n_steps:
                    m = move_into(t + 1, n_steps, len(transition))
                    following = paths[n, t + 1]
                    log_weight += log_transition[m, k, following]
                    log_weight -= finite_or_zero(predicted[t + 1, following])
                weights[k] = math.exp(log_weight)
            paths[n, t] = pick(weights, uniforms[n, t])
    return paths


@kernel
def simulate_path(initial: Floats, transition: Floats, uniforms: Floats) -> Ints:
    """Run the chain forwards, from a uniform number per step."""
    path = np.empty(len(uniforms), np.int64)
    path[0] = pick(initial, uniforms[0])
    for t in range(1, len(path)):
        m = move_into(t, len(path), len(transition))
        path[t] = pick(transition[m, path[t - 1]], uniforms[t])
    return path
