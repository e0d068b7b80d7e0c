"""The toroidal HSMM written the slow and obvious way, sharing no code with the package."""

import itertools

import numpy as np
from scipy import special


def log_leave_and_stay(link, eta):
    eta = np.asarray(eta, float)
    if link == "logit":
        return special.log_expit(eta), special.log_expit(-eta)
    if link == "probit":
        return special.log_ndtr(eta), special.log_ndtr(-eta)
    rate = np.exp(np.clip(eta, -700, 700))
    return np.where(eta < -700, eta, np.log(-np.expm1(-rate))), -rate


def wrapped_cauchy(u, kappa):
    return (1 - kappa**2) / (2 * np.pi * (1 + kappa**2 - 2 * kappa * np.cos(u)))


def density(angles, mu, kappa, rho):
    """Kato and Pewsey's form, with a marginal where an angle is NaN."""
    u, v = (np.asarray(angles) - mu).T
    k1, k2 = kappa
    r = abs(rho)
    big_r = 1 + rho**2
    a = 1 + k1**2
    b = 1 + k2**2
    denominator = (
        big_r * a * b
        - 8 * r * k1 * k2
        - (2 * big_r * k1 * b - 4 * r * k2 * a) * np.cos(u)
        - (2 * big_r * k2 * a - 4 * r * k1 * b) * np.cos(v)
        - (2 * r * a * b - 4 * big_r * k1 * k2) * np.cos(u) * np.cos(v)
        - 2 * rho * (1 - k1**2) * (1 - k2**2) * np.sin(u) * np.sin(v)
    )
    joint = (1 - rho**2) * (1 - k1**2) * (1 - k2**2) / (4 * np.pi**2) / denominator
    marginal1 = np.nan_to_num(wrapped_cauchy(u, k1), nan=1)
    marginal2 = np.nan_to_num(wrapped_cauchy(v, k2), nan=1)
    return np.where(np.isnan(joint), marginal1 * marginal2, joint)


def enumerate_paths(log_initial, log_switch, eta, link, log_emission):
    """Every path of one series with its joint log-probability. ``eta`` is (T, K, M)."""
    n_steps, n_states, n_ages = eta.shape
    leave, stay = log_leave_and_stay(link, eta)
    paths = np.array(list(itertools.product(range(n_states), repeat=n_steps)))
    scores = []
    for path in paths:
        score = log_initial[path[0]] + log_emission[np.arange(n_steps), path].sum()
        age = 0
        for t, (k, h) in enumerate(itertools.pairwise(path), start=1):
            if k == h:
                score += stay[t, k, age]
                age = min(age + 1, n_ages - 1)
            else:
                score += leave[t, k, age] + log_switch[k, h]
                age = 0
        scores.append(score)
    return paths, np.array(scores)


def log_space_likelihood(log_initial, log_switch, eta, link, log_emission):
    """The forward recursion of one series, in logs throughout."""
    leave, stay = log_leave_and_stay(link, eta)
    log_forward = np.full(eta.shape[1:], -np.inf)
    log_forward[:, 0] = log_initial + log_emission[0]
    for t in range(1, len(eta)):
        exits = special.logsumexp(log_forward + leave[t], axis=1)
        entries = special.logsumexp(exits[:, None] + log_switch, axis=0)
        moved = np.column_stack([entries, log_forward + stay[t]])
        moved[:, -2] = np.logaddexp(moved[:, -2], moved[:, -1])
        log_forward = moved[:, :-1] + log_emission[t][:, None]
    return special.logsumexp(log_forward)


def toroidal_terms(params, angles, covariates, *, max_dwell, covariate_lag=0, link="cloglog"):
    """The arguments of the two functions above, from a model's parameters."""
    p = {name: np.asarray(value, float) for name, value in params.items()}
    lagged = covariates[np.maximum(np.arange(len(angles)) - covariate_lag, 0)]
    eta = (p["beta"][:, 0] + lagged @ p["beta"][:, 2:].T)[:, :, None]
    eta = eta + p["beta"][:, [1]] * (np.arange(1, max_dwell + 1) - 0.5)
    emission = [
        density(angles, *state) for state in zip(p["mu"], p["kappa"], p["rho"], strict=True)
    ]
    with np.errstate(divide="ignore"):
        return np.log(p["initial"]), np.log(p["omega"]), eta, link, np.log(emission).T
