"""Whole paths of a hidden semi-Markov chain: Viterbi, posterior draws and simulation."""

import math

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.compiling import inline, kernel
from seqzoo.kernels.hsmm.chain import Chain, at_step, is_last
from seqzoo.kernels.hsmm.forward import forward, replay
from seqzoo.kernels.hsmm.links import log_hazard
from seqzoo.kernels.hsmm.tape import LOOPED, Tape, filtered, new_tape, new_terms
from seqzoo.kernels.random_choice import pick
from seqzoo.kernels.simd.buffers import padded_rows
from seqzoo.kernels.simd.lanes import WIDTH, lane_numbers, largest, load, splat, store, where


@kernel
def viterbi(chain: Chain, log_emission: Floats) -> Ints:
    """Find the likeliest path (T,): the forward recursion with maxima in place of sums.

    Only new spells and the last age have a choice of predecessor, so backpointers take O(T K).
    """
    n_steps, n_states = log_emission.shape
    n_ages = chain.age_term.shape[2]
    age_term = padded_rows(chain.age_term)
    score = np.empty((n_states, age_term.shape[2] + WIDTH))
    exit_score = np.empty(n_states)
    exit_age = np.zeros((n_steps, n_states), np.int32)
    origin = np.zeros((n_steps, n_states), np.int32)
    looped = np.zeros((n_steps, n_states), np.bool_)
    path = np.empty(n_steps, np.int64)
    for t in range(n_steps):
        if chain.first[t]:
            score.fill(-np.inf)
            for k in range(n_states):
                score[k, 0] = chain.log_initial[k] + log_emission[t, k]
        else:
            for k in range(n_states):
                best, best_age = _age_scores(chain, age_term, score, log_emission, t, k)
                exit_score[k] = best
                exit_age[t, k] = best_age
            for k in range(n_states):
                score[k, 0] = -np.inf
                for h in range(n_states):
                    switch = chain.log_switch[at_step(chain.log_switch, t), h, k]
                    entry = exit_score[h] + switch + log_emission[t, k]
                    if entry > score[k, 0]:
                        score[k, 0] = entry
                        origin[t, k] = h
                looped[t, k] = score[k, n_ages] > score[k, n_ages - 1]
                score[k, n_ages - 1] = max(score[k, n_ages - 1], score[k, n_ages])
                score[k, n_ages] = -np.inf
        if is_last(chain, t):
            state, age = divmod(score.argmax(), score.shape[1])
            for u in range(t, -1, -1):
                path[u] = state
                if chain.first[u]:
                    break
                if age < n_ages - 1 or not looped[u, state]:
                    age -= 1
                if age < 0:
                    state = origin[u, state]
                    age = exit_age[u, state]
    return path


@inline
def _age_scores(
    chain: Chain, age_term: Floats, score: Floats, log_emission: Floats, t: int, k: int
) -> tuple[float, int]:
    """Move one state's scores on by an age. Returns the best score for leaving, and its age."""
    best = splat(-np.inf)
    best_age = splat(0.0)
    for d in range(age_term.shape[2] - WIDTH, -1, -WIDTH):
        before = load(score, (k, d))
        eta = chain.time_term[t, k] + load(age_term, (at_step(age_term, t), k, d))
        leave, stay = log_hazard(chain.link, eta)
        store(score, (k, d + 1), before + stay.log + log_emission[t, k])
        better = before + leave.log > best
        best = where(better, before + leave.log, best)
        best_age = where(better, lane_numbers() + d, best_age)
    best_score = largest(best)
    ages_of_best = where(best < best_score, 0.0, best_age)
    return best_score, int(largest(ages_of_best))


@kernel
def draw_paths(
    chain: Chain, log_emission: Floats, mode: int, n_draws: int, rng: np.random.Generator
) -> Ints:
    """Draw paths (n_draws, T) from the posterior, backwards along the tape.

    ``mode`` is what ``forward_backward`` reported for the same chain and emissions.
    """
    terms = new_terms(chain, log_emission, mode)
    tape = new_tape(chain)
    forward(chain, terms, tape, np.empty(len(log_emission)))
    cells = np.empty(chain.age_term.shape[1:])
    paths = np.empty((n_draws, len(log_emission)), np.int64)
    states = np.zeros(n_draws, np.int64)
    ages = np.zeros(n_draws, np.int64)
    for block in range(len(tape.saved.scale) - 1, -1, -1):
        start, length = replay(chain, terms, tape, block)
        for i in range(length, 0, -1):
            t = start + i - 1
            if is_last(chain, t):
                filtered(chain, terms, tape.slots, i, cells)
                for n in range(n_draws):
                    cell = pick(cells.ravel(), rng.random())
                    states[n], ages[n] = divmod(cell, cells.shape[1])
            for n in range(n_draws):
                paths[n, t] = states[n]
                if not chain.first[t]:
                    states[n], ages[n] = _predecessor(chain, tape, i, states[n], ages[n], rng)
    return paths


@inline
def _predecessor(
    chain: Chain, tape: Tape, i: int, state: int, age: int, rng: np.random.Generator
) -> tuple[int, int]:
    n_ages = chain.age_term.shape[2]
    if age == n_ages - 1 and rng.random() < tape.oldest[i, state, LOOPED]:
        return state, age
    if age > 0:
        return state, age - 1
    previous = pick(tape.origin[i, state], rng.random())
    extent = min(n_ages, tape.slots.extent[i - 1, previous])
    return previous, pick(tape.leave[i, previous, :extent], rng.random())


@kernel
def simulate_path(chain: Chain, uniforms: Floats) -> Ints:
    """Run the chain forwards, from two uniform numbers per step (T, 2)."""
    initial = np.exp(chain.log_initial)
    switch = np.exp(chain.log_switch)
    path = np.empty(len(uniforms), np.int64)
    state = age = 0
    for t in range(len(path)):
        if chain.first[t]:
            state = pick(initial, uniforms[t, 1])
            age = 0
        else:
            eta = chain.time_term[t, state] + chain.age_term[at_step(chain.age_term, t), state, age]
            leave, _ = log_hazard(chain.link, splat(eta))
            if math.log(uniforms[t, 0]) < largest(leave.log):
                state = pick(switch[at_step(switch, t), state], uniforms[t, 1])
                age = 0
            else:
                age = min(age + 1, chain.age_term.shape[2] - 1)
        path[t] = state
    return path


@kernel
def leaving_probability(link: int, eta: Floats) -> Floats:
    """Give the hazard at each of a table of linear predictors."""
    table = padded_rows(eta.reshape((1, *eta.shape)))[0]
    for row in range(len(table)):
        for d in range(0, table.shape[1], WIDTH):
            leave, _ = log_hazard(link, load(table, (row, d)))
            store(table, (row, d), leave.log)
    return np.exp(table[:, : eta.shape[1]])
