"""Smoothing one series of a hidden Markov chain, for any emission family.

With ``e`` the emission densities and ``P`` the transition matrix::

    forward[t]    = (forward[t-1] @ P) * e[t]
    backward[t-1] = P @ (e[t] * backward[t])

This costs O(T K^2), a vector of states at a time. The forward variables are rescaled when they
get small, and receive ``FLOOR`` at every step, so that whatever underflows is overstated and
never lost. The backward variables then say how much of the likelihood the floor supplied. If
that is more than rounding, the recursion is run again in logs. A long series with no
structural zeros goes to ``stripes`` instead.

``transition`` is (1, K, K), or has a matrix for each move: (T - 1, K, K), or (T, K, K) with the
first unused.
"""

import math
from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.compiling import any_bool, helper, inline, kernel
from seqzoo.kernels.hmm.stripes import smooth_stripes, suits
from seqzoo.kernels.simd.elementary import exp, finite_or_zero
from seqzoo.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    lane,
    lane_numbers,
    largest,
    load,
    padded,
    splat,
    store,
    total,
    where,
)

FLOOR = 1e-250
#: The error allowed in the log-likelihood, per step. Rounding contributes about as much.
TOLERANCE = 1e-15
_RESCALE_BELOW = 1e-20


class Smoothed(NamedTuple):
    """What a series says about its chain.

    Attributes
    ----------
    log_likelihood : float
        -inf if the series is impossible, and then the weights are zero.
    occupancy : (T, K)
        State probabilities; the gradient in ``log_emission``.
    moves : the shape of ``transition``
        Expected transitions; the gradient in ``log(transition)``.
    """

    log_likelihood: float
    occupancy: Floats
    moves: Floats


@inline
def move_into(t: int, n_steps: int, n_matrices: int) -> int:
    """Give the position of the matrix that leads into step ``t``."""
    return max(t - n_steps + n_matrices, 0)


@kernel
def forward_backward(initial: Floats, transition: Floats, log_emission: Floats) -> Smoothed:
    """Sum out the hidden path, for ``initial`` (K,) and ``log_emission`` (T, K)."""
    n_steps, n_states = log_emission.shape
    if suits(initial, transition, n_steps):
        log_likelihood, occupancy, moves = smooth_stripes(initial, transition, log_emission)
        if math.isfinite(log_likelihood):
            return Smoothed(log_likelihood, occupancy, moves)
    # Rows lie end to end, unpadded: a vector may overhang its row, which the next then overwrites.
    emission, log_peaks = _relative_densities(log_emission)
    forward, rescaling = np.empty(len(emission)), np.ones(n_steps)
    matrices = _flattened(transition, any_bool(False))
    final, log_rescaled = _forward(initial, matrices, len(transition), emission, forward, rescaling)

    matrices = _flattened(transition, any_bool(True))
    moves = np.zeros(transition.shape)
    supplied = _backward(matrices, emission, forward, rescaling, final, moves)
    if not supplied < TOLERANCE * n_steps:
        return _smooth_in_logs(initial, transition, log_emission)
    for i in range(moves.size):
        moves.flat[i] *= transition.flat[i]
    occupancy = emission[: n_steps * n_states].reshape(log_emission.shape)
    return Smoothed(log_peaks + math.log(final) - log_rescaled, occupancy, moves)


@helper
def _relative_densities(log_emission: Floats) -> tuple[Floats, float]:
    """Divide each step's densities by their largest. Also gives the sum of those divisors' logs."""
    n_steps, n_states = log_emission.shape
    flat, emission = log_emission.ravel(), np.empty(log_emission.size + WIDTH)
    peaks = np.zeros(padded(n_steps))
    for t in range(n_steps):
        row = t * n_states
        if n_states <= WIDTH and row + WIDTH <= len(flat):
            logs = where(lane_numbers() < n_states, load(flat, (row,)), -np.inf)
            peaks[t] = finite_or_zero(largest(logs))
            store(emission, (row,), logs - peaks[t])
        else:
            peak = -np.inf
            for k in range(n_states):
                peak = max(peak, flat[row + k])
            peaks[t] = finite_or_zero(peak)
            for k in range(n_states):
                emission[row + k] = flat[row + k] - peaks[t]
    store(emission, (len(flat),), splat(0.0))
    for i in range(0, len(flat), WIDTH):
        store(emission, (i,), exp(load(emission, (i,))))
    # Compensated, because a million terms would otherwise lose three digits.
    summed = lost = splat(0.0)
    for t in range(0, n_steps, WIDTH):
        before, summed = summed, summed + load(peaks, (t,))
        lost += (before - summed) + load(peaks, (t,))
    return emission, total(summed) + total(lost)


@helper
def _flattened(transition: Floats, transposed: bool) -> Floats:
    n_matrices, n_states = transition.shape[:2]
    flat = np.zeros(transition.size + WIDTH)
    for m in range(n_matrices):
        for k in range(n_states):
            for h in range(n_states):
                entry = transition[m, h, k] if transposed else transition[m, k, h]
                flat[(m * n_states + k) * n_states + h] = entry
    return flat


@inline
def _product(vector: Floats, start: int, matrices: Floats, m: int, n_states: int, j: int) -> Lanes:
    """Give lanes ``j`` onwards of ``vector[start : start + K] @ matrices[m]``."""
    result = splat(0.0)
    for k in range(n_states):
        result += vector[start + k] * load(matrices, ((m * n_states + k) * n_states + j,))
    return result


@inline
def _within_row(value: Lanes, j: int, n_states: int) -> Lanes:
    return where(lane_numbers() < n_states - j, value, 0.0)


@helper
def _forward(
    initial: Floats,
    matrices: Floats,
    n_matrices: int,
    emission: Floats,
    forward: Floats,
    rescaling: Floats,
) -> tuple[float, float]:
    """Fill ``forward`` and ``rescaling``. Returns the last row's sum and the log of all scaling."""
    n_steps, n_states = len(rescaling), len(initial)
    for k in range(n_states):
        forward[k] = initial[k]
    size = log_rescaled = 0.0
    for t in range(n_steps):
        row, m = t * n_states, move_into(t, n_steps, n_matrices)
        sums = splat(0.0)
        for j in range(0, n_states, WIDTH):
            if t == 0:
                predicted = load(forward, (j,))
            else:
                predicted = _product(forward, row - n_states, matrices, m, n_states, j)
            mass = _within_row(predicted * load(emission, (row + j,)) + FLOOR, j, n_states)
            store(forward, (row + j,), mass)
            sums += mass
        size = total(sums)
        if size < _RESCALE_BELOW:
            rescaling[t] = 1.0 / size
            log_rescaled += math.log(rescaling[t])
            for k in range(n_states):
                forward[row + k] *= rescaling[t]
            size *= rescaling[t]
    return size, log_rescaled


@helper
def _backward(
    transposed: Floats,
    emission: Floats,
    forward: Floats,
    rescaling: Floats,
    final: float,
    moves: Floats,
) -> float:
    """Turn ``emission`` into the occupancy, and fill ``moves`` with the gradient in the matrices.

    Returns the share of the likelihood that the floor supplied.
    """
    n_steps = len(rescaling)
    n_matrices, n_states = moves.shape[:2]
    # Row u of these belongs to step T - 1 - u, so that they too are written in rising order.
    backward, onward = np.empty(len(forward)), np.empty(len(forward))
    supplied = splat(0.0)
    for u in range(n_steps):
        t, row = n_steps - 1 - u, u * n_states
        m = move_into(t + 1, n_steps, n_matrices)
        for j in range(0, n_states, WIDTH):
            if u == 0:
                own = splat(1.0 / final)
            else:
                own = _product(onward, row - n_states, transposed, m, n_states, j)
            own = _within_row(own, j, n_states)
            density = load(emission, (t * n_states + j,))
            store(backward, (row + j,), where(density > 0.0, own, 0.0))
            store(onward, (row + j,), own * (density * rescaling[t]))
            supplied += own * (FLOOR * rescaling[t])
    _add_moves(forward, onward, n_steps, moves)
    for t in range(n_steps):
        for j in range(0, n_states, WIDTH):
            later = load(backward, ((n_steps - 1 - t) * n_states + j,))
            store(emission, (t * n_states + j,), load(forward, (t * n_states + j,)) * later)
    return total(supplied)


@inline
def _add_moves(forward: Floats, onward: Floats, n_steps: int, moves: Floats) -> None:
    n_matrices, n_states = moves.shape[:2]
    span = 1 if n_matrices > 1 else max(n_steps - 1, 1)
    for start in range(1, n_steps, span):
        m = move_into(start, n_steps, n_matrices)
        for k in range(n_states):
            for j in range(0, n_states, WIDTH):
                # Two sums in turn, so that one need not wait for the other.
                summed = other = splat(0.0)
                for t in range(start, start + span):
                    after = load(onward, ((n_steps - 1 - t) * n_states + j,))
                    summed, other = other, summed + forward[(t - 1) * n_states + k] * after
                for h in range(j, min(j + WIDTH, n_states)):
                    moves[m, k, h] = lane(summed + other, h - j)


@helper
def log_filter(
    initial: Floats, log_transition: Floats, log_emission: Floats
) -> tuple[Floats, Floats, float]:
    """Run forwards in logs.

    Gives each step's state probabilities before and after its observation, as logs, and the
    log-likelihood.
    """
    n_steps, n_states = log_emission.shape
    predicted, filtered = np.empty(log_emission.shape), np.empty(log_emission.shape)
    transition, chances, log_likelihood = np.exp(log_transition), np.empty(n_states), 0.0
    for t in range(n_steps):
        m, peak = move_into(t, n_steps, len(transition)), -np.inf
        for h in range(n_states):
            mass = initial[h] if t == 0 else 0.0
            for k in range(n_states if t > 0 else 0):
                mass += chances[k] * transition[m, k, h]
            exact = t == 0 or mass > FLOOR
            predicted[t, h] = np.log(mass) if exact else -np.inf
            for k in range(0 if exact else n_states):
                flow = filtered[t - 1, k] + log_transition[m, k, h]
                predicted[t, h] = np.logaddexp(predicted[t, h], flow)
            peak = max(peak, predicted[t, h] + log_emission[t, h])
        peak, size = finite_or_zero(peak), 0.0
        for h in range(n_states):
            filtered[t, h] = predicted[t, h] + (log_emission[t, h] - peak)
            chances[h] = math.exp(filtered[t, h])
            size += chances[h]
        log_size = np.log(size)
        for h in range(n_states):
            filtered[t, h] -= finite_or_zero(log_size)
            chances[h] /= max(size, FLOOR)
        log_likelihood += peak + log_size
    return predicted, filtered, log_likelihood


@helper
def _smooth_in_logs(initial: Floats, transition: Floats, log_emission: Floats) -> Smoothed:
    """Filter in logs, then hand each state's posterior back to those that it came from."""
    n_steps, n_states = log_emission.shape
    log_transition = np.log(transition)
    predicted, filtered, log_likelihood = log_filter(initial, log_transition, log_emission)
    occupancy, moves = np.zeros(log_emission.shape), np.zeros(transition.shape)
    for k in range(n_states):
        occupancy[-1, k] = math.exp(filtered[-1, k])
    for t in range(n_steps - 1, 0, -1):
        m = move_into(t, n_steps, len(transition))
        for k in range(n_states):
            for h in range(n_states):
                share = (
                    filtered[t - 1, k] + log_transition[m, k, h] - finite_or_zero(predicted[t, h])
                )
                weight = occupancy[t, h] * math.exp(share)
                moves[m, k, h] += weight
                occupancy[t - 1, k] += weight
    return Smoothed(log_likelihood, occupancy, moves)


@kernel
def step_scores(initial: Floats, transition: Floats, log_emission: Floats) -> Floats:
    """Give the log density of each step given those before it."""
    predicted = log_filter(initial, np.log(transition), log_emission)[0]
    scores = np.full(len(log_emission), -np.inf)
    for t, k in np.ndindex(log_emission.shape):
        scores[t] = np.logaddexp(scores[t], predicted[t, k] + log_emission[t, k])
    return scores
