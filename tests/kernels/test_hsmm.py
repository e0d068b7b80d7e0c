from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from seqzoo.kernels.hsmm.chain import Chain
from seqzoo.kernels.hsmm.forward_backward import forward_backward, new_trials
from seqzoo.kernels.hsmm.hazard_regression import fit_hazard
from seqzoo.kernels.hsmm.links import LINKS
from seqzoo.kernels.hsmm.paths import draw_paths, simulate_path, viterbi
from seqzoo.kernels.hsmm.tape import LOGS, PRUNED, RESCALED
from tests.oracles import hsmm as oracle
from tests.oracles.calculus import finite_differences, frequencies_fit


def random_case(n_steps, n_states, n_ages, link="cloglog", *, seed=0, in_logs=False):
    rng = np.random.default_rng(seed)
    switch = rng.uniform(0.2, 1, (n_states, n_states)) * (1 - np.eye(n_states))
    shift = 400.0 if in_logs else 0.0  # Cancels in the predictor, but rules out factors.
    with np.errstate(divide="ignore"):
        chain = Chain(
            log_initial=np.log(rng.dirichlet(np.ones(n_states))),
            log_switch=np.log(switch / switch.sum(axis=1, keepdims=True))[None],
            age_term=rng.normal(0, 0.7, (1, n_states, n_ages)) + shift,
            time_term=rng.normal(-1, 0.7, (n_steps, n_states)) - shift,
            first=np.arange(n_steps) == 0,
            link=LINKS.index(link),
        )
    return chain, rng.normal(0, 1, (n_steps, n_states))


def run(chain, log_emission):
    no_trials = new_trials(n_steps=0, n_states=1, n_ages=1)
    return forward_backward(chain, log_emission, no_trials, with_entropy=False)


def oracle_terms(chain, log_emission):
    eta = chain.time_term[:, :, None] + chain.age_term
    return chain.log_initial, chain.log_switch[0], eta, LINKS[chain.link], log_emission


@pytest.mark.parametrize("in_logs", [False, True])
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    ("n_steps", "n_states", "n_ages"),
    [(1, 2, 3), (6, 3, 1), (6, 3, 2), (7, 2, 4), (11, 2, 8), (11, 2, 9)],
)
def test_recursions_match_the_sum_over_all_paths(n_steps, n_states, n_ages, link, in_logs):
    chain, log_emission = random_case(n_steps, n_states, n_ages, link, in_logs=in_logs)
    paths, scores = oracle.enumerate_paths(*oracle_terms(chain, log_emission))
    posterior = special.softmax(scores)
    smoothed = run(chain, log_emission)
    assert (smoothed.mode == LOGS) == in_logs
    assert smoothed.step_log_density.sum() == pytest.approx(special.logsumexp(scores), abs=1e-11)
    occupancy = np.einsum("p,ptk->tk", posterior, np.eye(n_states)[paths])
    assert_allclose(smoothed.occupancy, occupancy, atol=1e-12)
    assert_array_equal(viterbi(chain, log_emission), paths[scores.argmax()])


@pytest.mark.parametrize("in_logs", [False, True])
@pytest.mark.parametrize("link", LINKS)
def test_posterior_weights_are_the_gradient(link, in_logs):
    chain, log_emission = random_case(n_steps=40, n_states=3, n_ages=10, link=link, in_logs=in_logs)
    chain = chain._replace(first=np.isin(np.arange(40), [0, 16, 17]))
    smoothed = run(chain, log_emission)

    def log_likelihood(field, value):
        return run(chain._replace(**{field: value}), log_emission).step_log_density.sum()

    for field, gradient in [
        ("log_initial", smoothed.starts),
        ("log_switch", smoothed.switches),
        ("age_term", smoothed.age_gradient[..., :10]),
        ("time_term", smoothed.time_gradient),
    ]:
        numeric = finite_differences(partial(log_likelihood, field), getattr(chain, field))
        assert_allclose(gradient, numeric, atol=2e-6)


def test_series_are_independent():
    chain, log_emission = random_case(n_steps=90, n_states=3, n_ages=12)
    cuts = [0, 1, 3, 32, 90]
    joined = chain._replace(first=np.isin(np.arange(90), cuts))
    smoothed = run(joined, log_emission)
    path = viterbi(joined, log_emission)
    for rows in map(slice, cuts, cuts[1:]):
        alone = joined._replace(time_term=joined.time_term[rows], first=joined.first[rows])
        expected = oracle.log_space_likelihood(*oracle_terms(alone, log_emission[rows]))
        assert smoothed.step_log_density[rows].sum() == pytest.approx(expected, abs=1e-11)
        assert_allclose(smoothed.occupancy[rows], run(alone, log_emission[rows]).occupancy)
        assert_array_equal(path[rows], viterbi(alone, log_emission[rows]))


def test_every_mode_is_exact_on_extreme_chains():
    """Sharp emissions, steep hazards and zeros, which defeat pruning and then rescaling."""
    modes = set()
    for seed in range(90):
        rng = np.random.default_rng(seed)
        chain, noise = random_case(150, 3, rng.choice([16, 37, 60]), LINKS[seed % 3], seed=seed)
        slopes = rng.normal(0, rng.choice([0.02, 0.3, 2]), (1, 3, 1))
        chain = chain._replace(
            age_term=slopes * np.arange(chain.age_term.shape[2]),
            time_term=chain.time_term * rng.choice([1, 3, 10]) - 2,
        )
        if seed % 2:
            chain.log_switch[:] = np.where(np.roll(np.eye(3), 1, axis=1), 0, -np.inf)
        regime = np.eye(3)[np.repeat(rng.integers(3, size=5), 30)]
        log_emission = noise + regime * rng.choice([1, 5, 30, 1000])
        smoothed = run(chain, log_emission)
        expected = oracle.log_space_likelihood(*oracle_terms(chain, log_emission))
        assert smoothed.step_log_density.sum() == pytest.approx(expected, rel=1e-12, abs=1e-9), seed
        forced = chain._replace(age_term=chain.age_term + 1000, time_term=chain.time_term - 1000)
        exact = run(forced, log_emission)
        assert exact.mode == LOGS
        assert_allclose(smoothed.occupancy, exact.occupancy, atol=1e-8)
        assert_allclose(smoothed.time_gradient, exact.time_gradient, rtol=1e-7, atol=1e-7)
        modes.add(smoothed.mode)
    assert modes == {PRUNED, RESCALED, LOGS}


def test_a_state_far_below_the_smallest_double_can_still_explain_the_data():
    chain, _ = random_case(n_steps=60, n_states=2, n_ages=5)
    chain.log_initial[:] = [0, -np.inf]
    chain.log_switch[:] = [[-np.inf, 0], [-np.inf, -np.inf]]
    log_emission = np.tile([-50.0, 0.0], (60, 1))
    log_emission[-1] = [0, -np.inf]
    smoothed = run(chain, log_emission)
    expected = oracle.log_space_likelihood(*oracle_terms(chain, log_emission))
    assert expected < -2000
    assert smoothed.step_log_density.sum() == pytest.approx(expected, rel=1e-13)
    assert_allclose(smoothed.occupancy[:, 0], 1)


def test_an_outlier_whose_densities_underflow_keeps_the_exact_likelihood():
    chain, log_emission = random_case(n_steps=30, n_states=3, n_ages=5)
    log_emission[10] = stats.norm.logpdf(1e6, [0, 1, 2])
    smoothed = run(chain, log_emission)
    expected = oracle.log_space_likelihood(*oracle_terms(chain, log_emission))
    assert smoothed.step_log_density.sum() == pytest.approx(expected, rel=1e-15)
    assert np.isfinite(smoothed.time_gradient).all()


@pytest.mark.parametrize("step", [0, 7, 29])
def test_an_impossible_series_gives_minus_infinity_and_no_nan(step):
    chain, log_emission = random_case(n_steps=30, n_states=3, n_ages=5)
    log_emission[step] = -np.inf
    smoothed = run(chain, log_emission)
    assert smoothed.step_log_density.sum() == -np.inf
    assert not any(np.isnan(part).any() for part in smoothed)


@pytest.mark.parametrize("in_logs", [False, True])
@pytest.mark.parametrize(("n_steps", "n_states", "n_ages"), [(5, 3, 2), (10, 2, 9)])
def test_path_draws_follow_the_exact_posterior(n_steps, n_states, n_ages, in_logs):
    chain, log_emission = random_case(n_steps, n_states, n_ages, in_logs=in_logs)
    paths, scores = oracle.enumerate_paths(*oracle_terms(chain, log_emission))
    mode = run(chain, log_emission).mode
    drawn = draw_paths(chain, log_emission, mode, 50_000, np.random.default_rng(1))
    assert frequencies_fit(drawn, paths, special.softmax(scores))


def test_path_draws_across_blocks_average_to_the_state_probabilities():
    chain, log_emission = random_case(n_steps=200, n_states=3, n_ages=40)
    chain = chain._replace(time_term=chain.time_term - 3, first=np.arange(200) % 77 == 0)
    log_emission += 3 * np.eye(3)[np.arange(200) // 35 % 3]
    smoothed = run(chain, log_emission)
    drawn = draw_paths(chain, log_emission, smoothed.mode, 5000, np.random.default_rng(1))
    assert_allclose(np.eye(3)[drawn].mean(axis=0), smoothed.occupancy, atol=0.03)


@pytest.mark.parametrize("link", LINKS)
def test_simulated_paths_follow_the_prior(link):
    chain, log_emission = random_case(n_steps=5, n_states=3, n_ages=2, link=link)
    paths, scores = oracle.enumerate_paths(*oracle_terms(chain, np.zeros_like(log_emission)))
    n = 40_000
    many = chain._replace(time_term=np.tile(chain.time_term, (n, 1)), first=np.tile(chain.first, n))
    drawn = simulate_path(many, np.random.default_rng(1).random((5 * n, 2))).reshape(n, 5)
    assert frequencies_fit(drawn, paths, np.exp(scores))


@pytest.mark.parametrize("link", LINKS)
def test_hazard_regression_equals_the_binomial_fit_when_the_path_is_known(link):
    rng = np.random.default_rng(3)
    n = 3000
    design = np.column_stack([np.ones(n), np.zeros(n), rng.normal(size=(n, 2))])
    ages = np.arange(16) / 10
    truth = np.array([-2.0, 0.8, 0.5, -0.3])
    chain, _ = random_case(n_steps=n, n_states=2, n_ages=16, link=link)
    chain = chain._replace(
        age_term=np.tile(truth[1] * ages, (1, 2, 1)),
        time_term=np.tile(design @ truth, (2, 1)).T.copy(),
    )
    path = simulate_path(chain, rng.random((n, 2)))
    trials = new_trials(n_steps=n, n_states=2, n_ages=16)
    forward_backward(chain, np.where(np.eye(2)[path], 0, -np.inf), trials, with_entropy=False)

    left = np.diff(path) != 0
    age = np.zeros(n - 1, int)
    for t in range(1, n - 1):
        if not left[t - 1]:
            age[t] = age[t - 1] + 1
    rows = design[1:].copy()
    rows[:, 1] = ages[np.minimum(age, 15)]

    def loss(coefficients):
        log_leave, log_stay = oracle.log_leave_and_stay(link, rows @ coefficients)
        from_state_0 = path[:-1] == 0
        return -np.where(left, log_leave, log_stay)[from_state_0].sum()

    expected = optimize.minimize(loss, truth, method="BFGS", jac="3-point")
    start = np.array([3.0, -2, 0, 0])
    found, value = fit_hazard(
        trials, state=0, link=chain.link, design=design, age=ages, start=start, rough=False
    )
    assert_allclose(found, expected.x, atol=1e-4)
    assert value == pytest.approx(-expected.fun, abs=1e-5)
