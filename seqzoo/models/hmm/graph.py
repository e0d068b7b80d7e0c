"""The toroidal HSMM as a PyMC model.

=========  ==============================================================================
Parameter  Default prior
=========  ==============================================================================
initial    Dirichlet(1)
omega      Dirichlet(1) on each row's K - 1 entries off the diagonal
beta       Normal(-3, 3) for a new spell at the mean covariates, Normal(0, 0.25) for the
           dwell slope, and Normal(0, 2.5) per standard deviation of each covariate
mu         uniform on the circle
kappa      Uniform(0, 1)
rho        Uniform(-1, 1)
=========  ==============================================================================

A replacement for ``omega`` is a Dirichlet over K - 1 entries. One for ``beta`` applies to the
coefficients as reported, in the covariates' own units.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import CircularTransform
from pytensor.tensor import TensorVariable

from seqzoo.data import Angles
from seqzoo.kernels.hsmm import toroidal
from seqzoo.models.base import Priors
from seqzoo.models.hmm.dynamics import HazardDesign, HazardDynamics
from seqzoo.models.hmm.emissions.wrapped_cauchy import from_uniforms
from seqzoo.models.parameters import Layout
from seqzoo.models.pymc.embedding import ChangeOfBasis, basis_data
from seqzoo.models.pymc.ops import KernelOp, LikelihoodOp
from seqzoo.models.pymc.priors import PriorSet

_DWELL_SLOPE_SD = 0.25


class ToroidalLikelihood(LikelihoodOp):
    """The log-likelihood with the hidden path summed out."""

    kernel = staticmethod(toroidal.log_likelihood_and_gradient)
    dtypes = ("float64",) * 9 + ("bool", "int64")
    n_parameters = 6


class ToroidalPath(KernelOp):
    """A hidden path, from uniform numbers."""

    kernel = staticmethod(toroidal.simulate_states)
    dtypes = ("float64",) * 6 + ("bool", "int64")

    def output_types(self, inputs: Sequence[Any]) -> list[pt.TensorType]:
        return [pt.lvector]

    def infer_shape(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[0][:1]]


class TwoTurns(CircularTransform):
    """Unrolls the circle onto about two turns of the line, where the whole line would be improper.

    On the whole line, the direction of a state that is hardly used drifts without end, and spoils
    the sampler's tuning. The weight of ``x`` is ``sigmoid(2 x + 4 pi) - sigmoid(2 x - 4 pi)``, up
    to a constant. Its sum over ``x + 2 pi n`` telescopes, so no direction is favoured.
    """

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        return -pt.softplus(2 * value - 4 * np.pi) - pt.softplus(-2 * value - 4 * np.pi)


def build(layout: Layout, dynamics: HazardDynamics, data: Angles, priors: Priors) -> pm.Model:
    """Build the model. Data enter as shared variables, so the compiled graph suits any data."""
    design = dynamics.design(data)
    prior = PriorSet(layout, priors)
    with pm.Model(coords={dim: list(labels) for dim, labels in layout.coords.items()}) as model:
        model.add_coord("step", np.arange(len(data)))
        stacking = pytensor.shared(design.order), pytensor.shared(np.argsort(design.order))
        regressors = [pytensor.shared(part) for part in (design.matrix, design.ages, design.first)]
        pm.CustomDist(
            "angles",
            *_chain_parameters(prior, layout, dynamics, design),
            _mean_directions(prior),
            prior.free("kappa", pm.Uniform.dist(0, 1)),
            prior.free("rho", pm.Uniform.dist(-1, 1)),
            *regressors,
            pytensor.shared(np.int64(design.link)),
            *stacking,
            dist=_draw,
            logp=_logp,
            signature="(k),(k,k),(k,p),(k,a),(k,a),(k),(t,p),(m),(t),(),(t),(t)->(t,a)",
            # A tensor, because PyMC would try to impute the NaNs of an array.
            observed=pytensor.shared(data.values.copy(), shape=(None, 2)),
            dims=("step", "angle"),
        )
    return model


def _chain_parameters(
    prior: PriorSet, layout: Layout, dynamics: HazardDynamics, design: HazardDesign
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    n_states, n_terms = layout.shape("beta")
    initial = prior.rows("initial", np.ones(n_states, bool))
    omega = prior.rows("omega", dynamics.allowed_switches)
    if n_states == 1:
        return initial, omega, prior.fixed("beta", np.zeros((1, n_terms)))

    means = [-3.0] + [0.0] * (n_terms - 1)
    sds = [3.0, 1.0] + [2.5] * (n_terms - 2)
    beta = prior.choose("beta", pm.Normal.dist(np.array(means), np.array(sds)))
    if "beta" not in prior:
        beta = ChangeOfBasis()(beta, *basis_data("beta", design.basis(1 / _DWELL_SLOPE_SD)))
    return initial, omega, prior.add("beta", beta)


def _mean_directions(prior: PriorSet) -> TensorVariable:
    options = {} if "mu" in prior else {"default_transform": TwoTurns()}
    return prior.free("mu", pm.Uniform.dist(-np.pi, np.pi), **options)


def _logp(angles: Any, *inputs: Any) -> Any:
    *parameters, matrix, ages, first, link, order, _rows = inputs
    return ToroidalLikelihood()(*parameters, angles[order], matrix, ages, first, link)[0]


def _draw(*inputs: Any) -> Any:
    initial, omega, beta, mu, kappa, rho, matrix, ages, first, link, _order, rows, _size = inputs
    uniforms = pm.Uniform.dist(shape=(2, rows.shape[0], 2))
    states = ToroidalPath()(uniforms[0], initial, omega, beta, matrix, ages, first, link)[rows]
    return from_uniforms(uniforms[1], mu[states], kappa[states], rho[states], pt)
