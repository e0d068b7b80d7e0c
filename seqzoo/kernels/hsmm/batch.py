"""Hidden semi-Markov chains in batches: the kernels of ``HiddenSemiMarkov``.

The arguments are those of ``hmm.batch``, with ``hazard`` (S, time, K, M) after ``transition``.
"""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.batches import moves_within, write, write_ratio
from seqzoo.kernels.compiling import any_bool, any_int, helper, kernel
from seqzoo.kernels.hsmm.chain import Chain
from seqzoo.kernels.hsmm.forward_backward import Smoothed, forward_backward, new_trials
from seqzoo.kernels.hsmm.links import LOGIT
from seqzoo.kernels.hsmm.paths import draw_paths, simulate_path


@helper
def _logs_by_step(table: Floats, n_steps: int, length: int, as_odds: bool) -> Floats:
    """Take the logs of the entries that a series uses, with a row for each step or only one."""
    a, b = moves_within(len(table), n_steps, length)
    unused = 1 if b - a > 1 else 0
    logs = np.zeros((unused + b - a, table.shape[1], table.shape[2]))
    used = table[a:b].ravel()
    for i, chance in enumerate(used):
        logs.flat[logs.size - len(used) + i] = np.log(chance) - (
            np.log1p(-chance) if as_odds else 0
        )
    return logs


@helper
def _chain(initial: Floats, transition: Floats, hazard: Floats, n_steps: int, length: int) -> Chain:
    first = np.zeros(length, np.bool_)
    first[0] = True
    return Chain(
        np.log(initial),
        _logs_by_step(transition, n_steps, length, any_bool(False)),
        _logs_by_step(hazard, n_steps, length, any_bool(True)),
        np.zeros((length, len(initial))),
        first,
        any_int(LOGIT),
    )


@helper
def _smooth(chain: Chain, log_emission: Floats) -> Smoothed:
    return forward_backward(
        chain, log_emission, new_trials(any_int(0), any_int(1), any_int(1)), any_bool(False)
    )


@kernel
def log_likelihood_and_gradient(
    initial: Floats, transition: Floats, hazard: Floats, log_emission: Floats, lengths: Ints
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Give each series' log-likelihood, then its gradient in the first four arguments."""
    n_steps = log_emission.shape[1]
    values, by_initial = np.zeros(len(lengths)), np.zeros(initial.shape)
    by_transition, by_hazard = np.zeros(transition.shape), np.zeros(hazard.shape)
    by_emission = np.zeros(log_emission.shape)
    for s, length in enumerate(lengths):
        if length <= 0:
            continue
        chain = _chain(initial[s], transition[s], hazard[s], n_steps, length)
        smoothed = _smooth(chain, log_emission[s, :length])
        values[s] = smoothed.log_step.sum()
        write(smoothed.occupancy, by_emission[s, :length])
        write_ratio(smoothed.starts, initial[s], by_initial[s])
        a, b = moves_within(transition.shape[1], n_steps, length)
        write_ratio(smoothed.switches[a - b :], transition[s, a:b], by_transition[s, a:b])
        a, b = moves_within(hazard.shape[1], n_steps, length)
        for i, k, d in np.ndindex((b - a, hazard.shape[2], hazard.shape[3])):
            chance = hazard[s, a + i, k, d]
            if 0.0 < chance < 1.0:
                by_log_odds = smoothed.age_gradient[a - b + i, k, d]
                by_hazard[s, a + i, k, d] = by_log_odds / (chance * (1.0 - chance))
    return values, by_initial, by_transition, by_hazard, by_emission


@kernel
def simulate(uniforms: Floats, initial: Floats, transition: Floats, hazard: Floats) -> tuple[Ints]:
    """Run the chains forwards, from ``uniforms`` (S, T, 2)."""
    paths = np.empty(uniforms.shape[:2], np.int64)
    for s in range(len(paths)):
        chain = _chain(initial[s], transition[s], hazard[s], paths.shape[1], paths.shape[1])
        write(simulate_path(chain, uniforms[s]), paths[s])
    return (paths,)


@kernel
def draw(
    initial: Floats,
    transition: Floats,
    hazard: Floats,
    log_emission: Floats,
    lengths: Ints,
    rng: np.random.Generator,
) -> Ints:
    """Draw a posterior path for each series. Steps past its end are -1."""
    paths = np.full(log_emission.shape[:2], -1)
    for s, length in enumerate(lengths):
        if length > 0:
            chain = _chain(initial[s], transition[s], hazard[s], paths.shape[1], length)
            mode = _smooth(chain, log_emission[s, :length]).mode
            write(
                draw_paths(chain, log_emission[s, :length], mode, any_int(1), rng),
                paths[s, :length],
            )
    return paths
