"""The semi-Markov kernels applied to angles: likelihood, filtering, decoding and simulation."""

from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Angles
from seqzoo.kernels.hsmm import paths
from seqzoo.kernels.hsmm.chain import Chain
from seqzoo.kernels.hsmm.forward_backward import Smoothed, forward_backward, new_trials
from seqzoo.kernels.wrapped_cauchy import half_angles, log_densities
from seqzoo.models.hmm.dynamics import HazardDesign
from seqzoo.models.hmm.emissions.wrapped_cauchy import from_uniforms
from seqzoo.models.parameters import Params


class StackedSeries(NamedTuple):
    """A hidden chain and its log emission densities (T, K), with the series end to end."""

    chain: Chain
    log_emission: Floats

    def smooth(self, *, with_entropy: bool = False) -> Smoothed:
        """Run forward-backward, without recording the trials that only an M-step needs."""
        no_trials = new_trials(0, *self.chain.age_term.shape[1:])
        return forward_backward(self.chain, self.log_emission, no_trials, with_entropy)

    def viterbi(self) -> Ints:
        """Give the likeliest path."""
        return paths.viterbi(self.chain, self.log_emission)

    def draw_paths(self, n: int, rng: np.random.Generator) -> Ints:
        """Draw paths (n, T) given the data."""
        return paths.draw_paths(self.chain, self.log_emission, self.smooth().mode, n, rng)


def stack(design: HazardDesign, params: Params, data: Angles) -> StackedSeries:
    """Put angles and parameters in the form that the kernels take."""
    halves = half_angles(data.values[design.order])
    log_emission = log_densities(halves, len(data), params["mu"], params["kappa"], params["rho"])
    return StackedSeries(design.chain(params), log_emission)


def simulate(
    design: HazardDesign, params: Params, template: Angles, rng: np.random.Generator
) -> tuple[Angles, Ints]:
    """Draw angles with the labels and gaps of ``template``, and give their states too."""
    shape = len(template), 2
    states = design.unstack(paths.simulate_path(design.chain(params), rng.random(shape)))
    mu, kappa, rho = (params[name][states] for name in ("mu", "kappa", "rho"))
    return template.with_values(from_uniforms(rng.random(shape), mu, kappa, rho)), states
