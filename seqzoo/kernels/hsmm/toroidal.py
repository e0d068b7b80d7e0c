"""The toroidal HSMM's parameters as a chain, and its log-likelihood with the gradient."""

import numpy as np

from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.kernels.compiling import any_bool, any_int, kernel
from seqzoo.kernels.hsmm.chain import Chain
from seqzoo.kernels.hsmm.forward_backward import forward_backward, new_trials
from seqzoo.kernels.hsmm.hazard_regression import DWELL
from seqzoo.kernels.hsmm.paths import simulate_path
from seqzoo.kernels.wrapped_cauchy import half_angles, log_densities, weighted_gradient


@kernel
def hazard_chain(
    initial: Floats,
    omega: Floats,
    beta: Floats,
    design: Floats,
    ages: Floats,
    first: Bools,
    link: int,
) -> Chain:
    """Build the chain whose predictor is ``design[t] @ beta[k] + beta[k, DWELL] * ages[d]``."""
    n_states = len(initial)
    log_initial = np.empty(n_states)
    log_switch = np.empty((1, n_states, n_states))
    age_term = np.empty((1, n_states, len(ages)))
    time_term = np.zeros((len(design), n_states))
    for k in range(n_states):
        log_initial[k] = np.log(initial[k])
        for h in range(n_states):
            log_switch[0, k, h] = np.log(omega[k, h])
        for d in range(len(ages)):
            age_term[0, k, d] = beta[k, DWELL] * ages[d]
        for j in range(design.shape[1]):
            for t in range(len(design)):
                time_term[t, k] += design[t, j] * beta[k, j]
    return Chain(log_initial, log_switch, age_term, time_term, first.copy(), any_int(link))


@kernel
def simulate_states(
    uniforms: Floats,
    initial: Floats,
    omega: Floats,
    beta: Floats,
    design: Floats,
    ages: Floats,
    first: Bools,
    link: int,
) -> tuple[Ints]:
    """Draw a hidden path from ``uniforms`` (T, 2), in the form that an Op returns."""
    chain = hazard_chain(initial, omega, beta, design, ages, first, link)
    return (simulate_path(chain, uniforms),)


@kernel
def log_likelihood_and_gradient(
    initial: Floats,
    omega: Floats,
    beta: Floats,
    mu: Floats,
    kappa: Floats,
    rho: Floats,
    angles: Floats,
    design: Floats,
    ages: Floats,
    first: Bools,
    link: int,
) -> tuple[float, Floats, Floats, Floats, Floats, Floats, Floats]:
    """Give the log-likelihood, then its gradient in each of the first six arguments."""
    n_states = len(initial)
    halves = half_angles(angles)
    chain = hazard_chain(initial, omega, beta, design, ages, first, link)
    log_emission = log_densities(halves, len(angles), mu, kappa, rho)
    no_trials = new_trials(n_steps=any_int(0), n_states=n_states, n_ages=len(ages))
    smoothed = forward_backward(chain, log_emission, no_trials, with_entropy=any_bool(False))
    by_initial = np.zeros(n_states)
    by_omega = np.zeros((n_states, n_states))
    by_beta = np.zeros(beta.shape)
    for k in range(n_states):
        if initial[k] > 0:
            by_initial[k] = smoothed.starts[k] / initial[k]
        for h in range(n_states):
            if omega[k, h] > 0:
                by_omega[k, h] = smoothed.switches[0, k, h] / omega[k, h]
        for d in range(len(ages)):
            by_beta[k, DWELL] += smoothed.age_gradient[0, k, d] * ages[d]
    for t in range(len(design)):
        for k in range(n_states):
            for j in range(design.shape[1]):
                by_beta[k, j] += smoothed.time_gradient[t, k] * design[t, j]
    by_mu, by_kappa, by_rho = weighted_gradient(halves, smoothed.occupancy, mu, kappa, rho)
    return smoothed.step_log_density.sum(), by_initial, by_omega, by_beta, by_mu, by_kappa, by_rho
