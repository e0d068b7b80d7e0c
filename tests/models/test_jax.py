"""The hidden chains in JAX, against the numba kernels, which have oracles of their own."""

import importlib.util
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import seqzoo as sz
from seqzoo.models.pymc.hidden_chain import MARKOV, SEMI_MARKOV
from tests.graphs import UNCOMPILED, random_point

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("jax") is None, reason="JAX is not installed: it is the extra 'jax'."
)
both_chains = pytest.mark.parametrize("dynamics", [MARKOV, SEMI_MARKOV], ids=lambda d: d.name)


@pytest.fixture(autouse=True, scope="module")
def quick_compilation():
    jax = importlib.import_module("jax")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def random_inputs(dynamics, lengths, n_transitions=1, n_hazards=1, n_ages=4):
    """The arguments of a kernel, by name, for three states."""
    rng = np.random.default_rng(0)
    n_series = len(lengths)
    tables = {
        "initial": rng.dirichlet(np.ones(3), n_series),
        "transition": rng.dirichlet(np.ones(3), (n_series, n_transitions, 3)),
        "hazard": rng.uniform(0.05, 0.6, (n_series, n_hazards, 3, n_ages)),
    }
    inputs = {name: tables[name] for name in dynamics.parameters}
    log_emission = rng.normal(-2, 2, (n_series, max(lengths), 3))
    return inputs | {"log_emission": log_emission, "lengths": np.array(lengths)}


def in_jax(dynamics, inputs):
    variables = [pt.as_tensor(value).type() for value in inputs.values()]
    function = pytensor.function(variables, dynamics.likelihood()(*variables), mode="JAX")
    return [np.asarray(output) for output in function(*inputs.values())]


def assert_same_as_kernel(dynamics, inputs):
    expected = dynamics.likelihood.kernel(*inputs.values())
    for found, wanted in zip(in_jax(dynamics, inputs), expected, strict=True):
        assert np.isfinite(found).all()
        assert_allclose(found, wanted, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("dynamics", "sizes"),
    [
        (MARKOV, {"n_transitions": 9}),
        (SEMI_MARKOV, {"n_transitions": 8, "n_hazards": 9}),
        (SEMI_MARKOV, {"n_hazards": 8, "n_ages": 1}),
    ],
)
def test_padded_series_under_time_varying_parameters_match_the_kernel(dynamics, sizes):
    inputs = random_inputs(dynamics, [9, 5, 2, 1, 0], **sizes)
    inputs["log_emission"][1, 5:] = np.nan
    assert_same_as_kernel(dynamics, inputs)


@both_chains
def test_zeros_and_outliers_in_long_series_match_the_kernel(dynamics):
    """The chain cannot go back, so a state that an outlier all but rules out is needed later."""
    inputs = random_inputs(dynamics, [3000, 2000])
    inputs["initial"][:] = [1, 0, 0]
    inputs["transition"][:] = [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]
    inputs["log_emission"][:, 10, :2] = -2000
    inputs["log_emission"][:, 20, 1:] = -np.inf
    inputs["log_emission"][:, 500] -= 1e5
    if "hazard" in inputs:
        inputs["hazard"][:, :, 0, 0] = 0
        inputs["hazard"][:, :, 1, 2] = 1
    assert_same_as_kernel(dynamics, inputs)


def test_series_of_one_step_match_the_kernel():
    assert_same_as_kernel(SEMI_MARKOV, random_inputs(SEMI_MARKOV, [1, 1]))


def test_an_impossible_series_has_no_density_and_a_nan_is_not_hidden():
    inputs = random_inputs(MARKOV, [6, 6, 6])
    inputs["log_emission"][0, 3] = -np.inf
    inputs["log_emission"][1, 3, 0] = np.nan
    inputs["lengths"][2] = 7
    values, *gradients = in_jax(MARKOV, inputs)
    assert_allclose(values, [-np.inf, np.nan, np.nan])
    assert all(np.isfinite(gradient[0]).all() for gradient in gradients)


def test_a_time_axis_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="an entry for each step or each move"):
        in_jax(MARKOV, random_inputs(MARKOV, [9], n_transitions=4))


def test_the_samplers_see_the_density_and_gradient_of_a_model_with_gaps_and_no_callback():
    from pymc.sampling.jax import get_jaxified_logp, jax  # noqa: PLC0415 (an extra)

    rng = np.random.default_rng(0)
    angles = rng.uniform(-np.pi, np.pi, (2, 12, 2))
    angles[0, 3] = angles[1, 5, 0] = np.nan
    with pm.Model(coords={"series": range(2), "step": range(12), "angle": range(2)}) as graph:
        wind = pm.Data("wind", rng.normal(size=12), dims="step")
        odds = pm.Normal("by_age", shape=(2, 3)) + pm.Normal("slope") * wind[:, None, None]
        emission = sz.BivariateWrappedCauchy.dist(pm.Normal("mu", shape=(2, 2)), 0.5, [0.3, -0.4])
        sz.HiddenSemiMarkov(
            "y",
            [0.5, 0.5],
            1 - np.eye(2),
            pm.math.sigmoid(odds),
            emission,
            lengths=pm.Data("lengths", np.array([12, 8]), dims="series"),
            observed=angles,
            dims=("series", "step", "angle"),
        )
    point = random_point(graph)
    values = [point[value.name] for value in graph.value_vars]
    function = jax.jit(jax.value_and_grad(get_jaxified_logp(graph))).lower(values)
    assert "callback" not in function.as_text()
    logp, gradient = function.compile()(values)
    assert_allclose(logp, graph.compile_logp(mode=UNCOMPILED)(point))
    assert_allclose(
        np.concatenate(gradient, axis=None), graph.compile_dlogp(mode=UNCOMPILED)(point)
    )


@pytest.mark.parametrize("sampler", ["numpyro", "blackjax"])
def test_a_sampler_finds_the_posterior_of_states_that_are_as_good_as_known(sampler):
    """The means' posterior is then that of two samples of 20."""
    y = np.random.default_rng(0).normal(np.repeat([-8, 8], 20))
    with pm.Model():
        emission = pm.Normal.dist(pm.Flat("mu", shape=2, initval=[-8, 8]), 1)
        if sampler == "numpyro":
            sz.HiddenMarkov("y", [1, 0], [[0.9, 0.1], [0.1, 0.9]], emission, observed=y)
        else:
            hazard = np.full((2, 2), 0.1)
            sz.HiddenSemiMarkov("y", [1, 0], 1 - np.eye(2), hazard, emission, observed=y)
        result = pm.sample(
            400,
            tune=100,
            chains=1,
            nuts_sampler=sampler,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    (draws,) = result["posterior"]["mu"].to_numpy()
    assert_allclose(draws.mean(axis=0), y.reshape(2, 20).mean(axis=1), atol=0.06)
    assert_allclose(draws.std(axis=0), 20**-0.5, rtol=0.2)


def test_a_kernel_that_jax_lacks_is_refused_with_a_remedy():
    uniforms = pt.dtensor3()
    paths = MARKOV.simulation()(uniforms, np.ones((1, 1)), np.ones((1, 1, 1, 1)))
    with pytest.raises(ValueError, match="Use the default sampler"):
        pytensor.function([uniforms], paths, mode="JAX")


def test_jax_is_not_imported_until_a_graph_is_compiled_for_it():
    script = """
import sys, numpy as np, pytensor, pytensor.tensor as pt
from seqzoo.models.pymc.hidden_chain import MARKOV
logs = pt.dtensor3()
value = MARKOV.likelihood()(np.ones((1, 1)), np.ones((1, 1, 1, 1)), logs, [2])[0][0]
pytensor.function([logs], value)
assert "jax" not in sys.modules
print(pytensor.function([logs], value, mode="JAX")([[[-1.0], [-2.0]]]))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert float(printed) == -3
