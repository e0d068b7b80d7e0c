"""PyTensor's ``floatX=float32``, against the same work in float64."""

from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose

import seqzoo as sz
from seqzoo.models.pymc.precision import double_precision, promote_priors
from tests.graphs import UNCOMPILED

Y = np.random.default_rng(0).normal(np.tile(np.repeat([-2, 2], 10), 4))


def in_float32():
    return pytensor.config.change_flags(floatX="float32")


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")  # The chains are short.
def test_a_built_in_model_has_the_same_draws_and_evidence():
    fit = sz.fit(sz.HMM(2, sz.emissions.Normal()), Y, seed=1)

    def analyse():
        options = {"seed": 1, "priors": {"mean": pm.Normal.dist(0, 3)}}
        prior = sz.sample_prior(fit, 5, **options)
        posterior = sz.sample(fit, 200, tune=60, chains=1, optima="best", progress=False, **options)
        evidence = sz.evidence(fit, posterior, progress=False, **options)
        return prior["prior"]["mean"], posterior["posterior"]["mean"], evidence.log_evidence

    with in_float32():
        found = analyse()
        assert pytensor.config.floatX == "float32"
    for value, expected in zip(found, analyse(), strict=True):
        assert_allclose(value, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pm.Gamma.dist(2, 4),
        lambda: pm.HalfStudentT.dist(3, 2),
        lambda: pm.Truncated.dist(pm.Weibull.dist(2, 3), upper=3),
    ],
)
def test_a_prior_keeps_its_density_in_float64(make):
    with in_float32():
        prior = promote_priors({"sd": make()})["sd"]
    assert prior.dtype == "float64"
    found, expected = (pm.logp(each, 0.7).eval(mode=UNCOMPILED) for each in (prior, make()))
    assert_allclose(found, expected, rtol=1e-6)


def test_a_prior_that_cannot_be_rebuilt_is_refused_with_a_remedy():
    with in_float32():
        prior = pm.CustomDist.dist(dist=lambda size: pm.math.exp(pm.Normal.dist(size=size)))
        with pytest.raises(ValueError, match=r"'sd' is in float32.*change_flags"):
            sz.HMM(2, sz.emissions.Normal()).to_pymc(Y, priors={"sd": prior})


def test_threads_that_need_float64_take_turns_and_the_flag_comes_back():
    @double_precision()
    def flag():
        return pytensor.config.floatX

    with in_float32(), ThreadPoolExecutor(1) as other:
        with double_precision():
            second = other.submit(flag)
            assert not wait([second], timeout=0.2).done
        assert second.result() == "float64"
        assert pytensor.config.floatX == "float32"


def test_the_hidden_chains_have_the_same_density_and_gradient():
    def evaluate():
        with pm.Model() as graph:
            transition = pm.Dirichlet("transition", 1 + 8 * np.eye(2))
            emission = pm.Normal.dist(pm.Normal("mean", [-2, 2]), 1)
            hazard = pm.Beta("hazard", 1, 5, shape=(2, 3))
            sz.HiddenMarkov("y", [0.3, 0.7], transition, emission, observed=Y)
            sz.HiddenSemiMarkov("z", [0.3, 0.7], transition, hazard, emission, observed=Y)
        values = graph.value_vars
        outputs = [graph.logp(), graph.dlogp()]
        function = pm.compile(values, outputs, mode=UNCOMPILED)
        return function(*(np.full(v.type.shape, 0.25, v.dtype) for v in values))

    with in_float32():
        found = evaluate()
    for value, expected in zip(found, evaluate(), strict=True):
        assert_allclose(value, expected, rtol=1e-4, atol=1e-4)
