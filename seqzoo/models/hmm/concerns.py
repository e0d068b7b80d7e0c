"""What the analyst should be told of a fit's states and channels."""

import numpy as np

from seqzoo.arguments import listed
from seqzoo.arrays import Bools
from seqzoo.models.coefficients import Coefficients
from seqzoo.models.hmm.channel import Channel
from seqzoo.models.hmm.channel_fit import ChannelFit, pooled
from seqzoo.models.hmm.likelihood import Design
from seqzoo.models.parameters import Layout, Params


def one_state(design: Design, log_likelihood: float) -> list[str]:
    """Compare with the fit of one state by the BIC, unless the analyst knows of more."""
    if design.n_states == 1 or design.known is not None or design.layout.fixed:
        return []
    gain, n_extra = log_likelihood, design.layout.count_free()
    for channel in design.channels:
        own = pooled(channel)
        gain -= channel.log_density(own).sum()
        for name, (_, support) in channel.own_parameters.items():
            n_extra -= support.count_free(own[name].shape)
    if 2 * gain > n_extra * np.log(design.is_observed.sum()):
        return []
    return [
        f"One state has a lower BIC than these {design.n_states}, which gain only {gain:.1f} in "
        "log-likelihood, so they may not be real and their intervals may mislead. Choose the "
        "number of states with select."
    ]


def collapse(fit: ChannelFit, state: int) -> str:
    """Say which values a degenerate state holds."""
    channel = fit.channel
    example = ", ".join(f"{x:g}" for x in channel.cells[channel.rows][fit.weights[state].argmax()])
    remedies = "share its spread with shared=, or set outliers and a stuck sensor's rows to NaN"
    if example == "0" and not channel.emission.zero_mass:
        remedies = "or give the zeros a mass of their own with zero_mass=True"
    return (
        f"state {state} has collapsed onto a few or repeated values of {listed(channel.labels)}, "
        f"such as {example}, where the likelihood has no maximum, and is otherwise empty. Use "
        f"fewer states, {remedies}."
    )


def separated(channel: Channel, layout: Layout, params: Params) -> Bools:
    """Mark the states in which a channel's coefficients have their maximum at infinity."""
    if channel.location is not None:
        name = channel.prefix + channel.location.coefficients
        if isinstance(support := layout.supports.get(name), Coefficients):
            return support.separated(params[name] * layout.is_free(name))
    return np.zeros(len(layout.coords["state"]), bool)


def separation(channel: Channel, layout: Layout, params: Params) -> list[str]:
    """Word that."""
    return [
        f"In state {k}, the regression all but determines {listed(channel.labels)}, so its "
        "coefficients are at best bounded on one side. Use fewer terms, or rely on the posterior."
        for k in np.flatnonzero(separated(channel, layout, params))
    ]
