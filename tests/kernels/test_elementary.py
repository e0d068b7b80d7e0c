import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from seqzoo.kernels.hsmm.links import LINKS, log_hazard
from seqzoo.kernels.simd import elementary
from seqzoo.kernels.simd.lanes import WIDTH, load, store
from tests.oracles.hsmm import log_leave_and_stay


def on_lanes(function, values):
    @numba.njit
    def apply(x, out):
        for i in range(0, len(x), WIDTH):
            store(out, (i,), function(load(x, (i,))))

    result = np.empty_like(values)
    apply(values, result)
    return result


@pytest.mark.parametrize(
    ("function", "expected", "values", "rtol"),
    [
        (elementary.exp, np.exp, np.linspace(-700, 700, 8000), 1e-15),
        (elementary.log, np.log, np.geomspace(1e-300, 1e300, 8000), 1e-15),
        (elementary.log, np.log, np.linspace(0.5, 2, 8000), 1e-15),
        (elementary.erfcx, special.erfcx, np.r_[0, np.geomspace(1e-9, 1e90, 7999)], 5e-14),
    ],
)
def test_vector_functions_match_numpy(function, expected, values, rtol):
    assert_allclose(on_lanes(function, values), expected(values), rtol=rtol)


def test_exp_of_minus_infinity_is_zero():
    assert not on_lanes(elementary.exp, np.full(WIDTH, -np.inf)).any()


@numba.njit
def outcomes(link, eta):
    """For leaving and for staying: the log-probability, its slope and its curvature."""
    out = np.empty((2, 3, len(eta)))
    for i in range(0, len(eta), WIDTH):
        for j, outcome in enumerate(log_hazard(link, load(eta, (i,)))):
            for m in range(3):
                store(out, (j, m, i), outcome[m])
    return out


@pytest.mark.parametrize("link", LINKS)
def test_links_and_their_derivatives_hold_far_into_the_tails(link):
    eta = np.r_[np.linspace(-45, 45, 796), -900, -200, 200, 600]
    step = 1e-5
    result, above, below = (outcomes(LINKS.index(link), eta + d) for d in (0, step, -step))
    logs = result[:, 0]
    derivatives = result[:, 1:]
    central_differences = (above - below)[:, :2] / (2 * step)
    assert_allclose(logs, log_leave_and_stay(link, eta), rtol=1e-13, atol=2e-14)
    assert_allclose(derivatives, central_differences, rtol=1e-5, atol=1e-7)
