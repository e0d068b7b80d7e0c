"""Checks on PyMC models that run their graphs in Python, since compiling one takes a minute."""

import numpy as np
import pymc as pm
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode

from tests.oracles.calculus import finite_differences

UNCOMPILED = Mode(linker="py", optimizer="fast_compile")


def log_density_at(graph, params, name):
    """One variable's log density, at parameters on their natural scale."""
    untransformed = pm.model.transform.conditioning.remove_value_transforms(graph)
    logp = untransformed.compile_fn(
        untransformed.logp(untransformed[name]),
        inputs=untransformed.value_vars,
        mode=UNCOMPILED,
        on_unused_input="ignore",
    )
    return float(logp({value.name: params[value.name] for value in untransformed.value_vars}))


def random_point(graph, seed=0):
    rng = np.random.default_rng(seed)
    point = graph.initial_point()
    for name, value in point.items():
        if value.dtype.kind == "f":
            point[name] = value + rng.uniform(-0.5, 0.5, value.shape)
    return point


def assert_gradient_matches(graph, atol=1e-5):
    point = random_point(graph)
    logp = graph.compile_logp(mode=UNCOMPILED)
    numeric = [
        finite_differences(lambda x, name=value.name: logp(point | {name: x}), point[value.name])
        for value in graph.continuous_value_vars
    ]
    exact = graph.compile_dlogp(mode=UNCOMPILED)(point)
    assert_allclose(exact, np.concatenate(numeric, axis=None), rtol=1e-5, atol=atol)
