"""Forward-backward for a hidden semi-Markov chain: its likelihood and its posterior weights.

The weights are both the E-step and the gradient. They are computed backwards along the tape: a
cell's posterior goes to its predecessors in proportion to the mass that each sent it::

    stay[t, k, d]     = posterior[t, k, d+1]
    leave[t, k, d]    = P(age d | left k at t) sum_h posterior[t, h, 0] P(left k | entered h at t)
    posterior[t-1, k, d] = stay[t, k, d] + leave[t, k, d]

Only probabilities are multiplied and added, so nothing overflows or cancels.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.compiling import helper, inline, kernel
from seqzoo.kernels.hsmm.chain import Chain, at_step, is_last
from seqzoo.kernels.hsmm.forward import forward, replay
from seqzoo.kernels.hsmm.tape import (
    ARRIVED,
    LOGS,
    LOOPED,
    SUSPECT,
    Tape,
    Terms,
    fastest_mode,
    filtered,
    new_tape,
    new_terms,
)
from seqzoo.kernels.simd.buffers import aligned_zeros, put
from seqzoo.kernels.simd.elementary import log
from seqzoo.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    at_least,
    load,
    padded,
    shift_down,
    splat,
    store,
    total,
    where,
)

# The error allowed in the log-likelihood, per step. Rounding contributes about as much.
_TOLERANCE = 1e-15
# Dropping trials below this weight moves the hazard regression's maximum by less than rounding.
_NEGLIGIBLE_TRIAL = 1e-10

#: The third axis of ``Trials.place``, and that of ``Trials.weight``.
STEP, FIRST_AGE = range(2)
LEAVE, STAY = range(2)


class Smoothed(NamedTuple):
    """The posterior of a chain's states. Each gradient is that of the log-likelihood.

    Attributes
    ----------
    log_step : (T,)
        Sums over a series to its log-likelihood, which is -inf if it is impossible.
    occupancy : (T, K)
        State probabilities, Rabiner's gamma; the gradient in ``log_emission``.
    starts : (K,)
        Expected series starting in each state; the gradient in ``log_initial``.
    switches : (T or 1, K, K)
        Expected switches; the gradient in ``log_switch``.
    age_gradient : (T or 1, K, padded M)
        The gradient in ``age_term``.
    time_gradient : (T, K)
        The gradient in ``time_term``.
    time_at_last_age : (K,)
        Expected steps spent at the last age.
    cell_entropy : (T,) or (0,)
        Entropy of each step's (state, age) posterior, if it was asked for.
    mode : int
        The mode of the forward recursion that proved exact.
    """

    step_log_density: Floats
    occupancy: Floats
    starts: Floats
    switches: Floats
    age_gradient: Floats
    time_gradient: Floats
    time_at_last_age: Floats
    cell_entropy: Floats
    mode: int


class Trials(NamedTuple):
    """The weighted stay-or-leave trials of the hazard regression, a vector of ages at a time.

    Most (step, age) pairs carry no weight and are left out, so most pages of these arrays are
    never touched.
    """

    used: Ints  # (K,)
    place: NDArray[np.int32]  # (K, capacity, 2): the step moved into, and the first age
    weight: NDArray[np.float32]  # (K, capacity, 2, WIDTH): of leaving, and of staying


@kernel
def new_trials(n_steps: int, n_states: int, n_ages: int) -> Trials:
    """Reserve room for the trials of a chain. With ``n_steps=0``, none are recorded."""
    capacity = n_steps * padded(n_ages) // WIDTH
    return Trials(
        used=np.zeros(n_states, np.int64),
        place=np.empty((n_states, capacity, 2), np.int32),
        weight=np.empty((n_states, capacity, 2, WIDTH), np.float32),
    )


@kernel
def forward_backward(
    chain: Chain, log_emission: Floats, trials: Trials, with_entropy: bool
) -> Smoothed:
    """Sum out the hidden path, in O(T K (M + K)) time and O(T K + sqrt(T) K M) memory.

    ``log_emission`` is (T, K). ``trials`` is overwritten.
    """
    n_steps, n_states = log_emission.shape
    tape = new_tape(chain)
    mode = fastest_mode(chain)
    while True:
        terms = new_terms(chain, log_emission, mode)
        smoothed = Smoothed(
            step_log_density=np.empty(n_steps),
            occupancy=np.empty((n_steps, n_states)),
            starts=np.zeros(n_states),
            switches=np.zeros(chain.log_switch.shape),
            age_gradient=aligned_zeros(terms.age.shape),
            time_gradient=np.zeros((n_steps, n_states)),
            time_at_last_age=np.zeros(n_states),
            cell_entropy=np.zeros(n_steps if with_entropy else 0),
            mode=mode,
        )
        forward(chain, terms, tape, smoothed.step_log_density)
        suspect_weight = _backward(chain, terms, tape, smoothed, trials)
        if mode == LOGS or suspect_weight < _TOLERANCE * n_steps:
            return smoothed
        mode += 1  # Each mode is slower than the last, and holds more.


@helper
def _backward(chain: Chain, terms: Terms, tape: Tape, out: Smoothed, trials: Trials) -> float:
    """Fill ``out`` and ``trials``. Returns the posterior weight that the mode overstated."""
    n_states = len(out.starts)
    posterior = aligned_zeros(tape.slots.mass.shape[1:])
    departures = np.empty(n_states)
    trials.used.fill(0)
    suspect_weight = 0.0
    for block in range(len(tape.saved.scale) - 1, -1, -1):
        start, length = replay(chain, terms, tape, block)
        for i in range(length, 0, -1):
            t = start + i - 1
            if is_last(chain, t):
                suspect_weight += filtered(chain, terms, tape.slots, i, posterior)
            suspect_weight += _sum_over_ages(chain, tape, posterior, out, t, i)
            if chain.first[t]:
                for k in range(n_states):
                    out.starts[k] += out.occupancy[t, k]
            else:
                _backward_switches(chain, tape, posterior, departures, out, t, i)
                for k in range(n_states):
                    share = departures[k] / max(tape.exits[i, k], 1e-300)
                    suspect_weight += share * tape.slots.remainder[i - 1, k]
                    _backward_ageing(tape, posterior, share, out, trials, t, i, k)
    return suspect_weight


@inline
def _sum_over_ages(
    chain: Chain, tape: Tape, posterior: Floats, out: Smoothed, t: int, i: int
) -> float:
    """Reduce a step's posterior over ages. Returns its weight on suspect cells."""
    n_states, n_ages = chain.age_term.shape[1:]
    suspect = splat(0.0)
    for k in range(n_states):
        occupancy = splat(0.0)
        for d in range(0, tape.slots.extent[i, k], WIDTH):
            weight = load(posterior, (k, d))
            occupancy += weight
            suspect += where(load(tape.slots.mass, (i, k, d)) < SUSPECT, weight, 0.0)
            if len(out.cell_entropy):
                out.cell_entropy[t] -= total(weight * log(at_least(weight, 1e-300)))
        out.occupancy[t, k] = total(occupancy)
        out.time_at_last_age[k] += posterior[k, n_ages - 1]
    return total(suspect)


@inline
def _backward_switches(
    chain: Chain, tape: Tape, posterior: Floats, departures: Floats, out: Smoothed, t: int, i: int
) -> None:
    """Unfold the last age's loop, and trace new spells back to the states that were left."""
    n_states, n_ages = chain.age_term.shape[1:]
    for k in range(n_states):
        departures[k] = 0.0
        if posterior[k, n_ages - 1] > 0.0:
            oldest = posterior[k, n_ages - 1]
            put(posterior, (k,), n_ages, oldest * tape.oldest[i, k, LOOPED])
            put(posterior, (k,), n_ages - 1, oldest * tape.oldest[i, k, ARRIVED])
    for h in range(n_states):
        for k in range(n_states):
            switched = posterior[h, 0] * tape.origin[i, h, k]
            out.switches[at_step(out.switches, t), k, h] += switched
            departures[k] += switched


@inline
def _backward_ageing(
    tape: Tape,
    posterior: Floats,
    share: float,
    out: Smoothed,
    trials: Trials,
    t: int,
    i: int,
    k: int,
) -> None:
    """Take one state's posterior back a step, collecting the gradient of its hazard.

    ``share`` turns the tape's ``leave`` into posterior weights.
    """
    extent = tape.slots.extent[i - 1, k]
    row = at_step(out.age_gradient, t)
    recording = trials.place.shape[1] > 0
    time_gradient = splat(0.0)
    for d in range(0, extent, WIDTH):
        stay = shift_down(load(posterior, (k, d)), load(posterior, (k, d + WIDTH)))
        leave = share * load(tape.leave, (i, k, d))
        store(posterior, (k, d), stay + leave)
        gradient = share * load(tape.leave_slope, (i, k, d))
        gradient += stay * load(tape.stay_slope, (i, k, d))
        store(out.age_gradient, (row, k, d), load(out.age_gradient, (row, k, d)) + gradient)
        time_gradient += gradient
        if recording:
            _record_trials(trials, t, k, d, leave, stay)
    store(posterior, (k, extent), splat(0.0))
    out.time_gradient[t, k] = total(time_gradient)


@inline
def _record_trials(trials: Trials, t: int, k: int, d: int, leave: Lanes, stay: Lanes) -> None:
    """Write a vector of trials, and keep it if it has weight."""
    n = trials.used[k]
    trials.place[k, n, STEP] = t
    trials.place[k, n, FIRST_AGE] = d
    store(trials.weight, (k, n, LEAVE, 0), where(leave > _NEGLIGIBLE_TRIAL**2, leave, 0.0))
    store(trials.weight, (k, n, STAY, 0), where(stay > _NEGLIGIBLE_TRIAL**2, stay, 0.0))
    has_weight = any_lane(leave + stay > _NEGLIGIBLE_TRIAL)
    trials.used[k] = n + has_weight  # A branch would be mispredicted.
